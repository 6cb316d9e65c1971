"""The forms in which open models write a tool call, as their chat templates define them.

The catalog's trait `call_markup` says which of them a model uses.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial

import regex

from gateway.dialects.repair.arguments import is_json, members_of
from gateway.dialects.repair.places import SchemaNode
from gateway.dialects.wire import decode_leniently, to_text

_MAX_NESTING = 32
_MAX_PARAMETERS = 2000

#: Reads what lies between a call's head and its end as JSON arguments. It gives None if that is not well formed.
BodyReader = Callable[[str, SchemaNode], str | None]


@dataclass(frozen=True)
class MarkupForm:
    """One way to write a call. The patterns are those of the `regex` package, which can match a text's beginning."""

    #: From the tag that opens a group of calls, if there is one, to the first sign of arguments. It captures `name`,
    #: and `id` if the model writes one. The body begins at the group `body`, or else after the match.
    head: str
    #: The tag that ends one call, and those that may follow it.
    end: str
    closing: str
    read_body: BodyReader
    #: A pattern for the first character of every head. It may look at the one before.
    first: str = "<"


_compiled = cache(regex.compile)
_GAP = r"\s{0,16}"
_NAME = r"(?P<name>[\w.:/-]{1,128})"


def _json_body(body: str, place: SchemaNode) -> str | None:
    return body.strip() or "{}"


def _hermes_body(body: str, place: SchemaNode) -> str | None:
    members = members_of(body) or {}
    given = [bytes(value).decode() for key, value in members.items() if key in ("arguments", "parameters")]
    if "name" not in members or len(members) != 1 + len(given) or len(given) > 1:
        return None
    return given[0] if given else "{}"


def _parameters(opening: str, closing: str, body: str, place: SchemaNode, own_lines: bool = False) -> str | None:
    """Reads a row of tagged values. Each is text, unless its tag captures `json`; the schema then gives it its type."""
    if body.lstrip().startswith("{"):
        return body.strip()
    opener, closer = _compiled(opening), _compiled(rf"{closing}\s*+\Z")
    tags = [tag for tag, _ in zip(opener.finditer(body), range(_MAX_PARAMETERS), strict=False)]
    if body[: tags[0].start() if tags else None].strip() or len(tags) == _MAX_PARAMETERS:
        return None
    members: dict[str, str] = {}
    for tag, end in zip(tags, [*[tag.start() for tag in tags[1:]], len(body)], strict=False):
        if tag["key"] in members or not (closed := closer.search(body, tag.end(), end)):
            return None
        value = body[tag.end() : closed.start()]
        if own_lines:
            value = value.removeprefix("\n").removesuffix("\n")
        members[tag["key"]] = value if tag.groupdict().get("json") and is_json(value) else to_text(value)
    return _object(members)


def _object(members: Mapping[str, str]) -> str:
    return "{" + ",".join([f"{to_text(key)}:{value}" for key, value in members.items()]) + "}"


_M3 = "]<]minimax[>["
_M3_PATTERN = regex.escape(_M3)


def _elements_body(body: str, place: SchemaNode) -> str | None:
    """Reads MiniMax M3's nested elements, in which an array is a row of `item`s."""
    first, *pieces = body.split(_M3)
    if first.strip() or len(pieces) > _MAX_PARAMETERS:
        return None
    stack: list[tuple[str, str, SchemaNode, list[tuple[str, str]]]] = [("", "", place, [])]
    for piece in pieces:
        if not (tag := _compiled(r"<(/?)([^<>]+)>").match(piece)) or len(stack) > _MAX_NESTING:
            return None
        name, text, here, children = stack[-1]
        if not tag[1]:
            inner = here.item() if tag[2] == "item" and "array" in here.kinds else here.member(tag[2])
            stack.append((tag[2], piece[tag.end() :], inner, []))
        elif name != tag[2] or piece[tag.end() :].strip() or (value := _element(text, here, children)) is None:
            return None
        else:
            stack.pop()
            stack[-1][3].append((name, value))
    members = stack[0][3]
    return _object(dict(members)) if len(stack) == 1 and len(dict(members)) == len(members) else None


def _element(text: str, place: SchemaNode, children: list[tuple[str, str]]) -> str | None:
    if not children and (text.strip() or "string" in place.kinds or place.kinds.isdisjoint(("array", "object"))):
        return to_text(text)
    if text.strip():
        return None
    if "array" in place.kinds and all(name == "item" for name, _ in children):
        return f"[{','.join([value for _, value in children])}]"
    return _object(dict(children)) if len(dict(children)) == len(children) else None


def hermes_name(body: str) -> str | None:
    """The name in a call that gives it after its arguments."""
    name = decode_leniently(bytes((members_of(body) or {}).get("name", b"null")))
    return name if isinstance(name, str) else None


# Servers and proxies pass DeepSeek's wide bar on in several shapes, and V4.1 puts a space after it.
_DSML = r" ?[｜|‖]{1,2} ?DSML ?[｜|‖]{1,2} ?"
_DSML_GROUP = rf"{_DSML}(?:tool_|function_)?calls>"


def _deepseek(words: str) -> str:
    return "<[｜|]" + words.replace(" ", "[▁_]") + "[｜|]>"


