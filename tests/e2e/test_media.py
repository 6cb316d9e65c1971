"""Images, speech and transcripts reach their providers whole, and are priced by what was used."""

import base64
import io
import json
import socket
import wave
from functools import partial

import openai
import pytest
import requests
from werkzeug.formparser import FormDataParser
from werkzeug.http import parse_options_header

from gateway.admin.errors import AdminError
from gateway.admin.payloads import replay_request
from gateway.installation import Installation
from gateway.settings.home import Home
from tests.support.gateway import KEY, providers_at, wait_for
from tests.support.keys import Key
from tests.support.sdks import client
from tests.support.upstream import CUT, STALL, Reply, json_reply

pytestmark = pytest.mark.filterwarnings("ignore:deprecated")  # the SDK says so of variations and translations

PNG = b"\x89PNG\r\n\x1a\n" + bytes(range(256))
B64 = base64.b64encode(PNG).decode()
MP3 = ("talk.mp3", b"ID3" + bytes(47_997))
IMAGE_USAGE = {"input_tokens": 300, "output_tokens": 1000, "input_tokens_details": {"image_tokens": 200}}
PRICES = {
    "painter": {"images": 40, "image_variants": {"hd": 80, "hd/1024x1792": 120}},
    "voice": {"characters": 15},
    "ears": {"audio_seconds": 3.6},
}


@pytest.fixture
def sdk(gateway, upstream):
    """`openai` and `google` have the published prices, and `chat` has those of `PRICES`."""
    providers = providers_at(upstream)
    providers["openai"] = providers["chat"] | {"preset": "openai"}
    providers["google"] = providers["gemini"] | {"preset": "gemini"}
    providers["chat"]["models"] = {name: {"price": price} for name, price in PRICES.items()}
    routes = {"ears": {"targets": ["messages:m", "responses:m", "chat:ears"]}}
    gateway.configure(providers=providers, routes=routes, server={"payloads": True})
    return client("chat", gateway.url)


def events(*values, ending=()):
    return Reply([*(b"data: %b\n\n" % json.dumps(value).encode() for value in values), *ending])


def form_of(received):
    kind, options = parse_options_header(received.headers["content-type"])
    _, fields, files = FormDataParser().parse(io.BytesIO(received.data), kind, len(received.data), options)
    return fields, [(name, file.filename, file.read()) for name, file in files.items(multi=True)]


def gemini_reply(part, reason="STOP", **counts):
    candidate = {"content": {"parts": [{"text": "Hm.", "thought": True}, part]}, "finishReason": reason}
    return json_reply({"candidates": [candidate], "usageMetadata": {"promptTokenCount": 10, **counts}})


def cost(gateway):
    record = gateway.record()
    return record["cost"] and float(record["cost"])


def wav(seconds):
    with wave.open(file := io.BytesIO(), "wb") as writer:
        writer.setparams((1, 2, 8000, 0, "NONE", ""))
        writer.writeframes(bytes(16_000 * seconds))
    return file.getvalue()


@pytest.mark.parametrize(
    ("model", "options", "expected"),
    [
        ("chat:painter", {}, 0.08),
        ("chat:painter", {"quality": "hd", "size": "1024x1024"}, 0.16),
        ("chat:painter", {"quality": "hd", "size": "1024x1792"}, 0.24),
        ("chat:unknown", {}, None),
    ],
)
def test_images_are_priced_by_quality_and_size_and_an_unknown_price_stays_unknown(
    gateway, upstream, sdk, model, options, expected
):
    upstream.reply(json_reply({"created": 1, "data": [{"url": "https://example.com/a"}, {"b64_json": B64}]}))
    reply = sdk.images.generate(model=model, prompt="A cat", n=3, **options)
    assert [one.url or one.b64_json for one in reply.data] == ["https://example.com/a", B64]
    assert (upstream.last.path, upstream.last.body["model"]) == ("/v1/images/generations", model[5:])
    assert (cost(gateway), gateway.record()["charges"][0]["units"]) == (expected, {"images": 2})


