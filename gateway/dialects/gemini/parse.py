"""Reads a generateContent request into neutral values, and its schemas into JSON Schema."""

import re
from typing import Any, Literal

from gateway.dialects.fields import maybe, need, strings
from gateway.dialects.gemini import enums
from gateway.dialects.gemini.field_names import camel, repeated, section
from gateway.dialects.gemini.search import SEARCH_TOOLS
from gateway.dialects.gemini.thinking import read_thinking
from gateway.dialects.gemini.turns import ContentsReader
from gateway.dialects.tools import NO_PARAMETERS
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import Unconvertible, bad_field
from gateway.neutral.parts import Json
from gateway.neutral.request import EFFORTS, HostedTool, OutputFormat, Request, Thinking, Tool, ToolChoice

_KEYWORDS = {
    "any_of": "anyOf",
    "additional_properties": "additionalProperties",
    "property_ordering": "propertyOrdering",
    "defs": "$defs",
    "ref": "$ref",
    **{f"{end}_{of.lower()}": end + of for end in ("min", "max") for of in ("Items", "Length", "Properties")},
}
_COUNTS = {"minItems", "maxItems", "minLength", "maxLength", "minProperties", "maxProperties"}
_NAMED_SCHEMAS = {"properties", "patternProperties", "dependentSchemas", "$defs", "definitions"}
_SCHEMAS = {"items", "prefixItems", "anyOf", "oneOf", "allOf", "not", "if", "then", "else", "contains"}
_SCHEMAS |= {"additionalProperties", "propertyNames"}
_NUMBER = re.compile(r"-?\d{1,20}(\.\d{1,20})?([eE][-+]?\d{1,2})?")


def to_json_schema(schema: Json) -> Json:
    converted: Json = {}
    for name, value in schema.items():
        keyword = _KEYWORDS.get(name, name)
        converted[keyword] = _value(keyword, value)
    if converted.get("type") == "type_unspecified":
        del converted["type"]
    if "example" in converted:
        converted.setdefault("examples", [converted.pop("example")])
    if converted.get("format") == "enum":
        del converted["format"]
    if isinstance(converted.get("enum"), list):
        types = kind if isinstance(kind := converted.get("type"), list) else [kind]
        converted["enum"] = [_choice(choice, types) for choice in converted["enum"]]
    _order_properties(converted)
    return _or_null(converted) if converted.pop("nullable", None) is True else converted


def _value(keyword: str, value: Any) -> Any:
    if keyword == "type":
        return [_lower(name) for name in value] if isinstance(value, list) else _lower(value)
    if keyword in _NAMED_SCHEMAS and isinstance(value, dict):
        return {name: _inner(schema) for name, schema in value.items()}
    if keyword in _SCHEMAS:
        return [_inner(schema) for schema in value] if isinstance(value, list) else _inner(value)
    if keyword == "$ref" and isinstance(value, str) and value.startswith("#/defs/"):
        return "#/$defs/" + value.removeprefix("#/defs/")
    return _integer(value) if keyword in _COUNTS else value


def _inner(schema: Any) -> Any:
    return to_json_schema(schema) if isinstance(schema, dict) else schema


def _lower(name: Any) -> Any:
    return name.lower() if isinstance(name, str) else name


def _choice(choice: Any, types: list[Any]) -> Any:
    """The dialect writes the choices of every type as strings."""
    if not isinstance(choice, str) or "string" in types:
        return choice
    if "boolean" in types and choice in ("true", "false"):
        return choice == "true"
    if ("integer" in types or "number" in types) and _NUMBER.fullmatch(choice):
        return int(choice) if choice.removeprefix("-").isdecimal() else float(choice)
    return choice


def _integer(value: Any) -> Any:
    """The dialect writes counts as strings."""
    return int(value) if isinstance(value, str) and len(value) < 20 and value.removeprefix("-").isdecimal() else value


def _order_properties(schema: Json) -> None:
    """Applies `propertyOrdering`, since other providers write fields in the order in which they are declared."""
    order, properties = schema.pop("propertyOrdering", None), schema.get("properties")
    if isinstance(order, list) and isinstance(properties, dict):
        first = {name: properties[name] for name in order if isinstance(name, str) and name in properties}
        schema["properties"] = first | properties


def _or_null(schema: Json) -> Json:
    if isinstance(schema.get("enum"), list) and None not in schema["enum"]:
        schema["enum"] = [*schema["enum"], None]
    if isinstance(schema.get("anyOf"), list) and {"type": "null"} not in schema["anyOf"]:
        schema["anyOf"].append({"type": "null"})
    types = [schema["type"]] if isinstance(schema.get("type"), str) else schema.get("type")
    if isinstance(types, list) and "null" not in types:
        schema["type"] = [*types, "null"]
    return {"anyOf": [schema, {"type": "null"}]} if "$ref" in schema else schema


#: The neutral name of each sampling setting, and the dialect's.
SAMPLING = {
    "temperature": "temperature",
    "top_p": "topP",
    "top_k": "topK",
    "seed": "seed",
    "presence_penalty": "presencePenalty",
    "frequency_penalty": "frequencyPenalty",
}

_CONFIG = "generationConfig"
_FIELDS = {"model", "contents", "systemInstruction", "tools", "toolConfig", _CONFIG}
_CONFIG_FIELDS = {"maxOutputTokens", "stopSequences", "candidateCount", "thinkingConfig", "responseModalities"}
_CONFIG_FIELDS |= {"responseMimeType", "responseSchema", "responseJsonSchema", "responseFormat", *SAMPLING.values()}
_INTEGERS = ("topK", "seed", "maxOutputTokens", "candidateCount", "thinkingBudget")
_FUNCTION_FIELDS = {"name", "description", "parameters", "parametersJsonSchema"}
_MODES: dict[str, Literal["auto", "none", "required"]] = {
    "MODE_UNSPECIFIED": "auto",
    "AUTO": "auto",
    "VALIDATED": "auto",
    "ANY": "required",
    "NONE": "none",
}


