"""A batch holds its budget until it ends, and is then booked exactly once, at batch rates."""

import threading
import time
from dataclasses import replace
from decimal import Decimal

import anthropic
import openai
import pytest
import tomlkit

from gateway.access.account import Account
from gateway.access.batch_holds import batch_holds
from gateway.access.caller import Budget, Caller, Limits
from gateway.access.holders import Holder
from gateway.admin import backups, budgets, keys, users
from gateway.admin.access_state import read_access
from gateway.admin.budget_holders import list_budgets, set_budget
from gateway.admin.carried_batches import copy_missing_batches
from gateway.batches.billing import blank_record
from gateway.batches.store import BatchStore
from gateway.batches.values import Batch, Contents, Routed
from gateway.installation import Installation
from gateway.settings.home import Home
from gateway.store.database import migrate, open_database
from gateway.store.models import BatchRow
from gateway.store.sql import transaction
from gateway.usage.ceiling import BATCH_CONTEXT
from gateway.usage.prices import tariff_for
from tests.console.forms import Console
from tests.support.batch_provider import INPUT, OUTPUT
from tests.support.batching import COST, PRICE, Maker, batch_settings, line, message
from tests.support.ctl import Ctl
from tests.support.gateway import PROVIDER_KEY, Gateway, wait_for
from tests.support.keys import unused_name
from tests.support.native import Api
from tests.support.records import record as plain_record
from tests.support.upstream import CUT, Reply, json_reply

#: A gunicorn config with which a worker soon gives up on a store that does not take an accepted batch's id.
SHORT_STORE_WAIT = """
from gateway.runtime import patch_for_gevent
patch_for_gevent()
from gateway.batches import service
service.STORE_WAIT = 0.5
"""

FORMS = ["openai", "anthropic"]
REFUSED = (openai.RateLimitError, anthropic.RateLimitError)


def booked(key, batch_id):
    """The batch's entry once it is booked. The gateway's own look at it may be under way."""
    return wait_for(lambda: (entry := key.check(batch_id))["booked_at"] and entry)


@pytest.mark.parametrize("form", FORMS)
def test_a_batch_holds_its_budget_and_is_booked_once_at_batch_rates(gateway, provider, form):
    key = Maker(gateway, budget=1.5)
    batch = key.submit(form)
    spent, held = key.standing
    assert (spent, held) == (0, key.entry(batch)["held"])
    assert 2 * COST < held < 1.5
    with pytest.raises(REFUSED, match="that other batches hold"):
        key.submit(form)
    assert len(provider.batches) == 1

    gateway.clear_state()
    assert key.standing == (0, held)

    provider.end(batch)
    for _ in range(2):
        key.batches(form).retrieve(batch)
        key.check(batch)
    wait_for(lambda: key.standing == (2 * COST, 0))
    [record] = key.records
    assert (record["cost"], record["input_tokens"], record["output_tokens"]) == (2 * COST, 2 * INPUT, 2 * OUTPUT)
    assert [(one["context"], one["cost"]) for one in record["charges"]] == [({"service_tier": "batch"}, 2 * COST)]
    assert (record["status"], record["estimated"], record["conversation"]) == ("ok", False, batch)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", ["provider", "provider-key"])
def test_a_providers_budget_is_held_and_charged(gateway, upstream, provider, form, kind):
    key, tables = Maker(gateway), batch_settings(upstream)

    def standing(amount):
        for table in tables["providers"].values():
            table.update({"budget": amount} if kind == "provider" else {"per_key": {"budget": amount}})
        gateway.configure(**tables)
        budgets = [one["budget"] for one in list_budgets(key.here) if one["kind"] == kind]
        return tuple(round(sum(one[figure] for one in budgets), 6) for figure in ("spent", "held"))

    before, _ = standing(0.01)
    with pytest.raises(REFUSED, match=r"The provider .* has too little left"):
        key.submit(form)
    standing(10**6)
    batch = key.submit(form)
    assert standing(10**6) == (before, round(key.entry(batch)["held"], 6))
    provider.end(batch)
    booked(key, batch)
    wait_for(lambda: standing(10**6) == (round(before + 2 * COST, 6), 0))


