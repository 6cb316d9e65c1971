"""The paths of knowledge bases, in Cherry Studio's form.

Each view imports its operation when it runs, so a worker loads the `knowledge` extra's code only once it is used.
"""

from typing import TYPE_CHECKING, Any

from flask import Blueprint, Response, request
from marshmallow import EXCLUDE, Schema, ValidationError, fields, validate, validates_schema

from gateway.admin.errors import AdminError
from gateway.admin.remote_edit_policy import RemoteEditPolicy
from gateway.dialects.wire import decode_body
from gateway.installation import Installation
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Json
from gateway.neutral.target import MAX_MODEL_LENGTH
from gateway.settings.knowledge import CHUNK_SIZES
from gateway.settings.review import DryRun, Unconfirmed
from gateway.store.errors import StoreError
from gateway.web.api import reviewing
from gateway.web.api.envelope import error_body
from gateway.web.api.operation import Query, about, as_gateway_error, load, review_edit
from gateway.web.api.topic_schemas import Line
from gateway.web.api.wording import worded_for_api
from gateway.web.body import read_body
from gateway.web.context import app_services, endpoint_caller, http_context
from gateway.web.views import any_caller, json_response, requires, takes

if TYPE_CHECKING:
    from gateway.knowledge.service import KnowledgeService

blueprint = Blueprint("knowledge", __name__, url_prefix="/v1/knowledge-bases")


class BasePage(Query):
    """The query for a page of knowledge bases."""

    limit = fields.Integer(load_default=20, validate=validate.Range(1, 100))
    offset = fields.Integer(load_default=0, validate=validate.Range(0, 10**9))


class DocumentPage(BasePage):
    """The query for a page of documents."""

    limit = fields.Integer(load_default=100, validate=validate.Range(1, 1000))


class NewBase(Schema):
    """The body that creates a knowledge base."""

    name = fields.String(required=True)
    embedding_model_id = Line(MAX_MODEL_LENGTH, allow_none=True, metadata=about("Null is for full text only."))
    dimensions = fields.Integer(strict=True, allow_none=True, validate=validate.Range(1, 8192))
    chunk_size = fields.Integer(strict=True, validate=validate.Range(*CHUNK_SIZES))


class KnowledgeSearch(Schema):
    """The body of a search."""

    class Meta:
        unknown = EXCLUDE

    query = fields.String(required=True, metadata=about("Up to 1,000 characters. Nothing in it is syntax."))
    knowledge_base_ids = fields.List(
        fields.String(), allow_none=True, validate=validate.Length(max=100), metadata=about("Ids or names; else all.")
    )
    document_count = fields.Integer(strict=True, validate=validate.Range(1, 20), metadata=about("5 by default."))
    top_k = fields.Integer(strict=True, validate=validate.Range(1, 50), metadata=about("In place of document_count."))
    mode = fields.String(load_default="hybrid", validate=validate.OneOf(("hybrid", "vector", "bm25")))


class Upload(Schema):
    """One document to add, as text or as a file."""

    title = Line(500, required=True, metadata=about("Its ending gives the format. It names the document in its base."))
    content = fields.String(metadata=about("The text."))
    data = fields.String(metadata=about("The file, in base64."))
    encoding = Line(
        40,
        allow_none=True,
        metadata=about("The encoding of a text file in `data`, such as cp1252. Detected if left out."),
    )
    group_id = Line(200, allow_none=True)

    @validates_schema
    def check_one_form(self, given: Json, **_: Any) -> None:
        if ("content" in given) == ("data" in given):
            raise ValidationError("needs either content or data.")


class Uploads(Schema):
    """The body that adds documents."""

    documents = fields.List(fields.Nested(Upload), required=True, validate=validate.Length(1, 100))


class BaseDeletion(reviewing.ReviewQuery):
    """The query that deletes a knowledge base."""

    guard_documents = fields.Boolean(load_default=False, metadata=about("True needs `confirm` if it holds documents."))


class ChosenDocuments(Schema):
    """The body that removes several documents."""

    documents = fields.List(
        fields.String(), required=True, validate=validate.Length(1, 100_000), metadata=about("Ids or sources.")
    )


@blueprint.get("")
@any_caller
@takes(query=BasePage)
def list_bases() -> Response:
    """List the knowledge bases that this key may reach."""
    from gateway.admin.knowledge import list_bases

    return json_response(list_bases(*_acting(), **load(BasePage, request.args)))


@blueprint.post("")
@requires("administer")
@takes(NewBase)
def create_base() -> Response:
    """Create a knowledge base."""
    from gateway.admin.knowledge import create_base

    reviewing.refuse_dry_run()
    given = _body(NewBase)
    if "embedding_model_id" in given:
        given["model"] = given.pop("embedding_model_id") or "none"
    return json_response(create_base(*_acting(), **given), 201)


