"""Adds a provider: stores its keys, fetches its models, and puts it in the default chains."""

import os

import msgspec
from msgspec.structs import replace

from gateway.admin.providers.configured import configured, describe_provider, note_failed_keys
from gateway.admin.providers.draft import Ask, ProviderDraft, complete
from gateway.admin.providers.key_detection import clean_key
from gateway.admin.providers.model_fetch import FetchedModels, fetch_listing
from gateway.admin.providers.tables import join_defaults, lift_refusal, write_provider
from gateway.catalog.picks import Picks, known_names, may_chat, pick
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.providers.credentials import Credentials, split_reference, stored_names
from gateway.settings.document import Settings
from gateway.settings.editing import new_document, to_text
from gateway.settings.errors import SettingsError, sentences, suggest
from gateway.settings.file import RefusedEdit, SettingsFile
from gateway.settings.providers import Provider
from gateway.settings.secrets import Secrets
from gateway.text import msg


def add_provider(installation: Installation, given: ProviderDraft, route: bool = True, ask: Ask | None = None) -> Json:
    """Saves the provider, its models and its place in the defaults in one edit, or nothing at all."""
    file, secrets = installation.settings, Secrets(installation.home)
    settings, credentials = file.load(), Credentials(secrets.get)
    if edit_policy := installation.edit_policy:  # keys are looked up and tried before the edit
        edit_policy.check_new_keys(map(clean_key, given.keys))
    draft = complete(given, configured(settings), credentials, ask, use_environment=not edit_policy)
    provider = _as_provider(file, settings, draft)
    if edit_policy:
        edit_policy.check_new_auth(provider.auth)
    listing = fetch_listing(provider, credentials) if draft.catalog_entry.chats else FetchedModels([])
    picks = _pick(draft, listing)
    models = {model.name: model.traits for model in listing.models}
    known: dict[str, Json] = {name: {} for name in draft.base_models or known_names(draft.catalog_entry)}

    given_secrets = filter(None, (*draft.keys, draft.client_secret))
    names = {key: f"{draft.name}-{os.urandom(4).hex()}" for key in given_secrets if split_reference(key)[0] is None}
    references = tuple(f"secret:{names[key]}" if key in names else key for key in draft.keys)
    saved = replace(draft, keys=references, default_model=picks.completion if picks else "")
    if draft.client_secret in names:
        saved.client_secret = f"secret:{names[draft.client_secret]}"
    if names:  # before the settings refer to them, since workers follow the settings at once
        in_use = stored_names(settings.key_references)
        secrets.put({name: key for key, name in names.items()}, beside=in_use)
    if edit_policy:
        edit_policy.note_stored(f"secret:{name}" for name in names.values())
    with secrets.undoing_on_error(), file.edit() as document:
        write_provider(document, saved, models or known)
        lift_refusal(document, f"{draft.name}:*")
        defaults = join_defaults(document, draft.name, picks) if route and picks else {}
    stored = _as_provider(file, settings, saved)
    return {
        **describe_provider(stored),
        "plan": draft.plan or None,
        "listed_models": len(models),
        "picks": picks and msgspec.structs.asdict(picks),
        "defaults": defaults,
        "notes": draft.notes,
        "listing_problem": listing.problem or None,
        "key_refused": listing.key_refused,
        "warnings": [*_warnings(draft, listing, picks), *note_failed_keys(installation, stored, listing)],
    }


def _as_provider(file: SettingsFile, settings: Settings, draft: ProviderDraft) -> Provider:
    """Returns the provider as the settings would give it, checked by the same rules. Nothing is written."""
    document = new_document()
    document["server"] = {"connect_timeout": settings.server.connect_timeout}
    hidden = replace(draft, keys=("hidden",) if draft.keys else (), client_secret=draft.client_secret and "hidden")
    write_provider(document, hidden, {})  # an error may quote a line
    try:
        provider = file.parse(to_text(document).encode(errors="backslashreplace")).providers[draft.name]
    except SettingsError as error:
        raise RefusedEdit(error.problem, error.place) from None
    entra = provider.entra and replace(provider.entra, client_secret=draft.client_secret or None)
    return replace(provider, keys=draft.keys, entra=entra)


def _pick(draft: ProviderDraft, listing: FetchedModels) -> Picks | None:
    """Picks the defaults. Deployments are judged by their base models."""
    listed = {model.name: model.traits["base_model"] for model in listing.models if "base_model" in model.traits}
    if listed.keys() < {model.name for model in listing.models if model.chats or model.name in listed}:
        listed = {}  # beside ordinary models, such a name is for some special use
    bases = listed | draft.base_models
    names = {base: name for name, base in bases.items() if may_chat(base) and "*" not in name}
    if not names or (draft.default_model and draft.default_model not in bases):
        return pick(draft.catalog_entry, listing.chat_models, draft.default_model)
    if default := bases.get(draft.default_model):
        names[default] = draft.default_model
    picks = pick(draft.catalog_entry, list(names), default)
    return picks and Picks(*(names[base] for base in msgspec.structs.astuple(picks)))


def _warnings(draft: ProviderDraft, listing: FetchedModels, picks: Picks | None) -> list[str]:
    warnings, names = [], [model.name for model in listing.models]
    if listing.problem and names:
        warnings.append(msg("model_list_incomplete") + " " + listing.problem)
    elif listing.problem:
        instead = msg("catalog_models_serve") + " " if known_names(draft.catalog_entry) else ""
        again = instead + msg("run_models_refresh", name=draft.name)
        warnings.append(msg("no_model_list_fetched") + " " + listing.problem + " " + again)
    elif draft.default_model and draft.default_model not in (*names, *draft.base_models):
        warnings.append(
            sentences(msg("model_not_listed", model=draft.default_model), suggest(draft.default_model, names))
        )
    if listing.key_refused and not draft.urls and (plans := draft.catalog_entry.plans_with_own_keys):
        fix = msg("set_plan", names=", ".join(plans))
        warnings.append(msg("key_is_regional") + " " + fix)
    if picks is None and draft.catalog_entry.chats:
        fix = f"gatewayctl routes default completion {draft.name}:MODEL"
        warnings.append(msg("no_chat_model", fix=fix))
    if (
        draft.preset
        and draft.catalog_entry.needs_key
        and not (draft.keys or draft.auth or draft.catalog_entry.cloud_auth)
    ):
        warnings.append(msg("usually_needs_key", title=draft.catalog_entry.title))
    return warnings