def test_an_edit_carries_its_files_and_is_priced_by_its_tokens(gateway, upstream, sdk):
    upstream.reply(json_reply({"created": 1, "data": [{"b64_json": B64}], "usage": IMAGE_USAGE}))
    images = [("猫.png", PNG), ("b.png", PNG * 2)]
    sdk.images.edit(model="openai:gpt-image-1.5", prompt="Join\r\nthem", image=images, mask=("m.png", b"--"))
    fields, files = form_of(upstream.last)
    assert fields.to_dict() == {"model": "gpt-image-1.5", "prompt": "Join\r\nthem"}
    assert files == [("image[]", "猫.png", PNG), ("image[]", "b.png", PNG * 2), ("mask", "m.png", b"--")]
    assert cost(gateway) == (100 * 5 + 200 * 8 + 1000 * 32) / 1e6
    assert not gateway.record()["estimated"]


def test_a_variation_reaches_its_path(gateway, upstream, sdk):
    upstream.reply(json_reply({"created": 1, "data": [{"b64_json": B64}]}))
    assert sdk.images.create_variation(model="chat:painter", image=PNG).data[0].b64_json == B64
    assert (upstream.last.path, cost(gateway)) == ("/v1/images/variations", 0.04)


PARTIAL = {"type": "image_generation.partial_image", "b64_json": "AA==", "partial_image_index": 0}
COMPLETED = {"type": "image_generation.completed", "b64_json": B64, "usage": IMAGE_USAGE}


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        (events(PARTIAL, COMPLETED), ["AA==", B64]),
        (events(PARTIAL, COMPLETED, ending=[CUT]), ["AA==", B64]),
        (json_reply({"data": [{"b64_json": B64}], "usage": IMAGE_USAGE}), [B64]),
    ],
)
def test_an_image_stream_ends_with_its_image_however_the_provider_answers(gateway, upstream, sdk, reply, expected):
    upstream.reply(reply)
    stream = list(sdk.images.generate(model="openai:gpt-image-2", prompt="A cat", stream=True, partial_images=1))
    assert ([event.b64_json for event in stream], stream[-1].type) == (expected, COMPLETED["type"])
    assert cost(gateway) == (100 * 5 + 200 * 8 + 1000 * 30) / 1e6


@pytest.mark.parametrize(
    "ending", [[], [CUT], [b"data: [DONE]\n\n"], [0.05, b'data: {"error": {"message": "No"}}\n\n']]
)
def test_an_image_stream_with_no_whole_image_is_an_error(gateway, upstream, sdk, ending):
    upstream.reply(events(PARTIAL, ending=ending))
    with pytest.raises(openai.APIError):
        list(sdk.images.generate(model="chat:painter", prompt="A cat", stream=True))
    assert (gateway.record()["status"], gateway.record()["estimated"], cost(gateway)) == ("error", True, 0.04)


def test_gemini_edits_an_image_with_one_call_for_each(gateway, upstream, sdk):
    upstream.default = gemini_reply({"inlineData": {"mimeType": "image/png", "data": B64}}, candidatesTokenCount=1290)
    large = PNG * 3001
    reply = sdk.images.edit(
        model="google:gemini-2.5-flash-image", prompt="Red", image=("a.png", large), n=2, size="1536x1024"
    )
    assert [one.b64_json for one in reply.data] == [B64, B64]
    picture, words = upstream.last.body["contents"][0]["parts"]
    assert (base64.b64decode(picture["inlineData"]["data"]), words) == (large, {"text": "Red"})
    assert upstream.last.body["generationConfig"]["imageConfig"] == {"aspectRatio": "3:2"}
    assert cost(gateway) == pytest.approx(2 * (10 * 0.3 + 1290 * 30) / 1e6)


def test_geminis_refusal_of_an_image_is_an_error_and_what_came_before_is_billed(gateway, upstream, sdk):
    image = {"inlineData": {"mimeType": "image/png", "data": B64}}
    upstream.reply(gemini_reply(image, candidatesTokenCount=1290), gemini_reply({}, "IMAGE_SAFETY"))
    with pytest.raises(openai.BadRequestError, match="IMAGE_SAFETY"):
        sdk.images.generate(model="google:gemini-2.5-flash-image", prompt="A cat", n=2)
    assert cost(gateway) == pytest.approx((20 * 0.3 + 1290 * 30) / 1e6)


def test_speech_arrives_as_it_is_made_and_is_priced_by_its_characters(gateway, upstream, sdk):
    upstream.reply(Reply([b"ID3\0", STALL], content_type="audio/mpeg"))
    with sdk.audio.speech.with_streaming_response.create(
        model="openai:tts-1", input="你好" * 500, voice="ash"
    ) as reply:
        assert (reply.headers["content-type"], next(reply.iter_bytes())) == ("audio/mpeg", b"ID3\0")
    assert upstream.last.hung_up.wait(10)
    assert (gateway.record()["status"], cost(gateway)) == ("aborted", 0.015)


