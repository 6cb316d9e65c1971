"""Reads the results of a batch that has ended: what they cost, and which ids they give to its key."""

from base64 import b64decode, b64encode
from collections.abc import Callable
from contextlib import suppress

from gateway.batches.billing import BatchBill
from gateway.batches.forms import FORMS, progress_of, replies_file
from gateway.batches.methods import METHODS
from gateway.batches.provider_api import BatchApi
from gateway.batches.reading import taking_turns
from gateway.batches.values import Batch
from gateway.dialects.wire import decode_object
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.relay.provider_ids import Maker
from gateway.relay.resources import Resource, is_storable_id
from gateway.relay.services import Services
from gateway.resources import files
from gateway.resources.forms import described_by
from gateway.resources.provider_calls import ProviderCalls
from gateway.text import msg
from gateway.usage.record import Record, storable

#: How often results that are short or gone are asked for again before the batch is booked without them.
RETRIES = 2

_IDS_AT_ONCE = 200
#: The name of the detail in which a file of results has its batch's `sealed_secrets`.
_SECRETS = "sealed_secrets"


def read_results(batch: Batch, calls: ProviderCalls) -> Record:
    """Returns the record of a batch that has ended. Raises GatewayError if its results should be read again later."""
    form, progress, api = FORMS[batch.form], progress_of(batch), BatchApi(batch, calls)
    bill, is_last_try = BatchBill(batch, api.provider), batch.failures >= RETRIES
    if form.result_files and not replies_file(batch):
        if not progress.succeeded:
            return bill.record()
        return _without_results(bill, GatewayError(502, msg("batch_results_unnamed")), is_last_try)
    try:
        _charge_replies(batch, api, bill, calls.services)
    except GatewayError as error:
        if error.status not in (404, 410):
            raise
        return _without_results(bill, error, is_last_try) if progress.succeeded else bill.record()
    if bill.replies >= progress.succeeded:
        return bill.record()
    short = msg("batch_results_short", found=f"{bill.replies:,}", count=f"{progress.succeeded:,}")
    if not is_last_try:
        raise GatewayError(502, short)
    return bill.record(short)


def _without_results(bill: BatchBill, error: GatewayError, is_last_try: bool) -> Record:
    if not (is_last_try and bill.add_stated_total()):
        raise error
    return bill.record(msg("batch_results_gone"))


def _charge_replies(batch: Batch, api: BatchApi, bill: BatchBill, services: Services) -> None:
    form, contents, method = FORMS[batch.form], batch.contents, METHODS[batch.contents.method]
    made: dict[str, Maker] = {}
    granted = set(contents.granted_ids)
    for line in taking_turns(api.result_lines()):
        if not isinstance(reply := form.reply_in(decode_object(line.decode(errors="replace")) or {}), dict):
            continue
        bill.add(used := method.read_reply(reply))
        routed = bill.routed_for(used.model)
        maker = Maker(
            batch.maker.id, storable(routed.requested), contents.provider, routed.model, contents.provider_key
        )
        made |= {one: maker for one in used.created_ids if one not in granted}
        if len(made) >= _IDS_AT_ONCE:
            services.ownership.ids.add(made)
            made = {}
    if made:
        services.ownership.ids.add(made)


def download_restored(calls: ProviderCalls, file: Resource) -> files.Download:
    """Opens a file's content. If it holds a batch's results, they get back the secrets that the guard masked."""
    sealed = b64decode(file.details.get(_SECRETS, ""))
    return with_secrets(lambda: files.download(calls, file), sealed, file.owner, calls.services)


def with_secrets(
    download: Callable[[], files.Download], sealed: bytes, owner: str, services: Services
) -> files.Download:
    """Opens a batch's results, so that each line has the secrets of its own request."""
    if not sealed:
        return download()
    from gateway.batches.guarding import result_restorer  # only for a batch that held secrets

    restore, opened = result_restorer(sealed, owner, services), download()
    opened.edit_lines(restore)
    return opened


def register_result_files(batch: Batch, description: Json, calls: ProviderCalls) -> None:
    """Gives the batch's key the files that a new description of it names, before the key can learn their ids."""
    contents = batch.contents
    for field in FORMS[batch.form].result_files:
        if (file_id := description.get(field)) != batch.description.get(field) and is_storable_id(file_id):
            resource = Resource(
                id=str(file_id),
                owner=batch.maker.id,
                kind="file",
                form=batch.form,
                provider=contents.provider,
                provider_key=contents.provider_key,
                dialect=contents.dialect,
                details={_SECRETS: b64encode(contents.sealed_secrets).decode()} if contents.sealed_secrets else {},
            )
            name = f"{description['id']}_{field.removesuffix('_file_id')}.jsonl"
            known = {"id": file_id, "object": "file", "purpose": "batch_output", "filename": name}
            resource = described_by(resource, known | {"created_at": int(resource.created_at), "bytes": 0})
            with suppress(GatewayError):  # only its size and its expiry are then unknown
                resource = files.refresh(calls, resource)
            calls.registry.save(resource)
