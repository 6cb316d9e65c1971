"""Writes the manual's table of the official SDKs' methods, from their source and from the gateway's paths.

Run it as `.venv/bin/python -m scripts.sdk_methods`.
"""

import ast
import inspect
import re
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import anthropic
import openai
from flask import Flask
from google import genai

from gateway.web.full_app import BLUEPRINTS

PAGE = Path(__file__).parents[1] / "docs" / "reference" / "sdk-methods.md"
MARK = "<!-- Written by scripts/sdk_methods.py from here on. -->\n"

#: A request's method and path.
Call = tuple[str, str]

_VERBS = {"_get": "GET", "_get_api_list": "GET", "_post": "POST", "_put": "PUT", "_patch": "PATCH", "_delete": "DELETE"}
_NO_RESOURCES = ("with_raw_response", "with_streaming_response", "aio")
_SOCKET = "UPGRADE"
#: The methods that send their requests from another class, by a pattern for their names.
_INDIRECT = {
    r".*\.connect": f"{_SOCKET} /v1/realtime",
    r"beta\.messages\.(thread|tool_runner)": "POST /v1/messages",
    r".*messages\.batches\.results": "GET /v1/messages/batches/ID/results",
    r"(beta\.)?chat\.completions\.(parse|stream)": "POST /v1/chat/completions",
    r"responses\.(parse|stream)": "POST /v1/responses",
    r"files\.wait_for_processing": "GET /v1/files/ID",
    r"uploads\.upload_file_chunked": "POST /v1/uploads",
    r"vector_stores\..*(poll|upload)": "POST /v1/vector_stores/ID/files",
    r"videos\.poll": "GET /v1/videos/ID",
    r"beta\.threads\..*(poll|stream)": "POST /v1/threads/ID/runs",
    r"beta\.agents\..*(files\.\w+|for_result|stream)": "POST /v1/agents/ID",
    r".*webhooks\.(unwrap|verify_signature|parse_unverified)": "GET /v1/webhooks",
    r"beta\.(sessions|environments)\..*(runner|worker|poller)": "GET /v1/sessions/ID",
}
#: Google's SDK builds its paths at run time.
_GOOGLE = {
    r"models\.generate_content|chats\.create": "POST /v1beta/models/ID:generateContent",
    r"models\.generate_content_stream": "POST /v1beta/models/ID:streamGenerateContent",
    r"models\.count_tokens": "POST /v1beta/models/ID:countTokens",
    r"models\.compute_tokens": "POST /v1beta/models/ID:computeTokens",
    r"models\.embed_content": "POST /v1beta/models/ID:batchEmbedContents",
    r"models\.generate_videos": "POST /v1beta/models/ID:predictLongRunning",
    r"models\.\w+_images?": "POST /v1beta/models/ID:predict",
    r"batches\..*": "POST /v1beta/models/ID:batchGenerateContent",
    r"files\.upload": "POST /upload/v1beta/files",
    r"files\.download": "GET /v1beta/files/ID:download",
    r"files\.register_files": "POST /v1beta/files:register",
}
_GOOGLE_PATHS = {"caches": "cachedContents", "file_search_stores": "fileSearchStores", "tunings": "tunedModels"}
_GOOGLE_VERBS = {"list": "GET", "create": "POST", "get": "GET /ID", "delete": "DELETE /ID", "update": "PATCH /ID"}


def sdk_calls() -> dict[str, dict[str, list[Call]]]:
    """For each SDK, the requests that each of its client's methods sends."""
    with warnings.catch_warnings(action="ignore"):
        return {
            "openai": _stainless_calls(openai.OpenAI(api_key="none"), "/v1"),
            "anthropic": _stainless_calls(anthropic.Anthropic(api_key="none"), ""),
            "google-genai": {name: [_google_call(name)] for name, *_ in _methods(genai.Client(api_key="none"))},
        }


def page(calls: dict[str, dict[str, list[Call]]], is_served: Callable[[Call], bool]) -> str:
    """The page, with its introduction as it stands and its tables anew."""
    text = PAGE.read_text().partition(MARK)[0] + MARK
    for sdk, methods in calls.items():
        rows: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for name, sent in methods.items():
            resource, _, method = name.rpartition(".")
            rows[resource][not all(map(is_served, sent))].append(method)
        text += f"\n## `{sdk}`\n\n| Resource | Served | Not served |\n|---|---|---|\n"
        for resource, (served, others) in sorted(rows.items(), key=lambda row: not row[1][0]):
            text += f"| `{resource}` | {', '.join(served)} | {', '.join(others)} |\n"
    return text


def served_by_views() -> Callable[[Call], bool]:
    """Tells whether the application has a view for a request."""
    app = Flask(__name__)
    for blueprint in BLUEPRINTS:
        app.register_blueprint(blueprint)
    urls = app.url_map.bind("localhost")
    return lambda call: call[0] != _SOCKET and urls.test(call[1], call[0])


def _methods(holder: object, path: tuple[str, ...] = ()) -> Iterator[tuple[str, object, Any]]:
    """Each method of a client's resources: its dotted name, its resource and its function."""
    for name in sorted(dir(type(holder))):
        member = inspect.getattr_static(type(holder), name)
        if name.startswith("_") or name in _NO_RESOURCES:
            continue
        if isinstance(member, property | cached_property):
            inner = getattr(holder, name)
            if re.match(r"\w+\.resources|google\.genai\.", type(inner).__module__) and len(path) < 8:
                yield from _methods(inner, (*path, name))
        elif path and callable(member) and name != "do_request":
            yield ".".join((*path, name)), holder, member


def _stainless_calls(client: object, base: str) -> dict[str, list[Call]]:
    return {name: _listed(name, _INDIRECT) or _sent(*found, base) for name, *found in _methods(client)}


def _sent(resource: object, function: Any, base: str) -> list[Call]:
    """The requests in a method's source, and in those of the other methods that it uses."""
    calls: list[Call] = []
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(function)))):
        is_call = isinstance(node, ast.Call) and node.args
        if is_call and (used := next((one for one in (node.func, node.args[0]) if _on_self(one) in _VERBS), None)):
            texts = (one.value for one in ast.walk(node) if isinstance(one, ast.Constant))
            paths = [text for text in texts if isinstance(text, str) and text.startswith("/")]
            named = (one.value.value.upper() for one in node.keywords if one.arg == "method")
            verb = next(named, _VERBS[_on_self(used)])
            calls += [(verb, base + re.sub(r"\{\w+}", "ID", path).partition("?")[0]) for path in paths[:1]]
        elif (other := _on_self(node)) and other != function.__name__ and not other.startswith("_"):
            member = inspect.getattr_static(type(resource), other, None)
            calls += _sent(resource, member, base) if inspect.isfunction(member) else []
    return calls


def _on_self(node: ast.AST) -> str:
    is_own = isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id == "self"
    return node.attr if is_own else ""


def _listed(name: str, table: dict[str, str]) -> list[Call]:
    return [tuple(call.split()) for pattern, call in table.items() if re.fullmatch(pattern, name)]


def _google_call(name: str) -> Call:
    resource, method = name.partition(".")[0], name.rpartition(".")[2]
    verb, _, one = _GOOGLE_VERBS.get(method, "POST").partition(" ")
    return (_listed(name, _GOOGLE) or [(verb, f"/v1beta/{_GOOGLE_PATHS.get(resource, resource)}{one}")])[0]


if __name__ == "__main__":
    PAGE.write_text(page(sdk_calls(), served_by_views()))
