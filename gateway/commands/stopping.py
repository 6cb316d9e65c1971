"""Lets a command that calls a provider write that call's record when it is told to stop."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def stopping_like_ctrl_c() -> Iterator[None]:
    """The first SIGTERM or SIGHUP raises KeyboardInterrupt. One that is ignored, as under nohup, stays so."""
    numbers = [number for number in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(number) == signal.SIG_DFL]
    stopping = False

    def stop(*_: object) -> None:
        nonlocal stopping
        if not stopping:  # a closed terminal sends two, and the second would break off the writing
            stopping = True
            raise KeyboardInterrupt

    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
