"""The one error that crosses the gateway. Each dialect writes it in its own envelope."""

from collections.abc import Mapping
from typing import Any

from gateway.text import msg

CONTEXT_OVERFLOW = "context_length_exceeded"
QUEUE_FULL, QUEUE_TIMEOUT = "queue_full", "queue_timeout"
MALFORMED_OUTPUT = "malformed_model_output"
UNKNOWN_STOP_REASON = "unknown_stop_reason"


class GatewayError(Exception):
    """A failure that is safe to show to the client.

    `code` is a machine-readable cause, `kind` the provider's own name for the error's type, `field` the part of the
    request at fault, and `headers` go out with the error (retry hints, rate limits). `details` holds the other
    fields of an error that a provider reported, and is None for one that the gateway found itself.
    """

    def __init__(
        self,
        status: int,
        message: str,
        *,
        code: str | None = None,
        kind: str | None = None,
        field: str | None = None,
        headers: Mapping[str, str] | None = None,
        details: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.message = message
        self.code = code
        self.kind = kind
        self.field = field
        self.headers = dict(headers or {})
        self.details = details

    def __str__(self) -> str:
        return self.message

    def drop_traceback(self) -> None:
        """Lets go of its traceback and its causes. Call it once the error has been dealt with.

        Their frames hold the prompt, and often the error too. Only the garbage collector would free such a cycle, and
        it goes by the number of objects, whatever their size.
        """
        cause, self.__traceback__ = self.__context__, None
        self.__context__ = self.__cause__ = None
        if isinstance(cause, GatewayError):
            cause.drop_traceback()


class Unconvertible(GatewayError):
    """The error for a valid request that this target can't take without a change of meaning."""

    def __init__(self, field: str, why: str, code: str = "unsupported_by_target") -> None:
        super().__init__(400, field + ": " + why, code=code, field=field)


class Withheld(Unconvertible):
    """The error for a request that the secret guard keeps from one target. Nothing was sent, so it is no provider's."""


class Unrepeatable(GatewayError):
    """The error for an attempt that may have acted already, and so is not made again at any target."""


class StaleConnection(GatewayError):
    """The error for a reused connection that closed before any reply. The provider may still have acted."""

    def __init__(self) -> None:
        super().__init__(502, msg("reused_connection_closed"), code="upstream_unreachable")


def bad_field(field: str, why: str) -> GatewayError:
    return GatewayError(400, field + ": " + why, field=field)


def bad_reply(why: str) -> GatewayError:
    return GatewayError(502, why, code="bad_upstream_reply")


def malformed_output(why: str) -> GatewayError:
    """The error for something unreadable that the model wrote, which says nothing about the provider's health."""
    return GatewayError(502, why, code=MALFORMED_OUTPUT)