SPOKEN = {"type": "speech.audio.delta", "audio": B64}
SPOKEN_END = {"type": "speech.audio.done", "usage": {"input_tokens": 10, "output_tokens": 100, "total_tokens": 110}}


def test_speech_that_is_priced_by_the_token_is_asked_for_with_its_usage(gateway, upstream, sdk):
    upstream.reply(events(SPOKEN, SPOKEN, SPOKEN_END, ending=[b"data: [DONE]\n\n"]))
    reply = sdk.audio.speech.create(model="openai:gpt-4o-mini-tts", input="Hi", voice="ash", response_format="flac")
    assert (reply.content, reply.response.headers["content-type"]) == (PNG * 2, "audio/flac")
    assert (upstream.last.body["stream_format"], gateway.record()["estimated"]) == ("sse", False)
    assert cost(gateway) == (10 * 0.6 + 100 * 12) / 1e6


@pytest.mark.parametrize("reply", [events(SPOKEN, SPOKEN_END), Reply([PNG], content_type="audio/mpeg")])
def test_speech_comes_as_events_if_those_were_asked_for(gateway, upstream, sdk, reply):
    upstream.reply(reply)
    text = sdk.audio.speech.create(model="chat:voice", input="Hi", voice="ash", stream_format="sse").text
    first, last = (json.loads(frame.removeprefix("data: ")) for frame in text.split("\n\n")[:-1])
    assert (first, last["type"], cost(gateway)) == (SPOKEN, "speech.audio.done", 0.00003)


@pytest.mark.parametrize("reply", [Reply([PNG, 0.05, CUT], content_type="audio/mpeg"), events(SPOKEN)])
def test_cut_speech_never_looks_whole(gateway, upstream, sdk, reply):
    upstream.default = reply
    body = json.dumps({"model": "chat:voice", "input": "Hi"}).encode()
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        gateway.post("/v1/audio/speech", body)
    assert gateway.record()["status"] == "error"
    with socket.create_connection(("127.0.0.1", gateway.port)) as old:  # HTTP/1.0 has no chunks to leave unfinished
        head = f"POST /audio/speech HTTP/1.0\r\nAuthorization: Bearer {KEY}\r\nContent-Length: {len(body)}\r\n\r\n"
        old.sendall(head.encode() + body)
        assert old.recv(12).endswith(b" 502")


@pytest.mark.parametrize(
    "reply", [Reply([], content_type="audio/mpeg"), json_reply({"a": 1}), Reply([b"<p>"], content_type="text/html")]
)
def test_a_reply_that_is_no_audio_is_an_error_and_costs_nothing(gateway, upstream, sdk, reply):
    upstream.reply(reply)
    assert gateway.post("/v1/audio/speech", {"model": "chat:voice", "input": "Hi"}).status_code == 502
    assert gateway.record()["charges"] == []


def test_gemini_speaks_in_wav_and_says_what_it_changed(gateway, upstream, sdk):
    upstream.reply(
        gemini_reply({"inlineData": {"mimeType": "audio/L16;rate=24000", "data": B64}}, candidatesTokenCount=50)
    )
    reply = sdk.audio.speech.create(model="google:gemini-2.5-flash-tts", input="Hi", voice="ash")
    with wave.open(io.BytesIO(reply.content)) as sound:
        assert (sound.getframerate(), sound.readframes(1000)) == (24_000, PNG)
    assert gateway.record()["degradations"] == ["clamped:response_format", "dropped:voice"]
    assert cost(gateway) == (10 * 0.5 + 50 * 10) / 1e6


def test_an_upload_is_sent_whole_to_each_target_in_turn(gateway, upstream, sdk):
    upstream.reply(json_reply({}, 500), json_reply({"text": "Hi", "usage": {"type": "duration", "seconds": 7}}))
    assert sdk.audio.transcriptions.create(model="ears", file=MP3, language="en").text == "Hi"
    assert [form_of(one)[1] for one in upstream.requests] == [[("file", *MP3)]] * 2
    assert [form_of(one)[0]["model"] for one in upstream.requests] == ["m", "ears"]
    assert (cost(gateway), gateway.record()["estimated"]) == (0.007, False)
    series = 'gateway_billed_units_total{model="ears",provider="chat",unit="audio_seconds"}'
    assert series in gateway.request("GET", "/metrics").text


