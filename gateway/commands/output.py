"""Prints a command's result, as JSON for programs or as text and tables for people, and shows its progress."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime

import click
import msgspec

from gateway.commands.target import local_home
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.usage.record import storable

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
#: With it, the JSON keeps each message's id and arguments, so that the console can translate what the command found.
message_ids_option = click.option("--message-ids", is_flag=True, hidden=True)


def local_installation() -> Installation:
    """Returns this machine's installation. Raises AdminError where the user means a team's gateway."""
    return Installation(local_home())


def show(value: object, as_json: bool, text: str = "") -> None:
    """Prints the value as JSON, which is UTF-8 in any locale, or else the text."""
    click.echo(msgspec.json.format(msgspec.json.encode(value)) if as_json else text)


def show_warnings(result: Json, as_json: bool) -> None:
    """Prints an operation's warnings on standard error. JSON holds them already."""
    for warning in () if as_json else result.get("warnings", ()):
        click.echo(f"Warning: {storable(warning, 2000)}", err=True)


def show_table(columns: Sequence[str], rows: Iterable[Sequence[object]], right: Collection[str] = ()) -> None:
    """Prints a table whose cells are plain text, whatever they hold. In a pipe, no cell is wrapped or cut."""
    from rich.console import Console  # JSON output should not wait for it
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, header_style="bold", pad_edge=False)
    for column in columns:
        table.add_column(column, justify="right" if column in right else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row))
    console = Console(width=None if sys.stdout.isatty() else 10_000)
    with console.capture() as captured:
        console.print(table)
    for line in captured.get().splitlines():  # padded to its longest cell, every row would wrap in a pager
        click.echo(line.rstrip(" "))


def local_time(moment: str) -> str:
    return f"{datetime.fromisoformat(moment).astimezone():%Y-%m-%d %H:%M:%S}"


def _cell(value: object) -> str:
    return "-" if value in (None, "") else f"{value:,}" if isinstance(value, int) else storable(str(value), 1000)


@contextmanager
def spinner(what: str, shown: bool = True) -> Iterator[Callable[[str], None]]:
    """Shows a spinner and a clock on a terminal's standard error. It yields a function that changes the text."""
    if not (shown and sys.stderr.isatty()):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn("line"), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(what)
        yield lambda text: progress.update(task, description=text)
