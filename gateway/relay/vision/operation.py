"""The operation that runs another one with a request whose files are text, as far as each target needs that."""

import dataclasses
from typing import TYPE_CHECKING

from msgspec.structs import replace

from gateway.dialects.media import fit_media, from_base64
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError, Unconvertible, Unrepeatable, Withheld
from gateway.neutral.parts import Media, Text
from gateway.neutral.target import Target
from gateway.relay.body import Body
from gateway.relay.context import RelayContext, route_input_of
from gateway.relay.operations.base import Operation
from gateway.relay.operations.usage_estimate import KEPT_BYTES
from gateway.relay.request import RelayRequest
from gateway.relay.stream import ReplyHead, StreamBatch
from gateway.relay.translate import refuse_if_strict
from gateway.relay.vision.describer import Describer, vision_defaults
from gateway.relay.vision.refusals import refused_traits
from gateway.relay.vision.wording import FileText
from gateway.routing.candidates import Candidate

if TYPE_CHECKING:
    from gateway.relay.vision.file_texts import FileTextMaker

_TRAITS_BY_KIND = {"image": "vision", "document": "documents"}
_PDF = "application/pdf"


class FilesAsText(Operation):
    """Runs the request's operation at each target, with text in place of the images and PDFs that it can't take.

    A target of which that is unknown gets the files. If it refuses them, it is treated as one that lacks the trait.
    """

    is_conversation = True

    def __init__(self, request: RelayRequest, context: RelayContext) -> None:
        super().__init__(request, context)
        self._route_input = context.route_input
        self._maker: FileTextMaker | None = None
        self._tried: list[str] = []
        #: The inner operation of the latest call, and what that call raised.
        self._running: Operation | None = None
        self._error: GatewayError | None = None

    def call(self, candidate: Candidate) -> ReplyHead:
        target, owner, refusals = candidate.target, self.request.caller.id, self.context.services.refused_files
        self._tried.append(target.name)
        known = refusals.lacking(owner, target)
        refused = known and [trait for trait in known if self._is_in_doubt(trait, target)]
        is_news = False
        while True:
            if refused and self._has_able_alternative(refused):
                raise Unconvertible("model", f"{target.name} refused the request's images or documents.")
            try:
                head = self._call(_without(refused, candidate))
            except GatewayError as error:
                self._error = error
                traits = [] if isinstance(error, (Unrepeatable, Withheld)) else refused_traits(error)
                if not (new := [one for one in traits if one not in refused and self._is_in_doubt(one, target)]):
                    raise
                refused, is_news = [*refused, new[0]], True
            else:
                if is_news:
                    refusals.remember(owner, target, sorted({*known, *refused}))
                del self._route_input, self._maker  # they hold parts of the body
                return head

    def read(self, wait: float) -> StreamBatch:
        assert self._running is not None
        return self._running.read(wait)

    def close(self, error: GatewayError | None) -> None:
        running, self._running = self._running, None
        if running:
            running.close(error)

    def _is_in_doubt(self, trait: str, target: Target) -> bool:
        return getattr(target.traits, trait) is None and self._route_input.needs(trait)

    def _has_able_alternative(self, traits: list[str]) -> bool:
        others = (target for target in self.context.plan.targets if target.name not in self._tried)
        return any(all(getattr(target.traits, trait) for trait in traits) for target in others)

    def _call(self, candidate: Candidate) -> ReplyHead:
        traits, needs = candidate.target.traits, self._route_input.needs
        # A provider may ignore a PDF in silence, and a model that can't see takes none unless it is known to.
        lacks_documents = traits.documents is False or (traits.documents is None and traits.vision is False)
        kinds = ["document"] if lacks_documents and needs("documents") else []
        if traits.vision is False and vision_defaults(self.context) and needs("vision"):
            kinds.append("image")
        if not kinds:
            if self._running is None or self._running.request is not self.request:
                self.close(self._error)
                self.context.route_input = self._route_input
                self._running = self.request.operation(self.request, self.context)
            return self._running.call(candidate)
        self.close(self._error)
        request, texts = self._with_texts(kinds, candidate.target)
        self.context.route_input = route_input_of(request, self.context)
        self._running = request.operation(request, self.context)
        head = self._running.call(candidate)
        self.request.body.release(keep_bytes=not self.request.stream or self.request.body.size <= KEPT_BYTES)
        degradations = self.context.root.recorder.degradations
        for text in texts:
            for trait in text.supplied:
                degradations.supply(trait)
            for name in text.dropped:
                degradations.drop(name)
        return head

    def _with_texts(self, kinds: list[str], target: Target) -> tuple[RelayRequest, list[FileText]]:
        """A copy of the request, and the texts in it. A file that gets none is left to the translation's notice."""
        from gateway.dialects.file_slots import FileSlot, file_slots  # only once a file must become text
        from gateway.relay.vision.file_texts import FileTextMaker

        body, slots, wanted = self.request.body.take(), list[FileSlot](), Degradations()
        for slot in file_slots(body, self.request.dialect.name):
            if (kind := slot.media.kind) not in kinds:
                continue
            if kind == "image" or _is_pdf(slot.media):
                slots.append(slot)
                wanted.supply(_TRAITS_BY_KIND[kind])
            elif text := _plain_text(slot.media, target):
                slot.replace(text)
        refuse_if_strict(self.context.settings.providers[target.provider], wanted)
        if self._maker is None:
            is_free = self.request.operation.is_free
            defaults = None if is_free else vision_defaults(self.context)
            describer = Describer(self.context, defaults) if defaults else None
            conversation = self.context.recorder.record.conversation or self._route_input.conversation
            self._maker = FileTextMaker(self.context, describer, conversation, is_free)
        texts = self._maker.texts(slots, target.traits.context_window)
        placed = []
        for slot, made in zip(slots, texts, strict=True):
            if made:
                slot.replace(made.text)
                placed.append(made._replace(dropped=(*made.dropped, "document.citations")) if slot.is_citable else made)
        return dataclasses.replace(self.request, body=Body.of(body)), placed


def _without(traits: list[str], candidate: Candidate) -> Candidate:
    if not traits:
        return candidate
    lesser = replace(candidate.target.traits, **dict.fromkeys(traits, False))
    return replace(candidate, target=replace(candidate.target, traits=lesser))


def _is_pdf(media: Media) -> bool:
    return bool(media.data) and _PDF in (media.media_type, from_base64(media.data or "", None, None).media_type)


def _plain_text(media: Media, target: Target) -> str:
    """The content of a text file, which pass-through would otherwise leave out. It is empty for any other file."""
    fitted = fit_media(media, (), (), target.traits, lost := Degradations())
    return fitted.text if isinstance(fitted, Text) and not lost else ""
