"""Makes providers of LiteLLM's deployments: their addresses, keys and timeouts."""

import os
import re
from urllib.parse import urlsplit

from gateway.catalog.presets import load_preset
from gateway.importers.entries import Entry
from gateway.importers.imported_config import Variable, add_provider, preset_at, timeouts
from gateway.importers.litellm.clouds import CLOUDS, CloudDeployment
from gateway.importers.litellm.model_names import COMPATIBLE, ModelName
from gateway.importers.litellm.source import ENVIRON, LeftOut, ProxySettings
from gateway.neutral.parts import Json

#: The variables that differ from a preset's first, by prefix.
_KEY_VARIABLES = {"together_ai": "TOGETHERAI_API_KEY", "fireworks_ai": "FIREWORKS_AI_API_KEY"}
_KEY_VARIABLES |= {"perplexity": "PERPLEXITYAI_API_KEY", "xiaomi_mimo": "XIAOMI_MIMO_API_KEY"}
_KEY_VARIABLES |= {"jina_ai": "JINA_AI_API_KEY", **{prefix: variable for prefix, (variable, _) in COMPATIBLE.items()}}
_CODESTRAL = ("codestral", "text-completion-codestral")
_KEY_VARIABLES |= dict.fromkeys(_CODESTRAL, "CODESTRAL_API_KEY")
#: The addresses that are not their preset's.
_BASES = {prefix: base for prefix, (_, base) in COMPATIBLE.items()}
_BASES |= dict.fromkeys(_CODESTRAL, "https://codestral.mistral.ai/v1")
#: The presets that heed an api_base in litellm_settings.
_SHARING_A_BASE = ("openai", "anthropic", "ollama")
_DIALECTS = {"anthropic": "messages", "gemini": "gemini"}
#: Where a deployment with no api_base looks for one, if that is not only in PREFIX_API_BASE.
_BASE_VARIABLES = {
    "openai": ["OPENAI_BASE_URL", "OPENAI_API_BASE"],
    "custom_openai": ["OPENAI_BASE_URL", "OPENAI_API_BASE"],
    "text-completion-openai": ["OPENAI_BASE_URL", "OPENAI_API_BASE"],
    "anthropic": ["ANTHROPIC_API_BASE", "ANTHROPIC_BASE_URL"],
    "volcengine": ["VOLCENGINE_API_BASE", "ARK_API_BASE"],
    "fireworks_ai": ["FIREWORKS_API_BASE"],
    "cohere_chat": ["COHERE_API_BASE"],
    "ollama_chat": ["OLLAMA_API_BASE"],
}
_FORWARD = "forward_client_headers_to_llm_api"

#: A provider's title, its settings and its keys.
_Found = tuple[str, Json, list[str | Variable]]