def test_a_batch_holds_only_the_budget_of_the_provider_key_that_took_it(gateway, upstream, provider):
    tables, refused = batch_settings(upstream), []
    tables["providers"]["claude"] |= {"keys": ["sk-first-key", "sk-second-key"], "per_key": {"budget": 10**6}}
    gateway.configure(**tables)

    def refuse_the_first(call):
        refused[:] = refused or [call.headers["x-api-key"]]
        return json_reply({"error": "Slow down"}, 429) if call.headers["x-api-key"] in refused else provider(call)

    upstream.default, key = refuse_the_first, Maker(gateway)
    batch = key.submit("anthropic")

    held = [one["budget"]["held"] for one in list_budgets(key.here) if one["kind"] == "provider-key"]
    assert sorted(held) == [0, pytest.approx(key.entry(batch)["held"])]


def test_a_teams_budget_is_held_and_charged_even_if_the_key_is_revoked(gateway, provider):
    key, team = Maker(gateway), unused_name()
    key.edit(team=team)
    budgets.set_team(key.here, team, {"budget": 1.5})
    batch = key.submit("anthropic")
    colleague = Maker(gateway, team=team)
    with pytest.raises(REFUSED, match=f'The team .?"{team}'):
        colleague.submit("anthropic")

    keys.revoke_key(key.here, key.name)
    provider.end(batch)
    assert booked(key, batch)["cost"] == 2 * COST
    standing = lambda: colleague.get("/api/v1/me").json()["data"]["team_budget"]  # noqa: E731
    wait_for(lambda: (standing()["spent"], standing()["held"]) == (2 * COST, 0))


def test_the_batch_of_a_person_who_was_disabled_meanwhile_is_booked_to_them(gateway, provider):
    users.create_user(here := Installation(Home(gateway.home)), name := unused_name(), {"budget": 1.5})
    batch = (key := Maker(gateway, user=name)).submit("anthropic")

    users.disable_user(here, name)
    provider.end(batch)

    assert booked(key, batch)["cost"] == 2 * COST
    assert key.get(f"/v1/messages/batches/{batch}/results").status_code == 401
    wait_for(lambda: users.get_user(here, name)["budget"]["spent"] == 2 * COST)


@pytest.mark.parametrize("kind", ["user", "tag"])
def test_a_persons_or_a_tags_budget_is_held_and_charged(gateway, provider, kind):
    name, here = unused_name(), Installation(Home(gateway.home))
    users.create_user(here, name, {})
    holder, terms = (f"user:{name}", {"user": name}) if kind == "user" else (f"tag:a={name}", {"tags": {"a": name}})
    set_budget(here, holder, {"budget": 1.5})
    batch = (key := Maker(gateway, **terms)).submit("anthropic")
    gateway.clear_state()

    with pytest.raises(REFUSED, match=r"has \$.* left" if kind == "user" else "has too little left"):
        Maker(gateway, **terms).submit("anthropic")
    provider.end(batch)
    booked(key, batch)
    standing = lambda: next(one["budget"] for one in list_budgets(here) if one["holder"] == holder)  # noqa: E731
    wait_for(lambda: (standing()["spent"], standing()["held"]) == (2 * COST, 0))


@pytest.mark.parametrize(
    ("form", "ending", "succeeded", "status"),
    [
        ("openai", "cancelled", 1, "aborted"),
        ("openai", "expired", 2, "error"),
        ("openai", "failed", 0, "error"),
        ("anthropic", "cancelled", 1, "aborted"),
        ("anthropic", "expired", 0, "error"),
    ],
)
def test_a_batch_that_ends_early_is_charged_for_what_ran(gateway, provider, form, ending, succeeded, status):
    key = Maker(gateway, budget=10)
    provider.end(batch := key.submit(form, 3), ending, succeeded)
    booked(key, batch)
    assert [(one["status"], one["cost"]) for one in key.records] == [(status, succeeded * COST)]
    wait_for(lambda: key.standing == (succeeded * COST, 0))