@blueprint.post("/search")
@any_caller
@takes(KnowledgeSearch)
def search() -> Response:
    """Search knowledge bases by full text and by meaning."""
    from gateway.admin.knowledge import search_bases

    given = _body(KnowledgeSearch)
    names, count = given.get("knowledge_base_ids") or (), given.get("top_k") or given.get("document_count", 5)
    return json_response(search_bases(*_acting(), given["query"], names, count, given["mode"], http_context().endpoint))


@blueprint.get("/<base>")
@any_caller
def read_base(base: str) -> Response:
    """Read one knowledge base, by its id or name."""
    from gateway.admin.knowledge import get_base

    return json_response(get_base(*_acting(), base))


@blueprint.delete("/<base>")
@requires("administer")
@takes(query=BaseDeletion)
def delete_base(base: str) -> Response:
    """Delete a knowledge base with all that it holds."""
    from gateway.admin.knowledge import delete_base

    guard = load(BaseDeletion, request.args)["guard_documents"]
    return json_response(delete_base(*_editing(), base, guard) | reviewing.reviewed_changes())


@blueprint.get("/<base>/documents")
@any_caller
@takes(query=DocumentPage)
def list_documents(base: str) -> Response:
    """List a base's documents."""
    from gateway.admin.knowledge_documents import list_documents

    return json_response(list_documents(*_acting(), base, **load(DocumentPage, request.args)))


@blueprint.post("/<base>/documents")
@requires("administer")
@takes(Uploads, query=reviewing.ReviewQuery)
def add_documents(base: str) -> Response:
    """Upload documents. Full-text search finds them at once, and vectors follow. Replacing one needs `confirm`."""
    from gateway.admin.knowledge_documents import add_uploads

    return json_response(add_uploads(*_editing(), base, _body(Uploads)["documents"]), 202)


@blueprint.delete("/<base>/documents/<document>")
@requires("administer")
@takes(query=reviewing.ReviewQuery)
def remove_document(base: str, document: str) -> Response:
    """Remove a document from a base."""
    from gateway.admin.knowledge_documents import remove_documents

    return json_response(remove_documents(*_editing(), base, [document]))


@blueprint.post("/<base>/documents/remove")
@requires("administer")
@takes(ChosenDocuments, query=reviewing.ReviewQuery)
def remove_several_documents(base: str) -> Response:
    """Remove several documents from a base, or none if one is unknown."""
    from gateway.admin.knowledge_documents import remove_documents

    removed = remove_documents(*_editing(), base, _body(ChosenDocuments)["documents"])
    return json_response(removed | reviewing.reviewed_changes())


@blueprint.post("/<base>/retry")
@requires("administer")
def retry_base(base: str) -> Response:
    """Embed the chunks that a failure or a restart left without vectors."""
    from gateway.admin.knowledge_documents import retry_embedding

    reviewing.refuse_dry_run()
    return json_response(retry_embedding(*_acting(), base), 202)


@blueprint.post("/<base>/documents/<document>/reindex")
@requires("administer")
def reindex_document(base: str, document: str) -> Response:
    """Retry the base's unfinished embedding, by Cherry Studio's path."""
    from gateway.admin.knowledge_documents import resume_embedding

    reviewing.refuse_dry_run()
    return json_response(resume_embedding(*_acting(), base, document), 202)


@blueprint.errorhandler(GatewayError)
@blueprint.errorhandler(AdminError)
@blueprint.errorhandler(StoreError)
def render_refusal(fault: GatewayError | AdminError | StoreError) -> Response:
    """Answers with an error. Invalid input gets a 422, as Cherry Studio's clients expect."""
    error = fault if isinstance(fault, GatewayError) else as_gateway_error(fault)
    error.message = worded_for_api(error.message)
    return json_response(error_body(error), 422 if error.status == 400 else error.status, error.headers)


@blueprint.errorhandler(Unconfirmed)
def render_question(question: Unconfirmed) -> Response:
    """Answers an edit that needs a confirmation with a 409 that lists its changes."""
    return render_refusal(reviewing.ConfirmationRequired(question))


@blueprint.errorhandler(DryRun)
def render_preview(stopped: DryRun) -> Response:
    """Answers a dry run with what it would change."""
    return json_response(reviewing.preview(stopped.changes))


def _editing() -> tuple[Installation, "KnowledgeService"]:
    review_edit()
    installation, service = _acting()
    installation.settings.review = reviewing.current_review()
    return installation, service


def _acting() -> tuple[Installation, "KnowledgeService"]:
    return Installation(app_services().home, endpoint_caller(), RemoteEditPolicy()), app_services().knowledge()


def _body(schema: type[Schema]) -> Json:
    return load(schema, decode_body(read_body(http_context())))
