"""Measures a worker's longest CPU time between two switches of greenlets, from inside it."""

from pathlib import Path
from struct import calcsize, unpack

from benchmarks.servers import Gateway

_BLANK = bytes(calcsize("d"))


class Stretches:
    """Made before a gateway starts, it has that gateway load `sitecustomize.py` from this folder."""

    def __init__(self, gateway: Gateway) -> None:
        self._file = gateway.home / "stretch"
        self._file.write_bytes(_BLANK)
        gateway.environment["PYTHONPATH"] += f":{Path(__file__).parent}"
        gateway.environment["LONGEST_STRETCH_FILE"] = str(self._file)

    def take_longest(self) -> float:
        """The seconds of the longest stretch since the last call."""
        with self._file.open("r+b") as file:
            (seconds,) = unpack("d", file.read())
            file.seek(0)
            file.write(_BLANK)
        return float(seconds)
