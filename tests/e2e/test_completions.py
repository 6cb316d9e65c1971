"""Completions and fill-in-the-middle reach each provider in its own form, and are booked."""

import json

import openai
import pytest

from gateway.neutral.target import Target
from gateway.relay.body import Body
from gateway.relay.operations.complete import Complete
from gateway.relay.request import RelayRequest
from tests.support.answers import Say
from tests.support.gateway import PROVIDER_KEY, providers_at
from tests.support.keys import PRICE
from tests.support.sdks import client
from tests.support.streams import read_until
from tests.support.upstream import CUT, STALL, Reply, json_reply

pytestmark = pytest.mark.filterwarnings("ignore:deprecated")  # the SDK's word on completions

USAGE = {"prompt_tokens": 10, "completion_tokens": 2, "total_tokens": 12}
DONE = b"data: [DONE]\n\n"


def event(value):
    return b"data: %b\n\n" % json.dumps(value).encode()


def chunk(text, reason=None, index=0):
    return event({"choices": [{"index": index, "text": text, "finish_reason": reason}]})


def completion(received):
    """The text "a + b", in the form of the path that was called."""
    if received.path == "/infill":
        last = {"content": " b", "stop": True, "stop_type": "eos", "tokens_evaluated": 10, "tokens_predicted": 2}
        steps, whole = [event({"content": "a +", "stop": False}), event(last)], last | {"content": "a + b"}
    elif "/fim/" in received.path:
        say = Say(text=("a +", " b"), usage=(10, 0, 2))
        steps, whole = [frame for part in say.stream("chat") for frame in part], say.whole("chat")
    else:
        steps = [chunk("a +"), chunk(" b", "stop"), event({"choices": [], "usage": USAGE}), DONE]
        whole = {"choices": [{"index": 0, "text": "a + b", "finish_reason": "stop"}], "usage": USAGE}
    return Reply(steps) if received.stream else json_reply(whole)


@pytest.mark.parametrize(
    ("preset", "model", "path", "fields"),
    [
        ("openai", "gpt-3.5-turbo-instruct", "/v1/completions", {"prompt": "<", "suffix": ">", "seed": 1}),
        ("deepseek", "deepseek-chat", "/beta/completions", {"prompt": "<", "suffix": ">", "max_tokens": 8}),
        ("mistral", "codestral-latest", "/v1/fim/completions", {"prompt": "<", "suffix": ">", "random_seed": 1}),
        ("llamacpp", "m", "/infill", {"input_prefix": "<", "input_suffix": ">", "n_predict": 8}),
        (
            "vllm",
            "Qwen/Qwen2.5-Coder-7B",
            "/v1/completions",
            {"prompt": "<|fim_prefix|><<|fim_suffix|>><|fim_middle|>"},
        ),
    ],
)
def test_the_middle_is_filled_in_each_providers_form(gateway, upstream, preset, model, path, fields):
    provider = {"preset": preset, "urls": {"chat": upstream.base_url("chat")}, "keys": [PROVIDER_KEY]}
    gateway.configure(providers={"p": provider | {"models": {model: {"price": PRICE}}}})
    upstream.default = completion
    asked = {"model": f"p:{model}", "prompt": "<", "suffix": ">", "max_tokens": 8, "seed": 1}
    whole = client("chat", gateway.url).completions.create(**asked)
    chunks = list(client("chat", gateway.url).completions.create(**asked, stream=True))
    assert (whole.choices[0].text, whole.choices[0].finish_reason, whole.usage.total_tokens) == ("a + b", "stop", 12)
    assert ("".join(one.choices[0].text for one in chunks), chunks[-1].choices[0].finish_reason) == ("a + b", "stop")
    for sent in upstream.requests:
        assert (sent.path, sent.body["model"]) == (path, model)
        assert fields.items() <= sent.body.items()
    record = gateway.record()
    assert (record["client_dialect"], record["cost"], record["estimated"]) == ("completions", 0.03, False)


