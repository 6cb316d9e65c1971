"""The built-in provider, which lets a new gateway be tried before it has a real one."""

from collections.abc import Mapping

from gateway.dialects.chat import CLIENT_DIALECT, PROVIDER_DIALECT
from gateway.dialects.wire import decode, encode
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Text
from gateway.providers.auth import Auth
from gateway.providers.connector import UpstreamRequest, UpstreamResponse

_MAX_QUOTE = 500


class EchoConnector:
    """Answers in the chat dialect by quoting the last thing that the user said."""

    def send(self, call: UpstreamRequest, auth: Auth, wait: float) -> UpstreamResponse:
        if not isinstance(call.body, bytes) or call.path != PROVIDER_DIALECT.path("", False):
            raise GatewayError(404, "is no model, and only echoes messages.")
        request = CLIENT_DIALECT.parse_request(decode(call.body), Degradations())
        said = [part for turn in request.messages if turn.role == "user" for part in turn.parts]
        quote = next((part.text for part in reversed(said) if isinstance(part, Text)), "")[:_MAX_QUOTE]
        text = (
            "This is gatewayctl's built-in echo, not a model. To reach one, add a provider: on the console's "
            f"Providers page, or with gatewayctl providers add. You said: {quote}"
        )
        choice = {"index": 0, "message": {"role": "assistant", "content": text}, "finish_reason": "stop"}
        return _Whole(
            encode({"id": "echo", "object": "chat.completion", "created": 0, "model": "echo", "choices": [choice]})
        )


class _Whole:
    def __init__(self, body: bytes) -> None:
        self.status = 200
        self.headers: Mapping[str, str] = {}
        self._body = body

    def read(self, wait: float) -> bytes:
        body, self._body = self._body, b""
        return body

    def close(self, expect_end: bool = False) -> None:
        self._body = b""