class ProviderReader:
    """Gives each deployment a provider. Those that differ only in their model share one, unless they have limits."""

    def __init__(self, source: ProxySettings) -> None:
        self._source = source
        self._names: dict[str, str | None] = {}

    def provider_of(self, place: str, model: ModelName, params: Entry, limits: Json, apart: object) -> str | None:
        """The provider's name, or None if the settings can't take it. Raises LeftOut if the file falls short.

        `limits` go into its table. Deployments that differ in `apart` never share a provider.
        """
        source, holders = self._source, [params]
        if credential := params.text("litellm_credential_name"):
            named = [one for one in source.all("credential_list") if one.text("credential_name") == credential]
            if not named:
                raise LeftOut("Its credential is not in credential_list.")
            holders.insert(0, named[0].table("credential_values"))
            named[0].ignore("credential_info")
        try:
            title, table, keys = (self._in_cloud if model.preset in CLOUDS else self._at_address)(model, holders)
        except ValueError:
            raise LeftOut("Its api_base is not an address.") from None
        seconds = source.number(params, "timeout") or source.number(source.holder("timeout"), "timeout")
        table |= {
            "headers": source.headers(params, "extra_headers"),
            "body": params.raw("extra_body"),
            "forward_headers": ["x-*"] if source.holder(_FORWARD).flag(_FORWARD) else [],
            **timeouts(seconds or source.number(source.holder("request_timeout"), "request_timeout")),
            **limits,
        }
        if (identity := repr((table, keys, apart))) not in self._names:
            self._names[identity] = add_provider(source.found, place, title, table, keys)
        return self._names[identity]

    def _in_cloud(self, model: ModelName, holders: list[Entry]) -> _Found:
        table = CLOUDS[model.preset](CloudDeployment(self._source, holders, model))
        keys = [Variable(key[4:]) if key.startswith("env:") else key for key in table.pop("keys", ())]
        return model.preset, {"preset": model.preset, **table}, keys

    def _at_address(self, model: ModelName, holders: list[Entry]) -> _Found:
        source, (prefix, preset, *_), params = self._source, model, holders[-1]
        url, key = (next((one for one in holders if name in one), params) for name in ("api_base", "api_key"))
        base = source.value(url, "api_base")
        if not base and preset in _SHARING_A_BASE and prefix not in COMPATIBLE:
            base = source.value(source.holder("api_base"), "api_base")
        variable = "" if base else self._base_variable(prefix)
        if variable:
            given = source.variables.get(variable, ENVIRON + variable)
            base = source.value(Entry({"api_base": given}, params.place), "api_base")
        usual = _BASES.get(prefix)
        if not (base := base or usual or "") and (prefix in COMPATIBLE or not load_preset(preset).urls):
            raise LeftOut("It has no api_base.")
        host = urlsplit(base).hostname or ""
        if usual is None:
            elsewhere = bool(base) and preset_at([base]).get("preset") != preset
        else:
            elsewhere = host != urlsplit(usual).hostname
        has_vendor = load_preset(preset).needs_key and usual != ""
        if elsewhere and has_vendor and variable and variable not in source.variables:
            # It may be there for a client, and the proxy may run without it. Either guess could misdirect the key.
            raise LeftOut(f"{variable} in this shell names another host. Give it an api_base, or unset that.")
        any_server = preset == "openai" and (elsewhere or prefix in COMPATIBLE)
        if any_server and not re.search(r"/v\d|/chat/completions|\?", base):  # LiteLLM adds no version
            base = f"{base.rstrip('/')}/chat/completions"
        table = {
            "preset": None if any_server else preset,
            "urls": {_DIALECTS.get(preset, "chat"): base} if base else {},
        }
        local = "local" if host in ("localhost", "127.0.0.1", "::1") else host if elsewhere else prefix
        title = preset_at([base]).get("preset", local) if any_server else preset
        return title, table, self._keys(key, model, elsewhere, paired=variable in source.variables)

    def _base_variable(self, prefix: str) -> str:
        """The one that gives the address of a deployment with none. The file's come before this shell's."""
        names, places = (
            _BASE_VARIABLES.get(prefix, [f"{prefix.upper()}_API_BASE"]),
            (self._source.variables, os.environ),
        )
        return next((name for one in places for name in names if one.get(name, "").strip()), "")

    def _keys(self, entry: Entry, model: ModelName, elsewhere: bool, paired: bool) -> list[str | Variable]:
        """Returns a deployment's keys.

        `paired` says that the address is from the file's own variables, so that a key among them is meant for it.
        """
        key, preset = entry.text("api_key"), load_preset(model.preset)
        if not key and preset.needs_key:
            variable = _KEY_VARIABLES.get(model.prefix, preset.key_variables[0])
            if elsewhere and not (paired and variable in self._source.variables):
                why = f"{variable} is not sent to another host unasked. If it needs a key, set keys in gateway.toml."
                self._source.found.skip(entry.at("api_key"), why)
                return []
            key = ENVIRON + variable
        return [secret] if (secret := self._source.secret(key)) else []
