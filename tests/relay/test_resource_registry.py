"""The registry of resources, on both stores."""

import time

import pytest
from msgspec.structs import replace

from gateway.installation import Installation
from gateway.relay.resources import CURSOR_LIFETIME, Resource, ResourceRegistry, ResourceSelection
from gateway.settings.home import Home


def file(name, owner="ann", **fields):
    holder = {"provider": "p", "provider_key": "p#1", "dialect": "chat"}
    return Resource(id=name, owner=owner, kind="file", form="openai", **holder, **{"created_at": 1.5, **fields})


def test_lists_hold_only_live_resources_and_keep_the_place_of_removed_ones(tmp_path, either_store):
    registry = ResourceRegistry(Installation(Home(tmp_path)).open_store())
    a, b, c = file("a"), file("b", document={"filename": "\x00"}, purpose="\x00"), file("c")
    long_gone, expired = file("y", expires_at=time.time() - 2 * CURSOR_LIFETIME), file("z", expires_at=time.time())
    for one in (long_gone, expired, a, b, c, file("a", "bob"), a):
        registry.save(one)
    mine = ResourceSelection(owner="ann")
    assert (registry.page(mine, 2).resources, registry.page(mine, 2).has_more) == ([c, b], True)
    registry.remove(b)
    registry.update(replace(b, name="back"))
    assert (registry.page(mine, 2, "b").resources, registry.page(mine, 2, "b", ascending=True).resources) == ([a], [c])
    assert sorted(one.owner for one in registry.find(["a", "b", "z", "\x00"])) == ["ann", "bob"]
    assert registry.get("bob", "c") is None
    with pytest.raises(LookupError):
        registry.page(mine, 2, "y")
