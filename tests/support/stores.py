"""An empty store, for the many tests that need one and are not about making it."""

import tempfile
from functools import cache
from pathlib import Path

from gateway.settings.backends import open_sqlite
from gateway.settings.home import Home, write_atomically


@cache
def _migrated():
    with tempfile.TemporaryDirectory() as folder:
        home = Home(Path(folder))
        home.create()
        open_sqlite(home)
        return home.database.read_bytes()


def give_store(home):
    """Spares the home its migrations, unless it has a store already."""
    if not home.database.exists():
        home.create()
        write_atomically(home.database, _migrated())
