"""Whatever edits came before, switching profiles keeps every routing and every comment."""

import random
import tomllib

import pytest

from gateway.admin import endpoints, profiles, routes, rules
from gateway.settings.review import Review
from gateway.settings.sections import comments_in
from tests.support.moving import Mover

PROVIDER = '[providers.a]\nurls = { chat = "http://127.0.0.1:1" }\n'
STARTS = (
    PROVIDER,
    '# one\nroutes.m = "a:x"  # two\n' + PROVIDER,
    'routes = { m = "a:x" }  # one\nrules = [{ to = "a:x" }]\nprofiles = { q = { routes = { n = "a:y" } } }\n'
    + PROVIDER,
    '[profiles.q]\n# one\n[Routes]\nm = "a:x"  # two\n' + PROVIDER + '[rules]\nto = "a:x"\n[profiles.r.defaults]\n',
    "cc-gw.json",
)


@pytest.mark.parametrize("seed", range(15))
def test_a_switch_and_back_loses_nothing(tmp_path, seed):
    mover, chance, start = Mover(tmp_path), random.Random(seed), STARTS[seed % len(STARTS)]
    mover.toml.write_text(PROVIDER if start.endswith(".json") else start)
    if start.endswith(".json"):
        mover.take(start)
    file = mover.installation.settings
    file.review = Review(confirmed=True)
    endpoints.set_endpoint(file, "own")
    saved = {}

    def routing():
        return [mover.settings.routing, *(one.routing for one in mover.settings.endpoints.values())]

    for step in range(12):
        endpoint, target, name = chance.choice([None, "own", "openai"]), f"a:m{step}", chance.choice("pqr")
        match chance.randrange(6):
            case 0:
                routes.set_route(file, chance.choice("mn"), routes.chain_of([target, "a:x"], "fastest"), endpoint)
            case 1:
                rules.put_rule(file, None, {"images": True, "to": target}, endpoint)
            case 2 | 3:
                profiles.save_profile(file, name)
                saved[name] = routing()
            case _ if saved:
                comments, name = set(comments_in(file.text())), chance.choice(sorted(saved))
                profiles.use_profile(file, name)
                assert routing() == saved[name]
                assert comments <= set(comments_in(file.text()))
        assert set(saved) <= set(tomllib.loads(file.text()).get("profiles", ()))
