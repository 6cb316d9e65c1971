"""Every text of the console has an id, and every id has its translations."""

import ast
import html
import importlib
import itertools
import pickle
import re
from functools import cache
from string import Formatter

import jinja2
import msgspec
import pytest
from babel.messages.extract import extract_from_dir
from babel.messages.pofile import read_po
from flask import Flask, render_template_string
from marshmallow import ValidationError

from gateway.dialects.envelope import Envelope, Typed
from gateway.settings.errors import SettingsError, suggest
from gateway.text import ENGLISH, join, msg, pack, rewrite, unpack, without_full_stop
from gateway.web.console import pages
from gateway.web.console.language import LANGUAGES, LOCALES, catalog, translate
from gateway.web.console.stored_messages import is_known, stored_wordings
from tests.support.answers import Say
from tests.support.gateway import HELLO, ROOT, free_port, hello, providers_at
from tests.support.upstream import json_reply

PACKAGE = ROOT / "gateway"
TRANSLATED = [locale for locale in LANGUAGES if locale != "en"]


@cache
def ids_by_file():
    methods = [("**.py", "python"), ("web/console/**.html", "jinja2.ext:babel_extract")]
    keywords = {"msg": None, "gettext": None, "_": None, "refuse": (2,)}
    found = {}
    for file, _, message_id, *_ in extract_from_dir(PACKAGE, methods, {"**.html": {"silent": "false"}}, keywords):
        found.setdefault(PACKAGE / file, set()).add(message_id)
    return found


def calls_in(path):
    """Yields the id and the argument names of each call, since Babel extracts no arguments."""
    source = path.read_text(encoding="utf-8")
    if path.suffix == ".html":
        for call in jinja2.Environment().parse(source).find_all(jinja2.nodes.Call):
            if getattr(call.node, "name", "") == "_":
                yield call.args[0].value, {one.key for one in call.kwargs}
        return
    for call in ast.walk(ast.parse(source)):
        match call:
            case ast.Call(ast.Name("msg" | "gettext"), [ast.Constant(found)]) | ast.Call(
                ast.Name("refuse"), [_, ast.Constant(found), *_]
            ):
                yield found, {one.arg for one in call.keywords}


def english():
    return ENGLISH | catalog("en")


def placeholders(text):
    return {name for _, name, *_ in Formatter().parse(text) if name is not None}


def shown(response):
    return html.unescape(re.sub("<[^>]*>", " ", response if isinstance(response, str) else response.text))


def test_every_id_has_its_english_and_no_english_is_unused():
    used = set().union(*ids_by_file().values(), stored_wordings())
    assert used - english().keys() == set(), "These lack their English."
    assert english().keys() - used == set(), "These are unused."


@pytest.mark.parametrize("locale", TRANSLATED)
def test_every_id_has_its_translation_and_no_translation_is_unused(locale):
    with (LOCALES / f"{locale}.po").open("rb") as file:
        entries = {entry.id for entry in read_po(file) if entry.id}
    assert english().keys() - catalog(locale).keys() == set(), "These lack a translation."
    assert entries - english().keys() == set(), "These are unused."


@pytest.mark.parametrize("locale", TRANSLATED)
def test_a_translation_has_the_placeholders_of_its_english(locale):
    texts, source = catalog(locale), english()
    assert [one for one in texts.keys() & source.keys() if placeholders(texts[one]) != placeholders(source[one])] == []


def test_every_call_gives_the_arguments_that_its_text_takes():
    texts = english()
    calls = [(path.name, *call) for path in ids_by_file() for call in calls_in(path)]
    assert [(file, one) for file, one, names in calls if one not in texts or names != placeholders(texts[one])] == []


def test_a_reworded_message_keeps_its_chinese(monkeypatch):
    monkeypatch.setitem(ENGLISH, "did_you_mean", 'Perhaps "{name}" was meant.')
    hint = suggest("prot", ["port"])
    assert (hint, translate(hint, "zh")) == ('Perhaps "port" was meant.', "你是指“port”吗？")


def test_a_reworded_page_keeps_its_chinese(monkeypatch):
    app = Flask(__name__)
    pages.install(app)
    monkeypatch.setitem(catalog("en"), "keys.confirm_revoke", "End {name} now?")
    for locale, expected in (("en", "End &lt;b&gt; now?"), ("zh", "永久吊销 &lt;b&gt;？")):
        with app.test_request_context(headers={"Accept-Language": locale}):
            assert render_template_string('{{ _("keys.confirm_revoke", name="<b>") }}') == expected


