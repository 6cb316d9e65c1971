"""Lists the settings of LiteLLM that were not carried over, each with its reason, and tells which were safeguards."""

import re

from gateway.importers.litellm.source import ProxySettings

_CONCURRENCY = "Set concurrency for each provider, or server.max_open_requests for each worker."
_OWN_BUDGETS = "Give a key, a person, a team or a tag a budget: gatewayctl budgets set HOLDER --budget DOLLARS"
_OVERFLOW = "Set the default for long prompts: gatewayctl routes default long_context TARGET"
_COOLDOWN = "A cooldown starts at 5 s and doubles."
#: Why a setting of this name was left out, wherever it stands.
_REASONS = {
    "master_key": "The owner key takes its place: gatewayctl token",
    "database_url": "Import its teams, users and keys next: gatewayctl import postgresql://...",
    "access_groups": "It is used when the keys are imported, if you name this file with --config.",
    "global_max_parallel_requests": _CONCURRENCY,
    "max_parallel_requests": "Give each client key its own limit: gatewayctl keys edit NAME --concurrency N",
    **dict.fromkeys(("itpm", "otpm"), "A provider's tokens_per_minute counts input and output together."),
    **dict.fromkeys(("max_budget", "budget_duration", "default_team_params", "max_end_user_budget"), _OWN_BUDGETS),
    **dict.fromkeys(("allowed_fails", "cooldown_time"), _COOLDOWN),
    "context_window_fallbacks": _OVERFLOW,
    "content_policy_fallbacks": "A policy refusal is never sent on to another provider.",
    **dict.fromkeys(("guardrailconfig", "safety_settings"), "The cloud is called without it."),
    "guardrails": "Prompts are checked only for secrets here.",
}
#: The names of settings that hold back spending, access or data.
_SAFEGUARD = re.compile(
    r"guardrail|budget|parallel_requests|pm_limit|^[io]tpm$|allowed_(?!fails)|access_groups|blocked|banned|redact|enforce|jwt|sso"
    r"|custom_auth|upperbound|team_params|max_request_size|region_name|ssl_cert|safety_settings",
    re.IGNORECASE,
)


def list_left_out(source: ProxySettings) -> None:
    """Lists every setting that nothing has read."""
    found = source.found
    for file in source.files:
        for section in (file.table("router_settings"), file.table("litellm_settings")):
            section.ignore("drop_params")  # what a provider can't take is always dropped, and recorded
        for place in file.unread():
            name = place.rpartition(".")[2]
            why = _REASONS.get(name.lower(), "There is no such setting here.")
            found.skip(place, why, "safeguard" if _SAFEGUARD.search(name) else "other")
    for name in source.variables:
        found.skip(f"environment_variables.{name}", "It is not set here; a key or URL that names it has its value.")
