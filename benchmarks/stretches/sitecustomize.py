"""Python loads this as it starts. Each forked worker then keeps its longest stretch in a file, as one double."""

import mmap
import os
import pathlib
from time import thread_time

import greenlet


def _trace() -> None:
    with pathlib.Path(os.environ["LONGEST_STRETCH_FILE"]).open("r+b") as file:
        longest = memoryview(mmap.mmap(file.fileno(), 0)).cast("d")
    began = thread_time()

    def on_switch(_event: str, _greenlets: object) -> None:
        nonlocal began
        now = thread_time()
        longest[0], began = max(longest[0], now - began), now

    greenlet.settrace(on_switch)


os.register_at_fork(after_in_child=_trace)
