"""Reads where a deployment is in Bedrock, Vertex AI or Azure, and how it signs in there."""

import json
import re
from collections.abc import Callable, Sequence
from urllib.parse import urlsplit

from gateway.catalog.presets import load_preset
from gateway.importers.entries import Entry
from gateway.importers.imported_config import Variable
from gateway.importers.litellm.model_names import ModelName
from gateway.importers.litellm.source import ENVIRON, LeftOut, ProxySettings
from gateway.neutral.parts import Json
from gateway.providers.credentials import split_reference
from gateway.settings.home import user_path

#: Each of these can also be given by the variable of the same name.
_AWS_SETTINGS = ("aws_profile_name", "aws_role_name", "aws_external_id", "aws_session_name")
_AWS_SECRETS = ("aws_access_key_id", "aws_secret_access_key", "aws_session_token")
#: The settings that `litellm_settings` can give to every deployment.
_SHARED = ("vertex_project", "vertex_location", "api_version", "enable_azure_ad_token_refresh")
_AWS_PATHS = {"converse": "", "messages": "/anthropic/v1", "responses": "/openai/v1", "chat": "/openai/v1"}
_SERVED_MODES = ("", "chat", "completion", "responses", "embedding", "rerank", "image_generation")
#: By preset, the names that stand for other kinds of model even where a deployment states no mode.
_UNSERVED_NAMES = {
    "bedrock": re.compile(r"stability\.(?!sd3-|stable-image-(core|ultra)-)|nova-(\d-)?(reel|sonic)"),
    "vertex": re.compile(r"\A(imagen(?!-.*generate)|virtual-try-on|veo-|chirp|lyria|semantic-ranker)"),
}
_AZURE_API_PATH = re.compile(r"/(openai|anthropic|models)(/.*)?\Z")


class CloudDeployment:
    """A deployment's settings, in the order in which LiteLLM looks for them: its own holders, then variables."""

    def __init__(self, source: ProxySettings, holders: Sequence[Entry], model: ModelName) -> None:
        self.source = source
        self.model = model
        self.place = holders[-1].place
        self._holders = holders

    def holder(self, name: str) -> Entry:
        """The table in which a setting counts."""
        is_shared = name in _SHARED or (name == "api_base" and self.model.preset == "azure")
        shared = self.source.holder(name) if is_shared else self._holders[-1]
        return next((one for one in self._holders if name in one), shared)

    def value(self, name: str, *variables: str) -> str:
        """A setting, or else the first of these variables that is set."""
        given = self.source.value(self.holder(name), name)
        usual = next((ENVIRON + one for one in variables if self.source.variable(one)), "")
        return given or self.source.value(Entry({name: usual}, self.place), name)

    def secret(self, name: str, variable: str = "") -> str | None:
        """A secret, or a reference to its variable. `variable` counts only if the files set it themselves."""
        secret = self.source.secret(self.holder(name).text(name) or self.source.variables.get(variable, ""))
        if isinstance(secret, str) and split_reference(secret)[0]:  # plain text there, and must not become a command
            raise LeftOut(f"Its {name} is neither a plain secret nor a variable.")
        return f"env:{secret.name}" if isinstance(secret, Variable) else secret

    def path(self, given: str) -> str:
        """A file's path in a form that holds wherever the gateway is started."""
        if not given or user_path(given).is_absolute():
            return given
        whole = str(self.source.folder / given)
        self.source.found.notes.append(f"{self.place} names a file by a relative path, which is taken as {whole}.")
        return whole

    def region(self, given: str, usual: str) -> str:
        if not given:
            self.source.found.notes.append(f"{self.place} names no region, so it has LiteLLM's default, {usual}.")
        return given.lower() or usual


def _bedrock(deployment: CloudDeployment) -> Json:
    given = deployment.value("aws_region_name") or deployment.model.region
    given = given or deployment.value("aws_region_name", "AWS_REGION_NAME", "AWS_REGION", "AWS_DEFAULT_REGION")
    table: Json = {"region": deployment.region(given, "us-west-2")}
    if base := deployment.value("aws_bedrock_runtime_endpoint") or deployment.value("api_base"):
        table["urls"] = {dialect: base.rstrip("/") + path for dialect, path in _AWS_PATHS.items()}
    if key := deployment.secret("api_key", "AWS_BEARER_TOKEN_BEDROCK"):
        return table | {"keys": [key]}
    return table | _aws_sign_in(deployment)


def _aws_sign_in(deployment: CloudDeployment) -> Json:
    """Of several ways to sign in, LiteLLM takes a role, then a profile, then an access key."""
    profile, role, external_id, session_name = (deployment.value(name, name.upper()) for name in _AWS_SETTINGS)
    secrets = {name: deployment.secret(name, name.upper()) for name in _AWS_SECRETS}
    token = deployment.holder("aws_web_identity_token").text("aws_web_identity_token")
    if profile and not role:
        return {"aws_profile": profile}
    if profile:
        deployment.source.found.notes.append(
            f"{deployment.place} has a role, so as in LiteLLM its profile is not used."
        )
    table = {"aws_role": role, "aws_external_id": external_id, "aws_session_name": session_name} if role else {}
    if role and token:
        return table | {"aws_web_identity_token_file": _token_file(deployment, token)}
    if all(secret in (None, f"env:{name.upper()}") for name, secret in secrets.items()):
        return table  # AWS's own chain reads the same variables
    return table | secrets | {name: secrets[name] or f"env:{name.upper()}" for name in _AWS_SECRETS[:2]}


