"""Turns what a client sends into a checked batch: a JSONL file for OpenAI's form, or a body for Anthropic's."""

import time
from typing import TYPE_CHECKING

import msgspec

from gateway.access.caller import forbidden
from gateway.batches.forms import ANTHROPIC, OPENAI, Form
from gateway.batches.methods import METHODS, method_at
from gateway.batches.provider_api import explain_missing_api
from gateway.batches.reading import array_entries, file_lines
from gateway.batches.routing import check_still_allowed
from gateway.batches.values import Batch, Contents
from gateway.dialects.body_tags import remove_tag_fields, tags_in_body
from gateway.dialects.wire import encode
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError, bad_field
from gateway.neutral.parts import Json
from gateway.relay import uploads
from gateway.relay.context import RelayContext
from gateway.relay.operations.post import router_fields
from gateway.relay.resources import Resource
from gateway.resources import files
from gateway.resources.placement import places_at
from gateway.resources.provider_calls import ProviderCalls
from gateway.usage.record import storable

if TYPE_CHECKING:
    from gateway.batches.checking import CheckedBatch

#: The name of a checked file's `Contents` among its resource's details.
_CONTENTS = "batch"
#: The name of the detail that says whether a provider's own `body` was written into its lines.
_HAS_SETTINGS = "holds_provider_body"
#: OpenAI's own fields. With others, a provider may take another model or input, or put the results out of reach.
_CREATION_FIELDS = ("input_file_id", "endpoint", "completion_window", "metadata", "output_expires_after")


def upload_input(
    context: RelayContext, calls: ProviderCalls, form: uploads.MultipartForm, spool: uploads.Spool
) -> tuple[Resource, Contents]:
    """Checks and routes the lines of a form's file, and stores the outcome at the provider that they lead to."""
    from gateway.batches.checking import BatchChecker  # only once a batch is made

    given, owner = form.file("file"), context.source.caller.id
    assert given is not None
    with context.cancel_scope:
        lines = file_lines(given, context.settings.server.max_body_bytes)
        checked = BatchChecker(OPENAI, context, calls.headers).write(lines, spool)
    sent = checked.file._replace(filename=given.filename, content_type=given.content_type)
    places = [
        place._replace(dialect=checked.contents.dialect)
        for place in places_at(calls, owner, checked.provider, "openai")
        if place.key in checked.keys
    ]
    is_conversation = METHODS[checked.contents.method].is_conversation
    written = checked.provider.body if is_conversation else router_fields(checked.provider)
    details = {_CONTENTS: msgspec.to_builtins(checked.contents), _HAS_SETTINGS: bool(written)}
    try:
        return files.upload(calls, owner, "openai", form._replace(files=[sent]), places, details), checked.contents
    except GatewayError as error:
        raise explain_missing_api(error, checked.provider.name, OPENAI.title) from None


def check_downloadable(file: Resource) -> None:
    """Raises a 403 for a file whose lines hold its provider's `body` setting, which may have secrets in it."""
    if file.details.get(_HAS_SETTINGS):
        why = "This file can't be downloaded, since the gateway added settings of its provider to each line."
        raise forbidden(why, "file_not_downloadable")


def batch_of_file(context: RelayContext, calls: ProviderCalls, body: Json) -> tuple[Batch, bytes]:
    """Returns the batch that a request in OpenAI's form asks for, and the body that makes it at the provider."""
    if other := [name for name, value in body.items() if name not in _CREATION_FIELDS and value is not None]:
        why = f"the gateway can't check this field. A batch takes only {', '.join(_CREATION_FIELDS)}."
        raise bad_field(storable(other[0], 100), why)
    context.add_tags(tags_in_body(body, named := Degradations(), context.known_keys))
    remove_tag_fields(body)
    caller, method = context.source.caller, method_at(body["endpoint"], "endpoint")
    file = files.find(calls, caller, "openai", body["input_file_id"])
    if _CONTENTS not in file.details:
        raise bad_field("input_file_id", 'must be a file that was uploaded with the purpose "batch".')
    contents = msgspec.convert(file.details[_CONTENTS], Contents)
    if method.path != contents.method:
        raise bad_field("endpoint", f"must be {contents.method}, which the file's lines call.")
    calls.holder(file)
    check_still_allowed(caller, contents, context.settings)
    contents.provider_key, contents.degradations = file.provider_key, [*contents.degradations, *named]
    batch = _new_batch(OPENAI, context, contents, dict(calls.headers))
    batch.input_file = file.id
    return batch, encode({name: body[name] for name in _CREATION_FIELDS if name in body} | {"endpoint": method.path})


def batch_of_messages(
    context: RelayContext, calls: ProviderCalls, body: uploads.UploadedFile, spool: uploads.Spool
) -> tuple[Batch, "CheckedBatch"]:
    """Checks and routes the requests of a body in Anthropic's form, and returns their batch with what is to be sent."""
    from gateway.batches.checking import BatchChecker

    with context.cancel_scope:
        entries = array_entries(body, context.settings.server.max_body_bytes)
        checked = BatchChecker(ANTHROPIC, context, calls.headers).write(entries, spool)
    return _new_batch(ANTHROPIC, context, checked.contents, checked.headers), checked


def _new_batch(form: Form, context: RelayContext, contents: Contents, headers: dict[str, str]) -> Batch:
    source = context.source
    client = storable(source.client)
    return Batch(source.id, form.name, source.caller, client, time.time(), contents, contents.most_cost, headers)
