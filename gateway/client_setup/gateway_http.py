"""Calls a gateway over HTTP, as a client would."""

from contextlib import suppress
from typing import Any
from urllib.parse import quote

import msgspec
import requests

from gateway.admin.served_models import MAX_LISTED, ModelListing, ServedModel
from gateway.client_setup import SetupProblem
from gateway.client_setup.membership import is_loopback
from gateway.neutral.parts import Json
from gateway.outbound import NO_PROXY, OutboundSession
from gateway.text import msg
from gateway.usage.record import storable

CONNECT_SECONDS, PROBE_SECONDS, LOOKUP_SECONDS, ANSWER_SECONDS = 5, 2, 15, 120

_GREETING, _FEW_TOKENS = "Say OK.", 32
#: With this header, errors advise commands, and not the API's routes.
COMMAND_WORDING = {"X-Gateway-Wording": "commands"}


class CallFailed(SetupProblem):
    """A call to a gateway failed. `status` is None if no gateway answered. `code` and `said` are its error's."""

    def __init__(self, problem: str, fix: str, status: int | None = None, code: object = None) -> None:
        super().__init__(problem, fix)
        self.status, self.code, self.said = status, code, problem
        #: The target whose error it is, if a provider was called.
        self.target: str | None = None


class _ModelEntry(msgspec.Struct):
    id: str
    context_window: int | None = None
    max_output_tokens: int | None = None
    #: An earlier release does not send it.
    for_agent: ServedModel | None = None

    def served(self, name: str) -> ServedModel:
        return self.for_agent or ServedModel(name, self.context_window, self.max_output_tokens)


class _ModelList(msgspec.Struct):
    data: list[_ModelEntry]
    for_agent: ModelListing | None = None


class _Result(msgspec.Struct):
    data: Json


def session_for(url: str) -> OutboundSession:
    """Returns a session for calls to a gateway. One on this machine is reached without any proxy."""
    session = OutboundSession(NO_PROXY if is_loopback(url) else None)
    session.headers.update(COMMAND_WORDING)
    return session


def is_gateway(url: str) -> bool:
    """Says whether a gatewayctl answers at the address. It sends no key."""
    with suppress(CallFailed):
        return bool(_call(url, "", "/", Json)[0].get("name") == "gatewayctl")
    return False


def list_models(url: str, key: str) -> list[str]:
    return [entry.id for entry in _call(url, key, "/v1/models", _ModelList)[0].data]


def fetch_listing(url: str, key: str, dialect: str) -> ModelListing:
    """Returns the models that the key may use, for the picker of an agent that speaks this dialect."""
    listed = _call(url, key, f"/v1/models?for_agent={dialect}&limit={MAX_LISTED}", _ModelList)[0]
    return listed.for_agent or ModelListing([entry.served(entry.id) for entry in listed.data])


def describe_model(url: str, key: str, name: str, dialect: str = "chat") -> ServedModel:
    entry: _ModelEntry = _call(url, key, f"/v1/models/{quote(name, safe=':/')}?for_agent={dialect}", _ModelEntry)[0]
    return entry.served(name)


def fetch_codex_catalog(url: str, key: str) -> Json:
    """Returns the gateway's models as Codex reads them."""
    catalog: Json = _call(url, key, "/v1/models?client_version=0", Json)[0]
    return catalog


def send_test_request(url: str, key: str, dialect: str, model: str) -> str:
    """Sends a small real request, and returns the target that answered it."""
    path, body = small_request(dialect, model)
    return storable(_call(url, key, path, Json, body)[1] or model, 300)


def small_request(dialect: str, model: str) -> tuple[str, Json]:
    """Returns the path and the body of a small request."""
    turn = {"model": model, "messages": [{"role": "user", "content": _GREETING}], "max_tokens": _FEW_TOKENS}
    by_dialect: dict[str, tuple[str, Json]] = {
        "messages": ("/v1/messages", turn),
        "chat": ("/v1/chat/completions", turn),
        "responses": (
            "/v1/responses",
            {"model": model, "input": _GREETING, "max_output_tokens": _FEW_TOKENS, "store": False},
        ),
        "gemini": (
            f"/v1beta/models/{quote(model, safe=':/')}:generateContent",
            {"contents": [{"parts": [{"text": _GREETING}]}], "generationConfig": {"maxOutputTokens": _FEW_TOKENS}},
        ),
    }
    return by_dialect[dialect]


def post_without_key(url: str, path: str, body: Json) -> Json:
    """Returns the result of a path of the native API that needs no key."""
    data: Json = _call(url, "", path, _Result, body)[0].data
    return data


def _call(url: str, key: str, path: str, shape: Any, body: Json | None = None) -> tuple[Any, str | None]:
    """Returns the reply, decoded as `shape`, and the target that answered. Raises CallFailed."""
    seconds = ANSWER_SECONDS if body else LOOKUP_SECONDS if key else PROBE_SECONDS
    try:
        with session_for(url) as session:
            headers, timeout = {"Authorization": f"Bearer {key}"} if key else {}, (CONNECT_SECONDS, seconds)
            headers |= {"Cache-Control": "no-store"} if body else {}  # a cached answer would test no provider
            reply = session.request("POST" if body else "GET", url + path, json=body, headers=headers, timeout=timeout)
    except requests.exceptions.SSLError:
        fix = msg("check_certificate")
        raise CallFailed(msg("no_secure_connection", url=url), fix) from None
    except requests.ReadTimeout:
        raise CallFailed(msg("gateway_timed_out", url=url, seconds=seconds), msg("try_again")) from None
    except (requests.RequestException, ValueError):
        raise CallFailed(msg("nothing_answers", url=url), msg("check_address_and_gateway")) from None
    status = reply.status_code
    with suppress(ValueError, msgspec.DecodeError, KeyError, TypeError):
        if status in (200, 201):
            return msgspec.json.decode(reply.content, type=shape), reply.headers.get("X-Gateway-Target")
        error = dict(msgspec.json.decode(reply.content)["error"])
        message = storable(str(error["message"]).replace(key, "...") if key else str(error["message"]), 500)
        problem = msg("gateway_answered_error", url=url, status=status, message=message.rstrip("."))
        failure = CallFailed(problem, "", status, error.get("code"))
        failure.said, failure.target = message, storable(reply.headers.get("X-Gateway-Target", ""), 300) or None
        raise failure
    raise CallFailed(msg("not_a_gateway", url=url, status=status), msg("check_address"))