def test_a_message_keeps_its_id_in_an_error_a_list_and_another_process():
    message = join(" ", [msg("no_such_profile", name="the defaults"), msg("did_you_mean", name="a. b")])
    carried = [str(ValueError(message)), pickle.loads(pickle.dumps(message))]
    carried += unpack(msgspec.json.decode(msgspec.json.encode(pack([message]))))
    assert {translate(one, "zh") for one in carried} == {"没有配置方案“the defaults”。你是指“a. b”吗？"}
    plain = 'There is no profile "the defaults". Did you mean "a. b"?'
    assert (translate(message, "en"), msgspec.json.encode(message)) == (plain, msgspec.json.encode(plain))


def test_a_fault_in_the_settings_is_translated_around_its_names():
    error = SettingsError(msg("not_a_setting") + " " + msg("choose_from", names="a, b"), ("server", "prot"), 3)
    assert translate(str(error), "zh") == "gateway.toml，第 3 行：server.prot 不是有效的设置项。可选：a, b。"
    assert translate("period: " + msg("must_be_one_of", names="daily") + ".", "zh") == "period: 必须是以下之一：daily。"


def test_a_translation_never_shows_what_was_masked():
    message = msg("no_such_profile", name="sk-secret")
    assert translate(rewrite(message, lambda text: text.replace("sk-secret", "...")), "zh") == "没有配置方案“...”。"
    in_context = rewrite(message, lambda text: text.replace('profile "sk-secret"', "..."))
    assert translate(in_context, "zh") == "There is no ...."


def test_every_wording_of_a_stored_message_is_translated():
    for message_id, wordings in stored_wordings().items():
        assert ENGLISH[message_id] in wordings, f"Add the new wording of {message_id} to stored.toml."
        values = {name: f"<{name}>" for name in placeholders(ENGLISH[message_id])}
        chinese = catalog("zh")[message_id].format_map(values)
        assert {translate(wording.format_map(values), "zh") for wording in wordings} == {chinese}


@pytest.mark.parametrize("target", ["deepseek:deepseek-chat", "ollama:qwen3:8b"])
def test_a_stored_reason_is_translated_after_the_target_that_it_is_about(target):
    assert translate(f"{target} lacks vision", "zh") == f"{target} 不支持 vision"


def test_a_text_that_was_stored_before_a_rewording_keeps_its_chinese(monkeypatch):
    monkeypatch.setitem(ENGLISH, "by_pattern", "a match of {pattern}")
    assert translate('the pattern "a*"', "zh") == translate(msg("by_pattern", pattern="a*"), "zh") == "模式“a*”"


@pytest.mark.parametrize(
    ("stored", "chinese"),
    [
        ('502 Provider "p": closed the connection without a reply.', "502 服务商“p”：未应答就关闭了连接。"),
        ('400 Provider "p": model is needed.', "400 服务商“p”：model is needed."),
        ('429 Provider "p": Try again.', "429 服务商“p”：Try again."),
        ('429 Provider "p": Wait, and try again.', "429 服务商“p”：Wait, and try again."),
        ('No route for model "a". Did you mean "b"?', "模型“a”没有路由。你是指“b”吗？"),
        ("Slow down. Try again.", "Slow down. Try again."),
    ],
)
def test_in_a_stored_text_the_words_of_others_stay(stored, chinese):
    assert translate(stored, "zh") == chinese


@pytest.mark.parametrize(
    "stored",
    [
        'The key "a" has $1.00 left of its daily budget, which is held for requests under way. Try again in 2s.',
        'The team "a" has some left of its total budget, which is held for batches that have not ended.',
        'The user "a" has $1.00 left of its weekly budget, beside $2.00 that other batches hold, and this batch may '
        "cost up to $3.00. Send fewer requests, or give each a lower limit on its output tokens.",
        "The gateway has too little left of its monthly budget, and this batch may cost up to $3.00.",
        'This request waited 5 seconds for the provider "a", and its turn did not come. '
        'The provider "a" is at its concurrency limit of 1 at a time. Try again in 2s.',
        'Provider "a": gave no output within 5 s (first_output_timeout).',
        'The key "a" has the role read-only, which may not send requests to models.',
    ],
)
def test_a_stored_refusal_keeps_no_english_sentence(stored):
    assert re.findall("[A-Za-z]+ [a-z]+", translate(stored, "zh")) == []


