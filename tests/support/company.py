"""A gateway at which two teams have worked, each leaving its name on all that it made."""

from dataclasses import dataclass, field

from gateway.admin.users import create_user
from gateway.installation import Installation
from gateway.settings.home import Home
from tests.support.answers import Say
from tests.support.batch_provider import BatchProvider, jsonl
from tests.support.batching import batch_settings, line
from tests.support.gateway import KEY, Gateway, hello, wait_for
from tests.support.topics import Topic


@dataclass
class Team:
    """`NAME-lead` is its admin and `NAME-dev` a member. `keys` has the secrets by role."""

    name: str
    keys: dict = field(default_factory=dict)
    #: The ids that the gateway or the provider gave to what it made, by kind.
    ids: dict = field(default_factory=dict)

    @property
    def people(self):
        return {"team-admin": f"{self.name}-lead", "member": f"{self.name}-dev"}


def company_gateway(folder, upstream, *names):
    """A gateway, not yet started, with a channel and an MCP server that only each team's client key may use."""
    provider = BatchProvider(upstream)
    upstream.default = lambda sent: Say()(sent) if sent.path.endswith(("completions", "responses")) else provider(sent)
    channels, servers = (
        {
            f"{name}-{kind}": {"url": f"{upstream.url}/{kind}", "allowed_keys": [f"{name}-client"], **more}
            for name in names
        }
        for kind, more in (("channel", {"kind": "slack"}), ("tools", {}))
    )
    servers["common"] = {"url": f"{upstream.url}/tools", "allowed_teams": list(names)}
    gateway = Gateway(folder)
    return gateway.configure(**batch_settings(upstream), channels=channels, mcp=servers, server={"payloads": True})


def add_team(gateway, name, budget):
    """Sets a team up as the owner would, and has each of its keys make one of everything."""
    team = Team(name)

    def call(method, path, body=None, key=KEY, **options):
        response = gateway.request(method, path, key=key, json=body, **options)
        assert response.ok, response.text
        return response

    base = {"name": f"{name}-base", "embedding_model_id": None}
    team.ids["base"] = call("POST", "/v1/knowledge-bases", base).json()["id"]
    call("PUT", f"/api/v1/teams/{name}", {"budget": budget})
    call("PUT", f"/api/v1/budgets/tag:project={name}-app", {"budget": budget})
    grants = {"budget": budget, "knowledge_bases": [f"{name}-base"]}
    for role, person in team.people.items():
        create_user(Installation(Home(gateway.home)), person, {"role": role, "teams": [name], **grants})
    for role, person in (team.people | {"client": f"{name}-dev"}).items():
        terms = {"name": f"{name}-{role}", "role": role, "user": person, "team": name, **grants}
        team.keys[role] = key = call("POST", "/api/v1/keys", terms).json()["data"]["key"]
        headers = {"X-Gateway-Tags": f"project={name}-app, {name}-tag=1", "User-Agent": name, "X-Session-Id": name}
        path, body = hello("responses", "gpt:small", input=f"The plans of {name}")
        team.ids["response"] = call("POST", path, body, key, headers=headers).json()["id"]
        team.ids["record"] = call("POST", *hello("chat", "fast"), key, headers=headers).headers["X-Request-ID"]
        topic = Topic(gateway, key, models=["fast"], title=f"{name} topic")
        team.ids |= {"topic": topic.id, "message": topic.ask(f"The plans of {name}")["id"]}
        team.ids["conversation"] = call("POST", "/v1/conversations", {"metadata": {"of": name}}, key).json()["id"]
        form = {"files": {"file": (f"{name}.jsonl", jsonl([line(name)]))}, "data": {"purpose": "batch"}}
        team.ids["file"] = call("POST", "/v1/files", None, key, **form).json()["id"]
        order = {"input_file_id": team.ids["file"], "endpoint": "/v1/chat/completions", "completion_window": "24h"}
        team.ids["batch"] = call("POST", "/v1/batches", order, key).json()["id"]
    call("POST", "/api/v1/keys", {"name": f"{name}-ci", "team": name})
    failed = gateway.post(*hello("chat", f"{name}:missing"), key=team.keys["client"]).headers["X-Request-ID"]
    wait_for(lambda: gateway.request("GET", f"/api/v1/logs/{failed}").ok)
    return team
