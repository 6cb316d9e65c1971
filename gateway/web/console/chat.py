"""The chat page, which shows the reader's own topics. Its script makes all changes through the topics API."""

from contextlib import suppress

from flask import Blueprint, Response, jsonify, request

from gateway.admin.served_models import ModelDirectory
from gateway.dialects.media import USUAL_IMAGES
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.routing.models import model_names
from gateway.store.errors import StoreError
from gateway.tools.mcp.access import servers_for
from gateway.topics.attachments import AttachmentReader
from gateway.topics.operations import Topics
from gateway.web.api.operation import caller
from gateway.web.api.topic_schemas import MAX_ATTACHMENTS
from gateway.web.console import figures
from gateway.web.console.base import render, takes_files
from gateway.web.console.chat_branches import rounds_of
from gateway.web.console.logs import indented
from gateway.web.console.messages import worded
from gateway.web.context import app_services, http_context
from gateway.web.views import requires

blueprint = Blueprint("chat", __name__, url_prefix="/chat")

LISTED, MOST_LISTED = 50, 2000
MAX_FILE_BYTES = 20 << 20


@blueprint.get("")
@blueprint.get("/<topic_id>")
@requires("relay")
def page(topic_id: str | None = None) -> Response:
    topic, settings = _topics().read(topic_id) if topic_id else None, http_context().settings
    limit = min(max(request.args.get("topics", LISTED, int), 1), MOST_LISTED)
    topics, total = _topics().page(0, limit)
    directory = ModelDirectory(settings, caller())
    names = [name for name in model_names(settings, "") if not caller().models or directory.find(name)]
    usual = topics[0]["models"] if topics else ["default"] if "default" in names else names[:1]
    return render(
        "chat",
        topic=topic,
        rounds=rounds_of(topic) if topic else [],
        topics=topics,
        more=limit + LISTED if limit < min(total, MOST_LISTED) else None,
        names=names,
        models=topic["models"] if topic else usual,
        servers=list(servers_for(caller(), settings)),
        bases=_knowledge_bases(),
        can_search=settings.search is not None,
        limits=_attachment_limits(),
        **_template_helpers(),
    )


@blueprint.get("/<topic_id>/answers")
@requires("relay")
def answers(topic_id: str) -> Response:
    """Renders only the answers named by `id`, so that a new word does not render the whole topic again."""
    wanted = request.args.getlist("id")[: http_context().settings.topics.models]
    found = [_topics().read_message(topic_id, one, files=False) for one in wanted]
    return render("chat/answers", answers=found, topic={"id": topic_id}, **_template_helpers())


@blueprint.post("/attachments")
@requires("relay")
@takes_files
def check_attachment() -> Response:
    """Says whether a file can be attached, so that a bad one is named before the message is sent. It keeps nothing."""
    file = request.files["file"]
    try:
        found, warning = AttachmentReader(app_services().knowledge).check(file.filename or "", file.read())
    except GatewayError as error:
        return jsonify(problem=worded(error.message))
    return jsonify(media_type=found, warning=warning and worded(warning))


def _template_helpers() -> Json:
    from gateway.knowledge.places import describe_place, heading_of
    from gateway.web.console import markdown  # most workers never show a chat, and its parser is slow to load

    helpers = {"show": figures, "markdown": markdown, "indented": indented, "describe_place": describe_place}
    return helpers | {"heading_of": heading_of, "image_types": USUAL_IMAGES}


def _knowledge_bases() -> dict[str, str]:
    """Returns the name of each base that the reader may search, by id. An index that is down takes no chat away."""
    if caller().role == "admin" or caller().knowledge_bases:
        with suppress(GatewayError, StoreError):
            return {base.id: base.name for base in app_services().knowledge().bases(caller())}
    return {}


def _attachment_limits() -> Json:
    """Returns what one message may carry. Its files travel in base64, in one body with its text."""
    together = http_context().settings.server.max_body_bytes * 5 // 8
    return {"count": MAX_ATTACHMENTS, "each": min(MAX_FILE_BYTES, together), "together": together}


def _topics() -> Topics:
    return Topics(app_services().topics, caller())
