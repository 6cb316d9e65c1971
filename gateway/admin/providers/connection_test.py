"""Tests a provider step by step, through the relay: its keys, streaming, tools, images and the prompt cache."""

import struct
import time
import zlib
from base64 import b64encode
from collections.abc import Callable, Iterator
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from gateway.access.caller import OWNER, Caller
from gateway.admin.errors import AdminError
from gateway.admin.model_gaps import gaps_at
from gateway.admin.providers.configured import provider_named
from gateway.dialects.messages import CLIENT_DIALECT as CLIENT
from gateway.dialects.wire import decode, encode
from gateway.installation import Installation
from gateway.neutral.errors import CONTEXT_OVERFLOW, GatewayError
from gateway.neutral.parts import Json
from gateway.neutral.usage import Usage
from gateway.relay.body import Body
from gateway.relay.context import RelayContext
from gateway.relay.operations.generate import Generate
from gateway.relay.request import RelayRequest, RequestSource
from gateway.relay.responder import Responder
from gateway.relay.services import Services
from gateway.routing.targets import target_at
from gateway.settings.document import Settings
from gateway.settings.providers import CLIENT_AUTH, Provider
from gateway.settings.server import Server
from gateway.text import msg, rewrite
from gateway.usage.record import Record, storable
from gateway.wiring import build_services

#: `unconfirmed` is an answer that neither shows the feature at work nor proves a fault.
Result = Literal["ok", "failed", "skipped", "unconfirmed"]
Verdict = tuple[Result, str]

#: Limits on output: where the words do not matter, and where a model may reason before it gives them.
_FEW_TOKENS, _ENOUGH_TOKENS = 32, 2048
#: The cached prompt has about 5,000 tokens, since some models cache nothing under 4,096.
_CACHED_PROMPT = "The quick brown fox jumps over the lazy dog. " * 500
_CACHE_WINDOW = 6000
_PASSWORD = "marmalade"
_TOOL = {
    "name": "get_password",
    "description": "Gives today's password for a door.",
    "input_schema": {"type": "object", "properties": {"door": {"type": "string"}}, "required": ["door"]},
}


#: Somebody is waiting at a terminal, so a silent provider gets at most this many seconds.
MAX_SILENCE = 120


class ProbeReply(Struct, frozen=True):
    """A successful reply in the messages dialect, whole or as the bytes of its stream, with its record."""

    data: bytes
    record: Record

    @property
    def content(self) -> list[Json]:
        blocks: list[Json] = decode(self.data).get("content") or []
        return blocks

    @property
    def was_cut(self) -> bool:
        return bool(decode(self.data).get("stop_reason") == "max_tokens")

    @property
    def text(self) -> str:
        return " ".join(str(block.get("text", "")) for block in self.content if block.get("type") == "text").strip()


class Probe:
    """Sends requests in the messages dialect to one target with one key. They are recorded like any others.

    Its settings hold only this provider and key, with no routing, no other model and no retries.
    """

    def __init__(
        self, services: Services, server: Server, provider: Provider, model: str, key: str | None, by: Caller = OWNER
    ) -> None:
        given = provider.deadlines
        deadlines = replace(given, first_output=min(given.first_output, MAX_SILENCE), idle=min(given.idle, MAX_SILENCE))
        alone = replace(provider, keys=(key,) if key else (), models=(), default_model=None, deadlines=deadlines)
        self.target = target_at(alone, model, CLIENT.name)
        self._settings = Settings(replace(server, retries=0), {provider.name: alone})
        self._services = services
        self._by = by

    def ask(self, messages: list[Json], max_tokens: int, stream: bool = False, **fields: object) -> ProbeReply:
        """Sends one request. Raises GatewayError unless the first attempt gave a whole answer."""
        model = self.target.name
        body = {"model": model, "max_tokens": max_tokens, "messages": messages, "stream": stream, **fields}
        source = RequestSource(self._by, "gatewayctl providers test", CLIENT.name)
        context = RelayContext(source, self._settings, self._services)
        context.supplies_vision = False
        request = RelayRequest(Generate, CLIENT, Body(encode(body)), model, stream, self._by, keeps_payload=False)
        data = Responder(request, context, CLIENT.writer(body, model)).respond().read_all()
        record = context.recorder.record
        if record.status != "ok":
            raise GatewayError(record.http_status, record.error or msg("stream_broke_off"))
        if len(record.attempts) > 1:
            first = record.attempts[0]
            raise GatewayError(first.http_status, msg("answered_second_attempt", error=first.error))
        return ProbeReply(data, record)


class TestedStep(Struct, frozen=True):
    """The result of one step of a connection test."""

    name: str
    result: Result
    detail: str
    seconds: float = 0


class ConnectionTest:
    """Tests one model of a provider. Every key is tried, and the other steps use the first that works."""

    def __init__(
        self,
        installation: Installation,
        name: str,
        model: str | None,
        dialect: str | None = None,
        services: Services | None = None,
    ) -> None:
        """A worker passes its own `services`."""
        settings = installation.settings.load()
        provider = provider_named(settings, name)
        model = (model or "").strip() or provider.default_model
        if provider.auth == CLIENT_AUTH:
            raise AdminError(msg("test_with_own_sign_in", name=provider.name))
        if not model or "*" in model:
            raise AdminError(msg("name_model_to_test", name=provider.name))
        if dialect and dialect not in provider.urls:
            raise AdminError(
                msg("no_url_for_dialect", name=provider.name, dialect=dialect, names=", ".join(provider.urls))
            )
        provider = replace(provider, dialect=dialect or provider.dialect)
        services = services or build_services(installation, may_download_tokenizer=lambda: False)
        self._probes = [
            Probe(services, settings.server, provider, model, key, installation.actor)
            for key in provider.keys or (None,)
        ]
        self.target = self._probes[0].target
        #: What an agent lacks on this model, with all that the gateway supplies counted in.
        self.gaps = gaps_at(settings, self.target.name)

    def run(self) -> Iterator[TestedStep]:
        working = None
        for number, probe in enumerate(self._probes, 1):
            step = _run_step("auth" if len(self._probes) == 1 else msg("auth_step_of_key", number=number), _auth, probe)
            working = working or (probe if step.result == "ok" else None)
            yield step
        for name, check in {"streaming": _streaming, "tools": _tools, "image": _image, "cache": _cache}.items():
            yield (
                _run_step(name, check, working)
                if working
                else TestedStep(name, "skipped", msg("no_plain_request_worked"))
            )


