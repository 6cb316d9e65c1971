"""The two forms of batch API, OpenAI's and Anthropic's: their paths, their limits and how they describe a batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from gateway.batches.values import Batch, FormName
from gateway.dialects.decoder import count
from gateway.neutral.parts import Json
from gateway.text import msg


class BatchProgress(NamedTuple):
    """How far a batch has come, in terms that both forms share."""

    #: The provider's own word.
    status: str
    ended: bool
    succeeded: int
    failed: int
    #: Why the batch as a whole did not run to its end, if it did not.
    error: str | None = None
    cancelled: bool = False


@dataclass(frozen=True)
class Form:
    """One form of batch API."""

    name: FormName
    title: str
    #: The path of its batches under a provider's base URL.
    path: str
    #: What its errors call one of a batch's requests.
    entry: str
    max_requests: int
    max_bytes: int
    #: Reads the provider's description of a batch.
    progress: Callable[[Json], BatchProgress]
    #: Finds the model's reply in one line of the results. None if that request failed, and so is not billed.
    reply_in: Callable[[Json], object]
    #: The fields of a description that name files of results. The first has the replies.
    result_files: tuple[str, ...] = ()


def _openai_progress(description: Json) -> BatchProgress:
    status, error = str(description.get("status")), None
    if status == "expired":
        error = msg("batch_expired")
    elif status == "failed":
        error = (msg("batch_failed") + " " + _first_error(description.get("errors"))).strip()
    succeeded, failed = (count(description, "request_counts", name) for name in ("completed", "failed"))
    ended = status in ("completed", "failed", "expired", "cancelled")
    return BatchProgress(status, ended, succeeded, failed, error, status == "cancelled")


def _first_error(errors: object) -> str:
    match errors:
        case {"data": [{"message": str(message)}, *_]}:
            return message
        case _:
            return ""


def _openai_reply(line: Json) -> object:
    match line.get("response"):
        case {"status_code": int(status)} if not 200 <= status < 300:
            return None
        case {"body": body}:
            return body
        case _:
            return None


def _anthropic_progress(description: Json) -> BatchProgress:
    status = str(description.get("processing_status"))
    succeeded, errored, cancelled, expired = (
        count(description, "request_counts", name) for name in ("succeeded", "errored", "canceled", "expired")
    )
    error = msg("batch_expired") if expired else None
    return BatchProgress(status, status == "ended", succeeded, errored + cancelled + expired, error, bool(cancelled))


def _anthropic_reply(line: Json) -> object:
    match line.get("result"):
        case {"type": "succeeded", "message": message}:
            return message
        case _:
            return None


OPENAI = Form(
    name="openai",
    title="OpenAI's",
    path="/batches",
    entry="Line",
    max_requests=50_000,
    max_bytes=200 << 20,
    progress=_openai_progress,
    reply_in=_openai_reply,
    result_files=("output_file_id", "error_file_id"),
)
ANTHROPIC = Form(
    name="anthropic",
    title="Anthropic's",
    path="/messages/batches",
    entry="Request",
    max_requests=100_000,
    max_bytes=256 << 20,
    progress=_anthropic_progress,
    reply_in=_anthropic_reply,
)
FORMS = {form.name: form for form in (OPENAI, ANTHROPIC)}


def progress_of(batch: Batch) -> BatchProgress:
    """How far a batch had come when its provider was last asked."""
    return FORMS[batch.form].progress(batch.description)


def replies_file(batch: Batch) -> str | None:
    """The id of the file that holds a batch's replies, if its form has such files and its provider has named one."""
    fields = FORMS[batch.form].result_files
    return found if fields and isinstance(found := batch.description.get(fields[0]), str) and found else None
