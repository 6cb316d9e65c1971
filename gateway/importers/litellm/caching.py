"""Reads LiteLLM's response cache, which is one for the whole proxy, as a `cache` on each route."""

from gateway.importers.litellm.source import LeftOut, ProxySettings

#: Seconds, for a file that names none.
_USUAL_LIFETIME = 60
_LIFETIMES = ("ttl", "default_in_redis_ttl", "default_in_memory_ttl")
_BY_ROUTE = "Give each route that should have one a cache: gatewayctl routes set NAME TARGET --cache SECONDS"


def read_caching(source: ProxySettings) -> None:
    """Call it once the routes have been read."""
    found, switches = source.found, [(source.holder(name), name) for name in ("cache", "cache_responses")]
    places = [holder.at(name) for holder, name in switches if holder.flag(name)]
    params = source.holder("cache_params").table("cache_params")
    try:
        if not places:
            return
        calls = {call.removeprefix("a") for call in params.texts("supported_call_types")}
        if params.text("mode").lower() == "default_off":
            raise LeftOut("It held only for requests that asked for it.")
        if "supported_call_types" in params and not {"completion", "embedding"} <= calls:
            raise LeftOut("It held only for some kinds of call.")
        lifetime = next((one for name in _LIFETIMES if (one := source.number(params, name)) is not None), None)
        if lifetime is not None and lifetime <= 0:
            raise LeftOut("Its answers had no time to live.")
    except LeftOut as why:
        found.skip(places[0], f"{why} {_BY_ROUTE}")
    else:
        lifetime = lifetime or _USUAL_LIFETIME
        routes = found.routings[""].routes
        routes |= {name: chain | {"cache": lifetime} for name, chain in routes.items()}
        found.notes.append(f"Each route caches answers for {lifetime:g} s: for each key apart, and only exact matches.")
    finally:
        params.ignore()  # the rest says where LiteLLM kept its answers