_HARMONY_CHANNEL = r"<\|channel\|>(?:commentary|analysis)"
_HARMONY_TO = r" ?to=(?P<name>functions\.[\w.-]{1,128})"
#: What is left of a head when the server skips special tokens.
_BARE_HARMONY = (
    rf"(?:(?:assistant)?(?:commentary|analysis){_HARMONY_TO}|assistant{_HARMONY_TO}(?:commentary|analysis))"
    r" ?(?:<\|constrain\|>)? ?(?:json|code)? ?(?P<body>\{)"
)

FORMS: Mapping[str, MarkupForm] = {
    "deepseek": MarkupForm(
        rf"(?:{_deepseek('tool calls begin')}{_GAP})?{_deepseek('tool call begin')}{_GAP}"
        rf"(?:function{_deepseek('tool sep')}{_NAME}{_GAP}(?P<body>```)"
        rf"|{_NAME}{_deepseek('tool sep')}{_GAP}(?P<body>\{{))",
        _deepseek("tool call end"),
        f"{_deepseek('tool calls end')}|{_deepseek('end of sentence')}",
        _json_body,
    ),
    "dsml": MarkupForm(
        rf'(?:<{_DSML_GROUP}{_GAP})?<{_DSML}invoke name="{_NAME}" ?>{_GAP}(?P<body>[<{{])',
        rf"</{_DSML}invoke>",
        rf"</{_DSML_GROUP}|{_deepseek('end of sentence')}",
        partial(
            _parameters,
            rf'<{_DSML}parameter name="(?P<key>[^"<>]+)"(?: string="(?:true|(?P<json>false))")? ?>',
            rf"</{_DSML}parameter>",
        ),
    ),
    "hermes": MarkupForm(
        rf'<tool_call>{_GAP}(?P<body>\{{){_GAP}"(?:name"{_GAP}:{_GAP}"{_NAME}"|arguments")',
        "</tool_call>",
        r"<\|im_end\|>",
        _hermes_body,
    ),
    "qwen_xml": MarkupForm(
        rf"(?:<tool_call>{_GAP})?<function={_NAME}>{_GAP}(?P<body><)(?:parameter=|/function>)",
        "</function>",
        r"</tool_call>|<\|im_end\|>",
        partial(_parameters, r"<parameter=(?P<key>[^<>\n]+)>", "</parameter>", own_lines=True),
    ),
    "glm": MarkupForm(
        rf"<tool_call>{_GAP}{_NAME}{_GAP}(?P<body><)(?:arg_key>|/tool_call>)",
        "</tool_call>",
        r"<\|observation\|>",
        partial(_parameters, rf"<arg_key>(?P<key>[^<>\n]+)</arg_key>{_GAP}<arg_value>", "</arg_value>"),
    ),
    "kimi": MarkupForm(
        rf"(?:<\|tool_calls_section_begin\|>{_GAP})?<\|tool_call_begin\|>{_GAP}(?P<id>{_NAME}){_GAP}"
        r"<\|tool_call_argument_begin\|>",
        r"<\|tool_call_end\|>",
        r"<\|tool_calls_section_end\|>|<\|im_end\|>",
        _json_body,
    ),
    "kimi_xtml": MarkupForm(
        rf'(?:<\|open\|>tools<\|sep\|>{_GAP})?<\|open\|>call tool="{_NAME}"(?: index="\d{{1,6}}")?<\|sep\|>',
        r"<\|close\|>call<\|sep\|>",
        r"<\|close\|>(?:tools|message)<\|sep\|>",
        partial(
            _parameters,
            r'<\|open\|>argument key="(?P<key>[^"<>]+)" type="(?:string|(?P<json>\w+))"<\|sep\|>',
            r"<\|close\|>argument<\|sep\|>",
        ),
    ),
    "minimax": MarkupForm(
        rf'(?:<minimax:tool_call>{_GAP})?<invoke name="{_NAME}">{_GAP}(?P<body><)(?:parameter |/invoke>)',
        "</invoke>",
        "</minimax:tool_call>",
        partial(_parameters, r'<parameter name="(?P<key>[^"<>]+)">', "</parameter>"),
    ),
    "minimax_m3": MarkupForm(
        rf'(?:{_M3_PATTERN}<tool_call>{_GAP})?{_M3_PATTERN}<invoke name="{_NAME}">',
        f"{_M3_PATTERN}</invoke>",
        f"{_M3_PATTERN}</tool_call>",
        _elements_body,
        first=r"\]",
    ),
    # `<|call|>` stops generation, so servers often leave it out. The arguments must be whole JSON in any case.
    "harmony": MarkupForm(
        rf"(?:<\|end\|>)?(?:<\|start\|>assistant{_HARMONY_TO}{_HARMONY_CHANNEL}"
        rf"|(?:<\|start\|>assistant)?{_HARMONY_CHANNEL}{_HARMONY_TO}(?:{_HARMONY_CHANNEL})?)"
        r" ?(?:<\|constrain\|>)? ?(?:json|code)? ?<\|message\|>"
        f"|{_BARE_HARMONY}",
        r"<\|call\|>|\}\s*+\K\Z",
        r"<\|end\|>",
        _json_body,
        first=r"<|(?<![A-Za-z ])a|(?<![A-Za-z])c",  # so that the word "a", or a word's last letter, does not wait
    ),
}
