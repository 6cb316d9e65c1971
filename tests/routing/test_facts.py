"""What routing knows about a request, even one that can only pass through."""

import json

import pytest

from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.relay.body import Body
from gateway.routing.route_input import RouteInput

URL = "data:image/png;base64,AAAA"
SECRET = {"role": "system", "content": "Confidential"}
CHAT = {"messages": [SECRET, {"role": "user", "content": [{"type": "image_url", "image_url": {"url": URL}}]}]}
UPLOAD = {"role": "user", "content": [{"type": "input_image", "file_id": "file-1"}]}
GEMINI = {
    "systemInstruction": {"parts": [{"text": "Confidential"}]},
    "contents": [{"parts": [{"inlineData": {"mimeType": "image/png", "data": "AAAA"}}]}],
}


def route_input(dialect, body):
    return RouteInput("m", CLIENT_DIALECTS[dialect], Body(json.dumps(body).encode()))


@pytest.mark.parametrize(
    ("dialect", "body", "tools"),
    [
        ("chat", CHAT | {"n": 2}, 0),
        ("chat", CHAT | {"reasoning_effort": "ultra"}, 0),
        ("chat", CHAT | {"functions": [{"name": "f"}]}, 1),
        ("chat", CHAT | {"tools": [{"type": "custom", "custom": {"name": "c"}}, {"function": {"name": "f"}}]}, 2),
        ("responses", {"input": [SECRET, UPLOAD]}, 0),
        ("responses", {"input": [SECRET, {"id": "msg_1"}, UPLOAD], "previous_response_id": "resp_1"}, 0),
        ("responses", {"input": [SECRET, UPLOAD | {"content": [{"type": "text"}, *UPLOAD["content"]]}]}, 0),
        ("gemini", GEMINI | {"generationConfig": {"candidateCount": 2}, "cachedContent": "c"}, 0),
    ],
)
def test_what_cannot_be_converted_does_not_hide_the_rest(dialect, body, tools):
    known = route_input(dialect, body)
    assert (known.system_text, known.needs("vision"), known.tool_count) == ("confidential", True, tools)


@pytest.mark.parametrize(
    ("fields", "speech"),
    [
        ({"generationConfig": {"responseModalities": ["AUDIO"]}}, True),
        ({"generation_config": {"response_modalities": ["AUDIO"]}}, True),
        ({"generationConfig": {"responseSchema": {"description": "An audiobook"}}}, False),
    ],
)
def test_only_the_modalities_ask_for_speech(fields, speech):
    assert route_input("gemini", GEMINI | fields).needs("speech") == speech