def _run_step(name: str, check: Callable[[Probe], Verdict], probe: Probe) -> TestedStep:
    began = time.monotonic()
    try:
        result, detail = check(probe)
    except GatewayError as error:
        result, detail = "failed", f"{error.status} " + error.message
    return TestedStep(
        name, result, rewrite(detail, lambda text: storable(text, 800)), round(time.monotonic() - began, 2)
    )


def _auth(probe: Probe) -> Verdict:
    record = probe.ask([_user("Say OK.")], _FEW_TOKENS).record
    return "ok", msg("model_answered", model=record.served_model)


def _streaming(probe: Probe) -> Verdict:
    outcome = probe.ask([_user("Count from 1 to 30.")], 8 * _FEW_TOKENS, stream=True)
    pieces = outcome.data.count(b'"content_block_delta"')
    if pieces < 2:
        return "unconfirmed", msg("stream_came_whole")
    return "ok", msg("stream_pieces", pieces=pieces, seconds=f"{(outcome.record.first_token_ms or 0) / 1000:.2f}")


def _tools(probe: Probe) -> Verdict:
    if probe.target.traits.tools is False:
        return "skipped", msg("model_has_no_tools")
    history = [_user("Use the tool to get the password for the front door, then tell me the password.")]
    first = probe.ask(history, _ENOUGH_TOKENS, tools=[_TOOL])
    calls = [block for block in first.content if block.get("type") == "tool_use"]
    if not calls and first.was_cut:
        return "unconfirmed", msg("limit_before_tool_call")
    if not calls or any(call.get("name") != _TOOL["name"] for call in calls):
        return "failed", msg("tool_not_called", said=_said(first))
    results = [{"type": "tool_result", "tool_use_id": call.get("id"), "content": _PASSWORD} for call in calls]
    history += [{"role": "assistant", "content": first.content}, _user(results)]
    second = probe.ask(history, _ENOUGH_TOKENS, tools=[_TOOL])
    if _PASSWORD not in second.text.lower():
        return "unconfirmed", msg("tool_result_unused") + " " + _said(second)
    return "ok", msg("tool_worked")


def _image(probe: Probe) -> Verdict:
    vision = probe.target.traits.vision
    if vision is False:
        return "skipped", msg("model_has_no_vision")
    image = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": _red_square()}}
    question = {"type": "text", "text": "What colour is this image? Answer in one word."}
    try:
        outcome = probe.ask([_user([image, question])], _ENOUGH_TOKENS)
    except GatewayError as error:
        if vision or error.status not in (400, 404, 415, 422, 500):  # the others say nothing of the image
            raise
        return "failed", msg("image_refused", status=error.status, message=error.message[:400].rstrip("."))
    if "red" not in "".join(char if char.isalpha() else " " for char in outcome.text.lower()).split():
        return "unconfirmed", msg("colour_not_named") + " " + _said(outcome)
    return "ok", msg("colour_named")


def _cache(probe: Probe) -> Verdict:
    """Checks the prompt cache. A miss fails only if the provider takes markers, or has charged for a write."""
    traits = probe.target.traits
    too_small: Verdict = "skipped", msg("context_too_small_to_cache")
    if (traits.context_window or _CACHE_WINDOW) < _CACHE_WINDOW:
        return too_small
    system = [{"type": "text", "text": _CACHED_PROMPT, "cache_control": {"type": "ephemeral"}}]
    try:
        first = Usage.of(probe.ask([_user("Say OK.")], _FEW_TOKENS, system=system).record)
    except GatewayError as error:
        if error.code == CONTEXT_OVERFLOW:
            return too_small
        raise
    for pause in (0, 2):  # some caches take a moment to fill
        time.sleep(pause)
        again = Usage.of(probe.ask([_user("Say OK.")], _FEW_TOKENS, system=system).record)
        if again.cache_read_tokens:
            return "ok", msg(
                "tokens_from_cache", cached=f"{again.cache_read_tokens:,}", total=f"{again.input_tokens:,}"
            )
    if traits.cache_markers or first.cache_write_tokens:
        return "failed", msg("never_from_cache")
    return "unconfirmed", msg("no_cached_tokens_reported")


def _user(content: object) -> Json:
    return {"role": "user", "content": content}


def _said(outcome: ProbeReply) -> str:
    return msg("it_said", text=outcome.text[:80]) if outcome.text else msg("it_said_nothing")


def _red_square(side: int = 128) -> str:
    """A PNG, in base64."""
    chunks = {
        b"IHDR": struct.pack(">2I5B", side, side, 8, 2, 0, 0, 0),
        b"IDAT": zlib.compress((b"\0" + b"\xff\0\0" * side) * side),
        b"IEND": b"",
    }
    png = b"\x89PNG\r\n\x1a\n"
    for kind, data in chunks.items():
        png += struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
    return b64encode(png).decode()