def test_each_reply_is_priced_by_its_own_model_and_length(gateway, upstream, provider):
    url = upstream.base_url("chat")
    gateway.configure(
        **batch_settings(upstream, real={"preset": "openai", "urls": {"chat": url}, "keys": [PROVIDER_KEY]})
    )
    key, long, small = Maker(gateway), "real:gpt-5.5", "real:gpt-4o-mini"
    batch = key.create(key.upload([line("200000", long), line("100000", long), line("300000", long), line("a", small)]))
    provider.end(batch.id)
    booked(key, batch.id)

    charges = [(one["model"], one["usage"]["input_tokens"], one["cost"]) for one in key.records[0]["charges"]]
    assert charges == [("gpt-5.5", 300_000, 0.756), ("gpt-5.5", 300_000, 1.5045), ("gpt-4o-mini", 1000, 0.000135)]

    path = "/v1/embeddings"
    batch = key.create(key.upload([line("1000000", "real:text-embedding-3-small", path, input="Hi")]), path)
    provider.end(batch.id)
    assert booked(key, batch.id)["cost"] == 0.01


@pytest.mark.parametrize("alias", ["small-latest", "small-0"])
def test_a_reply_that_names_the_snapshot_behind_an_alias_is_priced_as_that_alias(gateway, upstream, provider, alias):
    tables = batch_settings(upstream)
    dear = {"input": 2000, "output": 20000, "service_tiers": {"batch": {"input": 1000, "output": 10000}}}
    tables["providers"]["claude"]["models"] = {"large": {"price": dear}}
    gateway.configure(**tables)
    key = Maker(gateway)
    batch = key.messages.create(requests=[message("a"), message("b", f"claude:{alias}")]).id
    provider.lines[batch][1]["params"]["model"] = "small-20260101"
    provider.end(batch)

    assert booked(key, batch)["cost"] == pytest.approx(11 * COST)


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"preset": "openai"}, (5, 1, 10)),
        ({"urls": {"chat": "https://api.openai.com/v1"}}, (5, 1, 10)),
        ({"preset": "anthropic"}, (5, 1, 10)),
        ({"preset": "groq"}, (5, 5, 10)),
        ({"preset": "dashscope"}, (5, 5, 10)),
        ({"preset": "kimi"}, (6, Decimal("1.2"), 12)),
        ({"urls": {"chat": "https://shop.example/v1"}}, None),
    ],
)
def test_a_sellers_batch_discount_applies_to_a_price_of_ones_own(tmp_path, where, expected):
    seller = {"keys": [PROVIDER_KEY], "price": {"input": 10, "cache_read": 2, "output": 20}, **where}
    settings = Installation(Home(tmp_path)).settings.parse(tomlkit.dumps({"providers": {"shop": seller}}).encode())
    quote = tariff_for(settings.providers["shop"], "unlisted").quote(time.time(), BATCH_CONTEXT)
    [(_, rates)] = quote.tiers
    assert (rates.input, rates.cache_read, rates.output) == (expected or (10, 2, 20))
    assert bool(quote.unpriced) == (expected is None)