@pytest.mark.parametrize("method", ["transcriptions", "translations"])
@pytest.mark.parametrize(
    ("response_format", "expected"),
    [("text", "Hi\n"), ("json", {"text": "Hi", "usage": {"type": "duration", "seconds": 60}})],
)
def test_whisper_is_asked_for_the_length_that_it_bills(gateway, upstream, sdk, method, response_format, expected):
    upstream.reply(json_reply({"text": "Hi", "duration": 59.2, "language": "english", "segments": []}))
    reply = getattr(sdk.audio, method).create(model="openai:whisper-1", file=MP3, response_format=response_format)
    assert (reply if isinstance(reply, str) else reply.to_dict()) == expected
    assert (upstream.last.path, form_of(upstream.last)[0]["response_format"]) == (f"/v1/audio/{method}", "verbose_json")
    assert (cost(gateway), gateway.record()["estimated"]) == (0.006, False)


@pytest.mark.parametrize(
    ("file", "response_format", "text", "seconds", "estimated"),
    [
        (MP3, "srt", "1\n00:00:00,000 --> 00:01:01,500\nHi\n", 62, True),
        (MP3, "vtt", "WEBVTT\n\n00:00.000 --> 00:08.000\nHi\n", 8, True),
        (MP3, "vtt", "WEBVTT\n", 3, True),
        (("a.wav", wav(2)), "srt", "", 2, False),
    ],
    ids=["srt", "vtt", "by size", "wav"],
)
def test_subtitles_pass_and_their_length_is_worked_out(
    gateway, upstream, sdk, file, response_format, text, seconds, estimated
):
    upstream.reply(Reply([text.encode()] if text else [], content_type="text/plain"))
    assert sdk.audio.transcriptions.create(model="chat:ears", file=file, response_format=response_format) == text
    assert (cost(gateway), gateway.record()["estimated"]) == (seconds / 1000, estimated)


HEARD = {"text": "Hi", "usage": {"input_tokens": 110, "output_tokens": 5, "input_token_details": {"audio_tokens": 100}}}
DELTA = {"type": "transcript.text.delta", "delta": "Hi"}


@pytest.mark.parametrize("reply", [events(DELTA, {"type": "transcript.text.done", **HEARD}), json_reply(HEARD)])
def test_a_transcript_streams_and_is_priced_by_its_tokens(gateway, upstream, sdk, reply):
    upstream.reply(reply)
    delta, done = sdk.audio.transcriptions.create(model="openai:gpt-4o-transcribe", file=MP3, stream=True)
    assert (delta.delta, done.text, cost(gateway)) == ("Hi", "Hi", (10 * 2.5 + 100 * 6 + 5 * 10) / 1e6)


def test_gemini_transcribes_and_a_cut_transcript_is_an_error(gateway, upstream, sdk):
    upstream.reply(gemini_reply({"text": "Hi\n"}), gemini_reply({"text": "H"}, "MAX_TOKENS"))
    assert sdk.audio.transcriptions.create(model="gemini:m", file=MP3).text == "Hi"
    sent = upstream.last.body["contents"][0]["parts"][1]["inlineData"]
    assert (sent["mimeType"], base64.b64decode(sent["data"])) == ("audio/mpeg", MP3[1])
    with pytest.raises(openai.InternalServerError, match="MAX_TOKENS"):
        sdk.audio.transcriptions.create(model="gemini:m", file=MP3)


def test_an_azure_deployment_is_called_and_priced_as_its_base_model(gateway, upstream):
    models = {"ears": {"base_model": "whisper-1"}, "painter": {"base_model": "gpt-image-2"}}
    azure = {"urls": {"chat": f"{upstream.url}/openai/v1"}, "keys": ["k"], "api_version": "2025-04-01-preview"}
    gateway.configure(providers={"azure": azure | {"models": models}})
    upstream.reply(
        json_reply({"text": "Hi", "duration": 60}), json_reply({"data": [{"b64_json": B64}], "usage": IMAGE_USAGE})
    )
    sdk = openai.AzureOpenAI(
        azure_endpoint=gateway.url, api_key=Key(gateway, budget="1").secret, api_version="2024-10-21"
    )
    assert sdk.audio.transcriptions.create(model="ears", file=MP3).text == "Hi"
    assert upstream.last.path == "/openai/deployments/ears/audio/transcriptions?api-version=2025-04-01-preview"
    assert (form_of(upstream.last)[0]["response_format"], cost(gateway)) == ("verbose_json", 0.006)
    sdk.images.generate(model="painter", prompt="A cat")
    assert (cost(gateway), gateway.record()["charges"][0].get("partial")) == (0.0321, None)