def _token_file(deployment: CloudDeployment, token: str) -> str:
    if token.startswith("oidc/env_path/"):
        variable = Entry({"aws_web_identity_token": ENVIRON + token.removeprefix("oidc/env_path/")}, deployment.place)
        return deployment.source.value(variable, "aws_web_identity_token")
    if not token.startswith("oidc/file/"):
        raise LeftOut("A web identity token is read from a file here. Write it as oidc/file/PATH.")
    return deployment.path(token.removeprefix("oidc/file/"))


def _vertex(deployment: CloudDeployment) -> Json:
    table: Json = {}
    project = deployment.value("vertex_project", "VERTEXAI_PROJECT") or deployment.value("vertex_ai_project")
    given = deployment.holder("vertex_credentials").raw("vertex_credentials")
    given = json.dumps(given) if isinstance(given, dict) else str(given or "").strip()
    given = given or (ENVIRON + "VERTEXAI_CREDENTIALS" if deployment.source.variable("VERTEXAI_CREDENTIALS") else "")
    variable = given.removeprefix(ENVIRON) if given.startswith(ENVIRON) else ""
    if variable and not (given := deployment.source.variable(variable)):
        raise LeftOut(f"Its vertex_credentials needs the variable {variable}. Set it, and import again.")
    if given.startswith("{"):
        try:
            credentials = json.loads(given)
        except ValueError:
            raise LeftOut("Its vertex_credentials is neither a path nor valid JSON.") from None
        is_outside = variable and variable not in deployment.source.variables
        table["credentials"] = f"env:{variable}" if is_outside else json.dumps(credentials)
        project = project or str(credentials.get("project_id", ""))
    else:
        table["credentials_file"] = deployment.path(given)
    if not (project := project or deployment.value("vertex_project", "GOOGLE_CLOUD_PROJECT")):
        raise LeftOut("It has no vertex_project.")
    region = deployment.value("vertex_location") or deployment.value("vertex_ai_location")
    region = region or deployment.value("vertex_location", "VERTEXAI_LOCATION", "VERTEX_LOCATION")
    if base := deployment.value("api_base"):
        origin = urlsplit(base)._replace(path="", query="").geturl()
        table["urls"] = {"gemini": f"{origin}/v1beta1", "messages": f"{origin}/v1", "chat": f"{origin}/v1"}
    return table | {"project": project, "region": deployment.region(region, "us-central1")}


def _azure(deployment: CloudDeployment) -> Json:
    """Azure's /openai/v1 takes a deployment as the model, and needs no version."""
    variable = "AZURE_AI" if deployment.model.prefix == "azure_ai" else "AZURE"
    if not (base := deployment.value("api_base", f"{variable}_API_BASE")):
        raise LeftOut("It has no api_base.")
    if (holder := deployment.holder("api_version")).text("api_version"):
        why = "Azure is called at /openai/v1, which needs none. For a proxy that does, set the provider's api_version."
        deployment.source.found.skip(holder.at("api_version"), why)
    url = urlsplit(base)
    resource = url._replace(path=_AZURE_API_PATH.sub("", url.path).rstrip("/"), query="").geturl()
    if deployment.model.preset == "foundry":
        urls = {"messages": f"{resource}/anthropic/v1"}
    elif (url.hostname or "").endswith((".models.ai.azure.com", ".inference.ai.azure.com")):
        urls = {"chat": base}  # one model's own server
    else:
        urls = dict.fromkeys(("responses", "chat"), f"{resource}/openai/v1")
    if key := deployment.secret("api_key"):
        return {"urls": urls, "keys": [key]}
    if "azure_username" in deployment.holder("azure_username"):
        raise LeftOut('It signs in with a password. Use a client secret, or the host\'s identity with auth = "entra".')
    if token := deployment.secret("azure_ad_token"):
        if token.startswith("oidc/"):
            raise LeftOut('It signs in with another party\'s token. Add it with auth = "entra" and workload identity.')
        return {"urls": urls, "auth": "bearer", "keys": [token]}
    entra: Json = {name: deployment.secret(name) for name in ("tenant_id", "client_id", "client_secret")}
    refreshes = deployment.holder("enable_azure_ad_token_refresh").flag("enable_azure_ad_token_refresh")
    if refreshes or any(entra.values()):
        return {"urls": urls, "auth": "entra", **entra, "entra_scope": deployment.value("azure_scope")}
    usual = f"{variable}_API_KEY"
    return {"urls": urls, "keys": [deployment.source.variables.get(usual) or f"env:{usual}"]}


def check_served(model: ModelName, mode: str) -> None:
    """Raises LeftOut for a kind of model that is not served from its cloud. `mode` is LiteLLM's word for the kind."""
    if (names := _UNSERVED_NAMES.get(model.preset)) and (names.search(model.name) or mode not in _SERVED_MODES):
        raise LeftOut(f"This kind of model is not served from {load_preset(model.preset).title}.")


#: By preset. Each gives a provider's settings, whose secrets are references or still in the clear.
CLOUDS: dict[str, Callable[[CloudDeployment], Json]] = {
    "bedrock": _bedrock,
    "vertex": _vertex,
    "azure": _azure,
    "foundry": _azure,
}
