"""What a process and all its descendants use, as Linux accounts for it."""

import os
import time
from contextlib import suppress
from pathlib import Path

_PARENT, _CHILDREN_USER_TICKS, _CHILDREN_SYSTEM_TICKS = 1, 13, 14


def cpu_seconds(root: int) -> dict[int, float]:
    """By process, with its threads and the children that it has waited for."""
    seconds = {}
    for pid, status in _tree(root).items():
        ticks = int(status[_CHILDREN_USER_TICKS]) + int(status[_CHILDREN_SYSTEM_TICKS])
        with suppress(OSError):  # it has just ended
            seconds[pid] = time.clock_gettime(_cpu_clock(pid)) + ticks / os.sysconf("SC_CLK_TCK")
    return seconds


def memory_bytes(root: int) -> int:
    """The proportional set size, in which a page that processes share is split among them."""
    kibibytes = 0
    for pid in _tree(root):
        with suppress(OSError):
            lines = Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()
            kibibytes += sum(int(line.split()[1]) for line in lines if line.startswith("Pss:"))
    return kibibytes * 1024


def peak_memory_bytes(root: int) -> int:
    """The greatest resident size that any of the processes has had."""
    statuses = (Path(f"/proc/{pid}/status").read_text() for pid in _tree(root))
    return 1024 * max(int(status.partition("VmHWM:")[2].split()[0]) for status in statuses)


def _cpu_clock(pid: int) -> int:
    """clock_getcpuclockid(3), which Python lacks. The times in /proc go in steps of 10 ms, too coarse for a turn."""
    return ~pid << 3 | 2


def _tree(root: int) -> dict[int, list[str]]:
    """Each process's fields in /proc/PID/stat, after its name."""
    everyone = {}
    for folder in Path("/proc").iterdir():
        if folder.name.isdecimal():
            with suppress(OSError):
                everyone[int(folder.name)] = (folder / "stat").read_text(errors="replace").rsplit(")", 1)[1].split()
    tree, generation = {}, {root} & everyone.keys()
    while generation:
        tree.update({pid: everyone[pid] for pid in generation})
        generation = {pid for pid, status in everyone.items() if int(status[_PARENT]) in generation}
    return tree
