"""Reads what LiteLLM does besides calling models: MCP servers, search, alerts, metrics and guardrails."""

from gateway.catalog.search_engines import engine_presets
from gateway.importers.entries import Entry
from gateway.importers.imported_config import free_name, plain_name, usable_keys
from gateway.importers.litellm.source import ENVIRON, LeftOut, ProxySettings
from gateway.neutral.parts import Json

#: The settings of an MCP server that narrow its use in a way that the gateway's can't.
_MCP_RESTRICTIONS = ("disallowed_tools", "allowed_params", "guardrails")
_ENGINES = {"exa_ai": "exa"}
#: For each of LiteLLM's ways of alerting, the variable that holds its address.
_WEBHOOKS = {"slack": "SLACK_WEBHOOK_URL", "webhook": "WEBHOOK_URL"}
_GUARD_CALLBACKS = {"presidio", "detect_prompt_injection", "openai_moderations", "banned_keywords"}
_GUARD_CALLBACKS |= {"llamaguard_moderations", "llmguard_moderations", "blocked_user_check"}
_METRICS = "Prometheus can read /metrics here, with a read-only key. The metrics have other names than LiteLLM's."


def read_services(source: ProxySettings) -> None:
    """Adds them to what has been found, and lists those that can't be carried over."""
    for file in source.files:
        servers = file.table("mcp_servers")
        for name in servers.names():
            try:
                table = _mcp_server(source, servers.table(name))
            except LeftOut as why:
                source.found.skip(servers.at(name), str(why))
                servers.table(name).ignore()
            else:
                source.found.mcp[free_name(plain_name(name, "server"), source.found.mcp)] = table
    for tool in source.all("search_tools"):
        try:
            source.found.search = _search_engine(source, tool.table("litellm_params"))
            tool.ignore("search_tool_name", "search_tool_info")
        except LeftOut as why:
            source.found.skip(tool.place, str(why))
            tool.ignore()
    _read_alerting(source)
    _read_callbacks(source)
    _read_guardrails(source)


def _mcp_server(source: ProxySettings, server: Entry) -> Json:
    if (transport := server.text("transport").lower() or "http") != "http" or "spec_path" in server:
        raise LeftOut(f"Only MCP servers that speak streamable HTTP are called, and its transport is {transport}.")
    if narrowing := next((name for name in _MCP_RESTRICTIONS if server.raw(name)), None):
        raise LeftOut(f"Without its {narrowing} it would allow more than it did. Add it with a list of tools.")
    table: Json = {"url": source.value(server, "url"), "headers": source.headers(server, "static_headers")}
    table |= {"tools": server.texts("allowed_tools"), "timeout": source.number(server, "timeout")}
    if (auth := server.text("auth_type").lower()) == "bearer_token":
        token = source.secret(server.text("authentication_token") or server.text("auth_value"))
        table["key"] = next(iter(usable_keys(source.found, server.place, [token] if token else [])), None)
    elif auth not in ("", "none"):
        raise LeftOut(f"Only a bearer token can be kept secret for an MCP server, and its auth_type is {auth}.")
    if not server.flag("allow_all_keys"):
        table["allowed_keys"] = ["owner"]
        source.found.notes.append(f"Only the owner may use {server.place}, until you list keys in its allowed_keys.")
    server.ignore("description", "alias", "mcp_info", "access_groups")
    return {name: value for name, value in table.items() if value}


def _search_engine(source: ProxySettings, params: Entry) -> Json:
    theirs = params.text("search_provider").lower()
    if source.found.search:
        raise LeftOut("The gateway has one search engine, and took an earlier one.")
    if (preset := engine_presets().get(engine := _ENGINES.get(theirs, theirs))) is None:
        raise LeftOut(f"The search engines here are {', '.join(engine_presets())}.")
    url = source.value(params, "api_base")
    usual = ENVIRON + preset.key_variables[0] if preset.key_variables and not url else ""
    key = source.secret(params.text("api_key") or usual)
    table = {"engine": engine, "url": url, "timeout": source.number(params, "timeout")}
    table["key"] = next(iter(usable_keys(source.found, params.place, [key] if key else [])), None)
    return {name: value for name, value in table.items() if value}


def _read_alerting(source: ProxySettings) -> None:
    """The webhook's address is a secret, so it stays in its variable."""
    holder = source.holder("alerting")
    for way in holder.texts("alerting"):
        if (variable := _WEBHOOKS.get(way.lower())) and "webhook" not in source.found.server:
            source.found.server["webhook"] = f"env:{variable}"
            source.found.notes.append(f"Alerts go to the address in {variable}, which the gateway's environment needs.")
        else:
            source.found.skip(f"{holder.at('alerting')}: {way}", "Alerts go to one webhook, such as Slack's.")


def _read_callbacks(source: ProxySettings) -> None:
    found = source.found
    for section in (file.table("litellm_settings") for file in source.files):
        for name in ("callbacks", "success_callback", "failure_callback", "service_callback"):
            given = [one for one in section.items(name) if isinstance(one, str)]
            others = [one for one in given if not one.lower().startswith(("prometheus", "hide_secrets"))]
            if "hide_secrets" in map(str.lower, given):
                _hide_secrets(source)
            if any(one.lower().startswith("prometheus") for one in given):
                found.notes.append(_METRICS)
            if guards := [one for one in others if one.lower() in _GUARD_CALLBACKS]:
                why = "Prompts are checked only for secrets here."
                found.skip(f"{section.at(name)}: {', '.join(guards)}", why, "safeguard")
            if len(guards) < len(others) or len(given) < len(section.items(name)):
                found.skip(section.at(name), "Records go to the gateway's own log, and can go to OpenTelemetry.")


def _read_guardrails(source: ProxySettings) -> None:
    for guardrail in source.all("guardrails"):
        params = guardrail.table("litellm_params")
        if params.text("guardrail").lower().replace("_", "-") == "hide-secrets":
            _hide_secrets(source)
            if not params.flag("default_on"):
                source.found.notes.append(f"{guardrail.place} held only where it was asked for. Here it always does.")
            if params.raw("detect_secrets_config"):
                why = "The guard has its own patterns. Add yours under [guard]."
                source.found.skip(params.at("detect_secrets_config"), why, "safeguard")
        else:
            what = f"{guardrail.place} ({guardrail.text('guardrail_name') or params.text('guardrail')})"
            source.found.skip(what, "Prompts are checked only for secrets here.", "safeguard")
        guardrail.ignore()


def _hide_secrets(source: ProxySettings) -> None:
    source.found.guard["secrets"] = "mask"
    source.found.notes.append("Secrets in prompts are masked and, unlike in LiteLLM, put back in the reply.")