def test_mistrals_path_answers_in_chat_form_from_any_provider(gateway, upstream):
    upstream.default = completion
    asked = {"model": "chat:m", "prompt": "<", "suffix": ">", "random_seed": 1, "min_tokens": 1}
    response = gateway.post("/v1/fim/completions", asked)
    assert response.json()["choices"][0]["message"]["content"] == "a + b"
    assert response.headers["X-Gateway-Degraded"] == "dropped:min_tokens"
    assert upstream.requests[0].body == {"model": "m", "prompt": "<", "suffix": ">", "seed": 1}


@pytest.mark.parametrize("provider", ["messages", "gemini", "chat"])
def test_a_model_that_only_chats_gets_the_prompt_as_a_message_and_that_is_named(gateway, upstream, provider):
    upstream.default = lambda got: (
        json_reply({"error": "No such path"}, 404) if got.path == "/v1/completions" else Say()(got)
    )
    chunks = client("chat", gateway.url).completions.create(model=f"{provider}:m", prompt="Say hello", stream=True)
    assert "".join(one.choices[0].text for one in chunks) == "Hello"
    assert b"Say hello" in upstream.requests[-1].data
    record = gateway.record()
    assert "supplied:completions" in record["degradations"]
    assert (record["input_tokens"], len(record["charges"])) == (1000, 1)


def test_a_suffix_passes_over_a_target_that_only_chats(gateway, upstream):
    gateway.configure(providers=providers_at(upstream), routes={"code": ["messages:m", "chat:m"]})
    upstream.default = completion
    response = gateway.post("/v1/completions", {"model": "code", "prompt": "<", "suffix": ">"})
    assert (response.headers["X-Gateway-Target"], len(upstream.requests)) == ("chat:m", 1)
    refused = gateway.post("/v1/completions", {"model": "messages:m", "prompt": "<", "suffix": ">"})
    assert (refused.status_code, refused.json()["error"]["param"]) == (400, "suffix")


@pytest.mark.parametrize("steps", [[chunk("a +"), CUT], [chunk("a +")], [chunk("a +", "stop"), CUT]])
def test_a_stream_that_ends_before_each_answer_is_whole_is_an_error_and_is_billed(gateway, upstream, steps):
    upstream.reply(Reply(steps))
    with pytest.raises(openai.APIError, match="before it"):
        list(client("chat", gateway.url).completions.create(model="chat:m", prompt="1 + 1", n=2, stream=True))
    record = gateway.record()
    assert (record["status"], record["estimated"]) == ("error", True)
    assert min(record["input_tokens"], record["output_tokens"]) > 0


def test_an_abandoned_stream_is_closed_and_billed(gateway, upstream):
    gateway.configure(providers=providers_at(upstream, price=PRICE))
    upstream.reply(Reply([chunk("a +"), STALL]))
    with gateway.post("/v1/completions", {"model": "chat:m", "prompt": "<", "stream": True}, stream=True) as response:
        read_until(response, b"a +")
    assert upstream.requests[0].hung_up.wait(20)
    assert gateway.record(response)["cost"] > 0


def test_a_budget_holds_the_output_of_every_answer():
    body = Body.of({"prompt": ["a", "b"], "max_tokens": 100, "n": 2, "best_of": 3})
    request = RelayRequest(Complete, None, body, "m", False, None)
    assert Complete.most_use(request, Target("p", "m", "chat")).usage.output_tokens == 600


def test_a_long_streamed_prompt_fails_over(gateway, upstream):
    provider = {"preset": "openai", "urls": {"chat": upstream.base_url("chat")}, "keys": [PROVIDER_KEY]}
    gateway.configure(providers={"down": provider, "up": provider}, routes={"m": {"targets": ["down:m", "up:m"]}})
    upstream.reply(json_reply({"error": {"message": "Down"}}, 503), completion)

    response = gateway.post("/v1/completions", {"model": "m", "prompt": "word " * 2000, "stream": True})

    assert (response.status_code, response.content.endswith(DONE)) == (200, True), response.text