def test_a_budget_holds_the_price_of_images_that_are_being_made(gateway, upstream, sdk):
    key, body = Key(gateway, budget="0.1"), {"model": "chat:painter", "prompt": "A cat", "n": 3, "stream": True}
    upstream.default = events(PARTIAL, ending=[STALL])
    with gateway.post("/v1/images/generations", body, key=key.secret, stream=True):
        assert gateway.post("/v1/images/generations", body, key=key.secret, stream=True).status_code == 429
    assert upstream.last.hung_up.wait(10)


def test_a_blocking_budget_counts_the_units_and_refuses_an_unknown_price(gateway, upstream, sdk):
    key = Key(gateway, budget="0.1")
    upstream.default = json_reply({"data": [{"b64_json": B64}]})

    def ask(model, **fields):
        return gateway.post("/v1/images/generations", {"model": model, "prompt": "A cat", **fields}, key=key.secret)

    assert ask("chat:voice").json()["error"]["code"] == "model_not_priced"
    assert [ask("chat:painter", quality="hd").status_code for _ in range(2)] == [200, 200]
    assert ask("chat:painter").status_code == 429
    assert len(upstream.requests) == 2


@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        ("images/edits", {"prompt": "A", "images": [{"file_id": "file-other"}]}, 404),
        ("images/edits", {"prompt": "A", "mask": {"file_id": "file-other"}}, 404),
        ("audio/speech", {"input": "A", "voice": {"id": "voice_other"}}, 404),
        ("images/generations", {"prompt": "A", "svg": {"model": "other"}}, 403),
        ("images/generations", {"prompt": "A", "n": 0}, 400),
        ("images/generations", {"prompt": "A", "stream": "yes"}, 400),
        ("audio/speech", {"input": ["A"]}, 400),
        ("audio/transcriptions", {}, 400),
    ],
)
def test_a_bad_request_or_one_for_anothers_things_reaches_no_provider(gateway, upstream, sdk, path, body, status):
    key = Key(gateway, models=["chat:*"])
    assert gateway.post(f"/v1/{path}", {"model": "chat:m", **body}, key=key.secret).status_code == status
    assert not upstream.requests


def test_a_payload_describes_files_and_audio_and_only_a_whole_one_is_replayed(gateway, upstream, sdk):
    def payload():
        path = f"/api/v1/logs/{gateway.record()['id']}"
        wait_for(lambda: gateway.request("GET", f"{path}/payload").ok)
        return gateway.request("GET", f"{path}/payload").json()["data"], partial(
            replay_request, Installation(Home(gateway.home)), gateway.record()["id"]
        )

    upstream.reply(json_reply({"text": "Hi"}))
    sdk.audio.transcriptions.create(model="chat:ears", file=MP3)
    kept, replayed = payload()
    assert json.loads(kept["upstream_request"]["text"])["file"] == {
        "filename": "talk.mp3",
        "type": "audio/mpeg",
        "bytes": 48_000,
    }
    with pytest.raises(AdminError, match="does not hold all"):
        replayed()
    upstream.default = Reply([PNG], content_type="audio/mpeg")
    sdk.audio.speech.create(model="chat:voice", input="Hi", voice="ash")
    kept, replayed = payload()
    assert (kept["client_reply"]["text"], replayed()["status"]) == ("[binary data]", "ok")


def test_a_rate_for_a_variant_is_set_and_removed_over_the_api(gateway, upstream, sdk):
    def put(**body):
        return gateway.request("PUT", "/api/v1/prices/chat:new", json=body)

    assert put(image_variant="HD/1024x1024", images=80).json()["data"]["image_variants"] == {"hd/1024x1024": 80}
    price = put(characters=15).json()["data"]
    assert (price["source"], price["units"], price["tiers"]) == ("settings", {"characters": 15}, [])
    assert put(image_variant="a b", images=1).status_code == put(image_variant="hd").status_code == 400
    assert put(image_variant="hd/1024x1024", images=None).json()["data"]["image_variants"] == {}