@pytest.mark.parametrize(
    ("path", "body", "cost"),
    [
        ("/v1/responses", {"input": "Hi", "max_output_tokens": 300}, COST),
        ("/v1/completions", {"prompt": "Hi", "max_tokens": 300}, COST),
        ("/embeddings", {"input": "Hi"}, 0.1),
        ("/v1/moderations", {"input": "", "model": "gpt:free"}, 0),
        ("/v1/images/generations", {"prompt": "A cat", "model": "gpt:tokens"}, 0.5),
        ("/v1/images/edits", {"prompt": "A cat", "images": [{"image_url": "data:,"}], "model": "gpt:each"}, 0.04),
    ],
)
def test_each_of_openais_paths_can_be_batched(gateway, upstream, provider, path, body, cost):
    settings, free = batch_settings(upstream), {"input": 0, "output": 0}
    each = free | {"images": 40, "service_tiers": {"batch": free | {"images": 20}}}
    tokens = PRICE | {"output_image": 4000}
    tokens["service_tiers"] = {"batch": PRICE["service_tiers"]["batch"] | {"output_image": 2000}}
    prices = {"free": free, "each": each, "tokens": tokens}
    settings["providers"]["gpt"]["models"] = {model: {"price": price} for model, price in prices.items()}
    gateway.configure(**settings)
    key = Maker(gateway, budget=1000)
    batch = key.create(key.upload([line("a", url=path, **body)]), path)
    assert provider.lines[batch.id][0]["body"]["model"] == body.get("model", "gpt:small").removeprefix("gpt:")
    assert key.entry(batch.id)["held"] >= cost
    provider.end(batch.id)
    assert booked(key, batch.id)["cost"] == cost


def test_results_that_come_cut_or_short_are_read_again_and_kept_until_booked(gateway, upstream, provider):
    key = Maker(gateway, budget=10)
    provider.end(batch := key.submit("openai"))
    first = provider.files[provider.batches[batch]["output_file_id"]].splitlines(keepends=True)[0]
    provider.downloads += [Reply([first]), Reply([first, CUT])]

    output = key.openai.batches.retrieve(batch).output_file_id
    assert "only 1 of the 2 replies" in key.entry(batch)["problem"]
    with pytest.raises(openai.ConflictError, match="until the gateway has booked them"):
        key.openai.files.delete(output)
    assert not upstream.deletions

    assert key.openai.files.delete(output).deleted
    assert key.entry(batch)["cost"] == 2 * COST


def test_a_batch_whose_results_are_gone_is_booked_by_the_providers_total(gateway, provider):
    key = Maker(gateway)
    provider.end(batch := key.submit("openai"))
    provider.batches[batch]["usage"] = {"input_tokens": 2 * INPUT, "output_tokens": 2 * OUTPUT}
    provider.downloads += [json_reply({"error": "Gone"}, 404)] * 3
    assert booked(key, batch)["cost"] == 2 * COST
    assert key.records[0]["estimated"]


def test_a_batch_whose_creation_got_no_answer_is_found_and_booked(gateway, upstream, provider):
    key = Maker(gateway, budget=10)
    file = key.upload([line("a")])

    def lose_the_answer(call):
        reply = provider(call)
        return Reply([], before=[CUT]) if call.method == "POST" else reply

    upstream.default = lose_the_answer
    with pytest.raises(openai.InternalServerError, match="may be running the batch") as failure:
        key.create(file)
    assert failure.value.response.headers["x-should-retry"] == "false"
    [batch] = provider.batches
    provider.end(batch)
    wait_for(lambda: key.standing == (COST, 0))
    assert [one.id for one in key.openai.batches.list()] == [batch]


@pytest.mark.parametrize("is_answered", [False, True])
def test_a_creation_is_not_to_be_repeated_if_the_store_fails_once_it_is_sent(tmp_path, upstream, provider, is_answered):
    def lose_the_store(call):
        with transaction(key.here.open_store()) as sql:
            sql.run(f'ALTER TABLE "{BatchRow._meta.table_name}" RENAME TO away')
        return provider(call) if is_answered else Reply([], before=[CUT])

    (config := tmp_path / "short_wait.py").write_text(SHORT_STORE_WAIT)
    with Gateway(tmp_path, flags=("-c", str(config))).configure(**batch_settings(upstream)) as gateway:
        key, upstream.default = Maker(gateway), lose_the_store
        with pytest.raises(anthropic.APIStatusError) as failure:
            key.submit("anthropic")

    assert failure.value.response.headers.get("x-should-retry") == "false"
    assert [batch in failure.value.message for batch in provider.batches] == [True] * is_answered


