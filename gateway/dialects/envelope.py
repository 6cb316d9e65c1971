"""The outer fields of a request, which are checked even when its contents only pass through."""

from collections.abc import Mapping
from typing import Any, ClassVar

from marshmallow import EXCLUDE, Schema, ValidationError, fields

from gateway.neutral.errors import bad_field
from gateway.neutral.parts import Json
from gateway.text import msg


class Envelope(Schema):
    """The schema of a request's outer fields. A subclass lists those that the gateway reads, and no others."""

    class Meta:
        unknown = EXCLUDE

    def check(self, body: Json) -> None:
        """Raises a 400 for the first bad field. Absent optional fields cost nothing, which `load` can't offer."""
        for name, field in self.fields.items():
            value = body.get(name)
            if value is None:
                if field.required:
                    raise bad_field(name, msg("field_required"))
            elif type(field) is not Typed or not field.accepts(value):
                try:
                    field.deserialize(value)
                except ValidationError as error:
                    raise bad_field(name, str(error.messages[0])) from None


class Typed(fields.Field[Any]):
    """A value of one of some JSON types, taken as it is: "1" is no number and 1 is no boolean."""

    _PYTHON_TYPES: ClassVar = {
        "string": (str,),
        "integer": (int,),
        "number": (int, float),
        "boolean": (bool,),
        "array": (list,),
        "object": (dict,),
    }

    def __init__(self, *types: str, about: str, minimum: int | None = None, required: bool = False) -> None:
        schema: Json = {"type": types[0] if len(types) == 1 else list(types), "description": about}
        if minimum is not None:
            schema["minimum"] = minimum
        super().__init__(required=required, metadata=schema)
        self._types = [kind for name in types for kind in self._PYTHON_TYPES[name]]
        self._expected = " or ".join(f"{'an' if name[0] in 'aio' else 'a'} {name}" for name in types)
        self._minimum = minimum

    def accepts(self, value: Any) -> bool:
        return type(value) in self._types and (self._minimum is None or value >= self._minimum)

    def _deserialize(self, value: Any, attr: str | None, data: Mapping[str, Any] | None, **kwargs: Any) -> Any:
        if self.accepts(value):
            return value
        raise ValidationError(
            f"must be {f'at least {self._minimum}' if type(value) in self._types else self._expected}."
        )


def check_turns(body: Json) -> None:
    """Checks that `messages` is a list of turns, each with a role and content of a possible type."""
    if not body["messages"]:
        raise bad_field("messages", msg("field_no_message"))
    for index, message in enumerate(body["messages"]):
        if type(message) is not dict:
            raise bad_field(f"messages[{index}]", msg("field_not_object"))
        if type(message.get("role")) is not str:
            raise bad_field(f"messages[{index}].role", msg("field_required_string"))
        content = message.get("content")
        if content is None and message["role"] == "user":
            raise bad_field(f"messages[{index}].content", msg("field_required"))
        if content is not None and type(content) not in (str, list):
            raise bad_field(f"messages[{index}].content", msg("field_not_string_or_array"))