def test_the_refusal_of_any_outer_fields_type_or_size_is_translated():
    def fields_of(envelope):
        return [*envelope().fields.values(), *(one for kind in envelope.__subclasses__() for one in fields_of(kind))]

    importlib.import_module("gateway.dialects.registry")
    refusals = set()
    for field, value in itertools.product(fields_of(Envelope), (object(), -1)):
        if isinstance(field, Typed) and not field.accepts(value):
            with pytest.raises(ValidationError) as caught:
                field.deserialize(value)
            refusals.add(f"a[0].b: {caught.value.messages[0]}")
    assert len(refusals) > 8
    assert [one for one in refusals if not is_known(one)] == []


def test_the_browsers_language_is_used(gateway):
    assert "登录" in gateway.request("GET", "/ui/sign-in", headers={"Accept-Language": "zh-CN,zh;q=0.9"}).text


def test_what_operations_say_is_shown_in_chinese(console, gateway, upstream):
    gone = {"urls": {"chat": f"http://127.0.0.1:{free_port()}/v1"}}
    gateway.configure(providers={"chat": providers_at(upstream)["chat"], "gone": gone}, routes={"a*": "chat:m"})
    console.session.headers["Accept-Language"] = "zh-CN"
    upstream.default = json_reply({"error": {"message": "The tools changed."}}, 400)
    request = gateway.record(gateway.post(*hello("chat", "ab")))["id"]

    assert "必须是 1 到 65535 的整数" in shown(console.post("settings", form="address", port="x"))
    assert "必须是大于 0" in shown(console.post("keys", form="create", name="mei", budget="x", role="client"))
    assert "模式“a*”" in shown(console.get("routes?model=ab"))
    assert "模式“a*”" in shown(console.get(f"logs/{request}"))
    assert "服务商“chat”：The tools changed." in shown(console.post("providers/chat/test", model="m"))
    assert "服务商“gone”：拒绝了连接。" in shown(console.post("providers/gone/test", model="m"))
    token = re.search(r'name="form_token" value="(.*?)"', console.get("keys"))[1]
    refused = console.session.get(f"{gateway.url}/api/v1/topics/none", headers={"X-Form-Token": token})
    assert "此密钥下没有这个话题" in refused.json()["error"]["message"]
    findings = shown(console.post("settings/check").text.partition('class="verdicts"')[2].partition("</ol>")[0])
    english = re.sub(r"gatewayctl [a-z -]+|The tools changed", "", findings)
    assert ("gateway.db 完好" in findings, re.findall(r"[A-Za-z]+ [a-z]+ [a-z]+", english)) == (True, [])


def test_a_refused_model_list_is_explained_in_chinese(console, gateway, upstream):
    gateway.configure(providers={"chat": providers_at(upstream)["chat"]})
    console.session.headers["Accept-Language"] = "zh-CN"
    upstream.default = json_reply({"error": {"message": "Wrong key."}}, 401)

    assert "服务商“chat”：Wrong key.（HTTP 401）" in shown(console.post("providers/chat/fetch", form="fetch"))


def test_a_message_without_its_full_stop_keeps_its_chinese():
    shorter = without_full_stop(msg("provider_error", name="a", message=msg("lists_no_models")))
    assert shorter == 'Provider "a": lists no models'
    assert translate(shorter, "zh") == "服务商“a”：" + catalog("zh")["lists_no_models"]


def test_the_cause_of_a_cache_miss_and_its_advice_are_shown_in_chinese(console, gateway, upstream):
    gateway.configure(providers={"chat": providers_at(upstream)["chat"]})
    console.session.headers["Accept-Language"] = "zh-CN"
    upstream.reply(Say(usage=(5000, 4000, 5)), Say(usage=(6000, 0, 5)))
    for turn, system in enumerate(("It is Monday", "It is Tuesday")):
        earlier = [*HELLO, {"role": "assistant", "content": "Hi"}] * turn
        messages = [{"role": "system", "content": system}, *earlier, *HELLO]
        missed = gateway.record(gateway.post(*hello("chat", "chat:m", messages=messages, prompt_cache_key="one talk")))

    assert catalog("zh")["miss_system"] in shown(console.get("overview/misses"))
    page = shown(console.get(f"logs/{missed['id']}"))
    assert catalog("zh")["miss_system"] in page
    assert catalog("zh")["miss_system_advice"] in page
