"""Requests for images in the forms of Amazon Bedrock's image models and of Imagen, and their replies."""

import time
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import quote

from gateway.dialects.media_calls.images import nearest_ratio, sides_of, variant_of, wanted
from gateway.dialects.references import objects_in
from gateway.neutral.degradations import Degradations
from gateway.neutral.errors import GatewayError, Unconvertible, bad_field, malformed_output
from gateway.neutral.parts import Json

_COMMON_FIELDS = {"model", "prompt", "n", "size", "stream", "response_format", "output_format"}
_USUAL_SIDES = (1024, 1024)
_AMAZON_QUALITIES = dict.fromkeys(("standard", "low", "medium"), "standard")
_AMAZON_QUALITIES |= dict.fromkeys(("premium", "hd", "high", "xhigh", "max"), "premium")
_STABILITY_RATIOS = ((1, 1), (2, 3), (3, 2), (4, 5), (5, 4), (9, 16), (16, 9), (9, 21), (21, 9))
_IMAGEN_RATIOS = ((1, 1), (3, 4), (4, 3), (9, 16), (16, 9))
_INVOKE = "/model/{}/invoke"


class ImageResult(NamedTuple):
    """What one reply holds."""

    images: list[Json]
    #: Why the provider's filter held an image back, if it did.
    filtered: str = ""


class ImageForm(NamedTuple):
    """How one family of models is asked for images, and how it answers."""

    dialect: str
    #: The method's path, in which {} stands for the model.
    path: str
    #: The most images in one call. With 1, each image is a call of its own.
    most: int
    #: The fields that it takes beside the common ones.
    fields: set[str]
    formats: tuple[str, ...]
    #: Makes the bodies of the calls from the client's request.
    requests: Callable[[Json, Degradations], list[Json]]
    read: Callable[[Json], ImageResult]
    #: The `quality/size` by which a request's images are priced.
    variant: Callable[[Json], str] = variant_of


def _amazon(body: Json, degradations: Degradations) -> list[Json]:
    width, height = sides_of(body) or _USUAL_SIDES
    if body.get("quality") not in (None, *_AMAZON_QUALITIES):
        degradations.drop("quality")
    config = {"numberOfImages": wanted(body), "width": width, "height": height, "quality": _amazon_quality(body)}
    return [
        {
            "taskType": "TEXT_IMAGE",
            "textToImageParams": _present(text=body["prompt"], negativeText=body.get("negative_prompt")),
            "imageGenerationConfig": config | _present(seed=_seed(body)),
        }
    ]


def _amazon_quality(body: Json) -> str:
    return _AMAZON_QUALITIES.get(body.get("quality") or "", "standard")


def _amazon_variant(body: Json) -> str:
    """Amazon has a price for all sizes up to each of three squares."""
    width, height = sides_of(body) or _USUAL_SIDES
    side = next((side for side in (512, 1024) if width * height <= side * side), 2048)
    return f"{_amazon_quality(body)}/{side}x{side}"


def _read_amazon(reply: Json) -> ImageResult:
    return ImageResult([{"b64_json": data} for data in _texts(reply.get("images"))], str(reply.get("error") or ""))


def _stability(body: Json, degradations: Degradations) -> list[Json]:
    asked = _present(
        prompt=body["prompt"],
        negative_prompt=body.get("negative_prompt"),
        aspect_ratio=_ratio(body, _STABILITY_RATIOS, degradations),
        output_format=body["output_format"],
    )
    seed = _seed(body)  # the same one would give the same image each time, and 0 stands for a random one
    return [asked | ({"seed": seed + at} if seed else {}) for at in range(wanted(body))]


def _read_stability(reply: Json) -> ImageResult:
    """An image that comes with a reason is not the one that was asked for."""
    if not (reason := "; ".join(_texts(reply.get("finish_reasons")))):
        return ImageResult([{"b64_json": data} for data in _texts(reply.get("images"))])
    return ImageResult([], reason if reason.startswith("Filter") else "")


