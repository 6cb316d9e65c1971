"""Keeps threads away from log handlers, such as those of gunicorn's `--log-config`.

A handler takes a lock for each record. gevent has patched that lock, so a waiter in another thread may never be woken.
"""

import logging
from functools import partial

import gevent
from gevent.monkey import get_original

_thread_id = get_original("_thread", "get_ident")


def confine_handlers_to_loop() -> None:
    """Has each handler that exists by now handle a thread's records in a greenlet of the caller's event loop."""
    loop, loop_thread = gevent.get_hub().loop, _thread_id()

    def admit(handler: logging.Handler, record: logging.LogRecord) -> bool:
        if _thread_id() == loop_thread:
            return True
        loop.run_callback_threadsafe(gevent.spawn, handler.handle, record)
        return False

    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    handlers = [handler for one in loggers if isinstance(one, logging.Logger) for handler in one.handlers]
    for handler in filter(None, {*handlers, logging.lastResort}):
        handler.filters.insert(0, partial(admit, handler))  # first, so that the others see each record once