def test_a_lost_creation_does_not_take_the_batch_that_its_repetition_makes(gateway, upstream, provider):
    key, lists = Maker(gateway), []
    file, was_listed = key.upload([line("a")]), threading.Event()

    def answer(call):
        if call.method == "GET" and "/batches?" in call.path:
            lists.append(call)
            wait_for(lambda: provider.batches)
            was_listed.set()
        elif call.method == "POST" and not lists:
            return Reply([], before=[CUT])
        reply = provider(call)
        return replace(reply, before=[was_listed, 0.3]) if call.method == "POST" else reply

    upstream.default = answer
    with pytest.raises(openai.InternalServerError):
        key.create(file)
    wait_for(lambda: lists)
    batch = key.create(file)
    assert [one.id for one in key.openai.batches.list()] == [batch.id]


def test_a_batch_of_a_removed_provider_waits_until_it_returns_or_is_abandoned(gateway, upstream, provider):
    key, api, ctl = Maker(gateway, budget=10), Api(gateway), Ctl(gateway.home.parent)
    returning, lost = key.submit("anthropic"), key.submit("anthropic")
    assert api.refused("POST", f"/batches/{lost}/abandon") == (409, "conflict")
    gateway.configure()
    wait_for(lambda: key.check(lost)["problem"])
    assert 'no longer have the provider "claude"' in ctl("batches", "list", "--unbooked")

    console = Console(gateway)
    assert "Give up" in console.get("batches")
    assert console.post(f"batches/{lost}/abandon").status_code == 303
    assert api("GET", f"/batches/{lost}").items() >= {"state": "abandoned", "cost": None, "held": 0}.items()

    gateway.configure(**batch_settings(upstream))
    assert api("POST", f"/batches/{returning}/cancel")["provider_status"] == "canceling"
    provider.end(returning, "cancelled", 1)
    booked(key, returning)
    wait_for(lambda: key.standing == (COST, 0))
    assert [one["id"] for one in api("GET", "/batches", limit=2)] == [lost, returning]
    assert "Its cost is $0.3" in ctl("batches", "show", returning)


def test_a_batch_that_nobody_asks_about_is_booked_once_though_its_worker_dies(tmp_path, upstream, provider):
    with Gateway(tmp_path).configure(**batch_settings(upstream)) as gateway:
        key, stall = Maker(gateway, budget=10), threading.Event()
        provider.end(batch := key.submit("anthropic"))
        provider.downloads.append(Reply([provider.results[batch].splitlines(keepends=True)[0], stall]))
        database = key.here.open_store()
        wait_for(lambda: not provider.downloads)
        gateway.stop()
        stall.set()
        with transaction(database):
            BatchRow.update(leased_until=time.time()).execute(database)  # as after the lease's 20 s
        assert key.budget["held"] > 0

        gateway.start()
        wait_for(lambda: key.standing == (2 * COST, 0))
        assert [one["cost"] for one in key.records] == [2 * COST]


def _stored(tmp_path, made_at):
    here = Installation(Home(tmp_path))
    store = BatchStore(here.open_store(), here.journal)
    contents = Contents("/v1/messages", "", "claude", "messages", "", models=[Routed("a", "b", "")], requests=1)
    batch = Batch("req_1", "anthropic", Caller("ann", team="lab"), "", made_at, contents, Decimal(2), provider_id="b1")
    store.add(batch, "first")
    return here, store, batch


def test_either_store_leases_a_batch_to_one_worker_and_books_it_once(tmp_path, either_store):
    here, store, batch = _stored(tmp_path, time.time())
    holders = Holder.of_key(batch.maker), Holder("team", "lab", Limits())
    assert [batch_holds(store.database, holder, 0) for holder in holders] == [{"req_1": 2}] * 2
    assert not store.claim(batch.id, "second", only_if_due=False)
    store.release(batch.id, "first", batch.created_at)
    assert store.upcoming(5) == [(batch.id, batch.created_at)]
    assert [store.claim(batch.id, lease, only_if_due=True) for lease in ("second", "third")] == [True, False]

    record = blank_record(batch)
    record.cost = Decimal(1)
    assert [store.book(batch.id, record) for _ in range(2)] == [True, False]
    assert [one.cost for one in here.open_record_store().latest(5)] == [1]
    assert batch_holds(store.database, holders[0], 0) == {}
    assert [one.booking.cost for one in store.page("ann", "anthropic", 5, None, None)] == [1]
    assert store.page("ann", "anthropic", 5, batch, None) == store.latest(5, unbooked=True)[0] == []