def parse_request(body: Json, degradations: Degradations) -> Request:
    body = camel(body)
    config = section(body, _CONFIG)
    _refuse_unconvertible(body, config, degradations)
    degradations.drop_unknown(body, _FIELDS)
    degradations.drop_unknown(config, _CONFIG_FIELDS, f"{_CONFIG}.")
    request = Request(
        max_tokens=_output_limit(config),
        sampling={name: value for name, own in SAMPLING.items() if (value := _number(config, own)) is not None},
        stop=strings(config, "stopSequences", _CONFIG),
        thinking=_thinking(section(config, "thinkingConfig", _CONFIG)),
        output=_output(config, degradations),
        tool_choice=_tool_choice(section(body, "toolConfig"), degradations),
    )
    ContentsReader(request, degradations).read(body)
    for tool, where in repeated(body, "tools"):
        _read_tool(tool, where, request, degradations)
    return request


def _refuse_unconvertible(body: Json, config: Json, degradations: Degradations) -> None:
    if body.get("cachedContent"):
        raise Unconvertible("cachedContent", "this part of the prompt is stored at Google, out of the target's reach.")
    _number(config, "candidateCount")
    modalities = {name.upper() for name in strings(config, "responseModalities", _CONFIG)} - {"MODALITY_UNSPECIFIED"}
    if modalities and "TEXT" not in modalities:
        raise Unconvertible(f"{_CONFIG}.responseModalities", "this target can be asked only for text.")
    if len(modalities) > 1:
        degradations.drop(f"{_CONFIG}.responseModalities")


def _number(source: Json, name: str, where: str = _CONFIG) -> float | None:
    """Reads a number. Google's SDKs write some integers with a decimal point."""
    value = source.get(name)
    if value is not None and (isinstance(value, bool) or not isinstance(value, (int, float))):
        raise bad_field(f"{where}.{name}", "must be a number.")
    return int(value) if value is not None and name in _INTEGERS else value


def _output_limit(config: Json) -> int | None:
    limit = _number(config, "maxOutputTokens") or 0
    if limit < 0:
        raise bad_field(f"{_CONFIG}.maxOutputTokens", "must not be negative.")
    return int(limit) or None


def _thinking(config: Json) -> Thinking | None:
    where = f"{_CONFIG}.thinkingConfig"
    _number(config, "thinkingBudget", where)
    level = maybe(config, "thinkingLevel", str, where)
    if level and level.lower() not in (*EFFORTS, "thinking_level_unspecified"):
        raise bad_field(f"{where}.thinkingLevel", "must be one of MINIMAL, LOW, MEDIUM, HIGH, XHIGH.")
    return read_thinking(config)


def _output(config: Json, degradations: Degradations) -> OutputFormat | None:
    media_type = maybe(config, "responseMimeType", str, _CONFIG)
    schema = maybe(config, "responseJsonSchema", dict, _CONFIG) or maybe(config, "responseSchema", dict, _CONFIG)
    for form, where in repeated(config, "responseFormat", _CONFIG):
        degradations.drop_unknown(form, {"text"}, f"{_CONFIG}.responseFormat.")
        text, at = section(form, "text", where), f"{where}.text"
        media_type, schema = maybe(text, "mimeType", str, at) or media_type, maybe(text, "schema", dict, at) or schema
    media_type = (media_type or "text/plain").lower().replace("_", "/")
    if media_type == enums.MEDIA_TYPE:
        return enums.enum_format(schema and to_json_schema(schema), degradations)
    if media_type not in ("text/plain", "application/json"):
        raise Unconvertible(
            f"{_CONFIG}.responseMimeType", "this target answers in plain text, in JSON or with an enum."
        )
    if schema:
        return OutputFormat(to_json_schema(schema), strict=True)
    return OutputFormat() if media_type == "application/json" else None


def _read_tool(tool: Json, where: str, request: Request, degradations: Degradations) -> None:
    for function, at in repeated(tool, "functionDeclarations", where):
        degradations.drop_unknown(function, _FUNCTION_FIELDS, "functionDeclarations.")
        schema = maybe(function, "parametersJsonSchema", dict, at) or maybe(function, "parameters", dict, at)
        name, about = need(function, "name", str, at), maybe(function, "description", str, at)
        request.tools.append(Tool(name, about, to_json_schema(schema or NO_PARAMETERS)))
    for kind, settings in tool.items():
        if settings is None or kind == "functionDeclarations":
            continue
        if kind in SEARCH_TOOLS:
            degradations.drop_unknown(section(tool, kind, where), set(), "web_search.")
            kind = "web_search"
        request.hosted_tools.append(HostedTool(kind, kind))


def _tool_choice(config: Json, degradations: Degradations) -> ToolChoice | None:
    calling, where = section(config, "functionCallingConfig", "toolConfig"), "toolConfig.functionCallingConfig"
    degradations.drop_unknown(config, {"functionCallingConfig"}, "toolConfig.")
    degradations.drop_unknown(calling, {"mode", "allowedFunctionNames"}, "functionCallingConfig.")
    if not calling:
        return None
    mode = (maybe(calling, "mode", str, where) or "AUTO").upper()
    if mode not in _MODES:
        raise bad_field(f"{where}.mode", "must be one of AUTO, ANY, NONE, VALIDATED.")
    if mode == "VALIDATED":  # other providers' strict modes refuse most schemas
        degradations.drop("functionCallingConfig.VALIDATED")
    return ToolChoice(_MODES[mode], strings(calling, "allowedFunctionNames", where))