def _imagen(body: Json, degradations: Degradations) -> list[Json]:
    parameters = _present(
        sampleCount=wanted(body),
        aspectRatio=_ratio(body, _IMAGEN_RATIOS, degradations),
        outputOptions={"mimeType": f"image/{body['output_format']}"},
        includeRaiReason=True,
    )
    return [{"instances": [{"prompt": body["prompt"]}], "parameters": parameters}]


def _read_imagen(reply: Json) -> ImageResult:
    predictions = objects_in(reply.get("predictions"))
    images = [
        _present(b64_json=data, revised_prompt=one.get("prompt"))
        for one in predictions
        for data in _texts([one.get("bytesBase64Encoded")])
    ]
    return ImageResult(images, " ".join(_texts([one.get("raiFilteredReason") for one in predictions])))


#: By the value of the trait `images`.
FORMS = {
    "amazon": ImageForm(
        "converse", _INVOKE, 5, {"quality", "negative_prompt", "seed"}, ("png",), _amazon, _read_amazon, _amazon_variant
    ),
    "stability": ImageForm(
        "converse",
        _INVOKE,
        1,
        {"aspect_ratio", "negative_prompt", "seed"},
        ("png", "jpeg"),
        _stability,
        _read_stability,
    ),
    "imagen": ImageForm("gemini", "/models/{}:predict", 4, {"aspect_ratio"}, ("png", "jpeg"), _imagen, _read_imagen),
}


def build_calls(body: Json, model: str, form: ImageForm, degradations: Degradations) -> tuple[str, list[Json]]:
    """The method's path, and the body of each call."""
    if body.get("response_format") == "url":
        raise Unconvertible("response_format", "this target gives an image's data, and no URL.")
    if 1 < form.most < wanted(body):
        raise Unconvertible("n", f"this target makes at most {form.most} images for one request.")
    given = {name: value for name, value in body.items() if value != "auto" or name == "prompt"}
    degradations.drop_unknown(given, _COMMON_FIELDS | form.fields)
    if given.get("size") and not sides_of(given):
        degradations.drop("size")
    if given.get("output_format") not in (None, *form.formats):
        degradations.clamp("output_format")
    bodies = form.requests(given | {"output_format": _format(body, form)}, degradations)
    return form.path.format(quote(model, safe="")), bodies


def check_outcome(outcome: ImageResult, body: Json, form: ImageForm) -> None:
    """Raises GatewayError unless a call gave all the images that it asked for."""
    if outcome.filtered:
        why = f"refused the request under its content policy ({outcome.filtered[:500]})."
        raise GatewayError(400, why, code="content_policy_violation")
    if len(outcome.images) < (asked := min(wanted(body), form.most)):
        raise malformed_output(f"made {len(outcome.images)} of {asked} images, and named no filter as the cause.")


def write_reply(images: list[Json], body: Json, form: ImageForm) -> Json:
    """The reply in OpenAI's form."""
    return {"created": int(time.time()), "data": images, "output_format": _format(body, form)}


def _format(body: Json, form: ImageForm) -> str:
    return next((name for name in form.formats if name == body.get("output_format")), form.formats[0])


def _ratio(body: Json, ratios: tuple[tuple[int, int], ...], degradations: Degradations) -> object:
    sides, own = sides_of(body), body.get("aspect_ratio")
    if sides and (own or sides != _USUAL_SIDES):
        degradations.clamp("size")
    return own or (sides and nearest_ratio(sides, ratios))


def _seed(body: Json) -> int | None:
    seed = body.get("seed")
    if seed is None or type(seed) is int:
        return seed
    raise bad_field("seed", "must be a whole number.")


def _present(**fields: object) -> Json:
    return {name: value for name, value in fields.items() if value not in (None, "")}


def _texts(values: object) -> list[str]:
    return [one for one in values if one and isinstance(one, str)] if isinstance(values, list) else []