def test_a_restore_loses_no_running_batch_and_no_batchs_cost(tmp_path, either_store):
    (ctl := Ctl(tmp_path))("keys", "create", "ann", "--budget", "50", "--json")
    here = ctl.here
    store = BatchStore(here.open_store(), here.journal)
    [ann] = [one.caller for one in read_access(store.database).keys]

    def start(name):
        contents = Contents("/v1/messages", "", "claude", "messages", "", models=[Routed("a", "b", "")], requests=1)
        store.add(batch := Batch(name, "anthropic", ann, "", time.time() - 1, contents, Decimal(5)), "lease")
        return batch

    def finish(batch, cost):
        (record := blank_record(batch)).cost = Decimal(cost)
        assert store.book(batch.id, record)
        store.release(batch.id, "lease", None)

    def standing():
        budget = budgets.BudgetReader(here, store.database, True).describe(Holder.of_key(ann))
        return budget["spent"], budget["held"]

    earlier = start("req_earlier")
    backups.back_up(here, file := tmp_path / "backup.db")
    finish(earlier, 1)
    later = start("req_later")
    here.open_record_store().save([plain_record("plain", time.time() - 1, key="ann", cost=Decimal(10))])

    assert "keep their present state: 2" in backups.restore(here, file)["notes"][-1]
    assert [one.id for one in store.unbooked(ann.id)] == [later.id]
    assert [one.id for one in here.open_record_store().latest(5)] == [earlier.id]
    assert standing() == (11, 5)
    finish(later, 2)
    assert standing() == (13, 0)


def test_a_batch_made_after_a_store_was_copied_follows_it(tmp_path):
    here, _, batch = _stored(tmp_path, time.time())
    migrate(target := open_database(tmp_path / "target.db"))
    for _ in range(2):
        copy_missing_batches(here.open_store(), target, here.journal)
    assert BatchStore(target, here.journal).unbooked("ann") == [batch]


def test_a_batch_counts_in_the_period_in_which_it_was_made(tmp_path):
    budget = Budget(Decimal(5), "daily")
    today = budget.span(time.time())[0]
    here, store, batch = _stored(tmp_path, today - 60)
    holder, reader = Holder("key", "ann", Limits(budget=budget)), budgets.BudgetReader(here, store.database, True)
    assert reader.describe(holder)["held"] == 0

    record = blank_record(batch)
    record.cost = Decimal(1)
    store.book(batch.id, record)
    assert reader.describe(holder)["spent"] == 0
    assert here.open_record_store().find(batch.id).started_at == today - 60

    account = Account()
    account.advance(budget, today - 60)
    account.spending.batches["req_1"] = Decimal(5)
    assert "held for batches" in account.refusal(holder, today - 60).message
    account.advance(budget, today)
    assert account.refusal(holder, today) is None


def test_a_batch_is_seen_and_cancelled_by_its_key_and_its_teams_admin_only(gateway, provider):
    team = unused_name()
    maker, lead, other = (
        Maker(gateway, team=team),
        Maker(gateway, team=team, role="team-admin"),
        Maker(gateway, team=team),
    )
    batch = maker.submit("openai")

    def act(key, verb):
        return gateway.request("POST", f"/api/v1/batches/{batch}/{verb}", key=key.secret).status_code

    listed = [[one["id"] for one in key.get("/api/v1/batches").json()["data"]] for key in (maker, lead, other)]
    assert listed == [[batch], [batch], []]
    assert [other.get(f"/api/v1/batches/{batch}").status_code, act(other, "check"), act(other, "cancel")] == [404] * 3
    assert [act(lead, "check"), act(maker, "abandon"), act(maker, "cancel")] == [200, 403, 200]
