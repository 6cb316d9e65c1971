"""LiteLLM's file together with those that it includes, and the variables that its values refer to."""

import os
from pathlib import Path

from gateway.importers.entries import Entry, parse_document, read_bytes
from gateway.importers.imported_config import ImportedConfig, Variable

ENVIRON = "os.environ/"


class LeftOut(Exception):
    """A deployment or a server can't be imported. The message says why."""


class ProxySettings:
    """The settings of one LiteLLM proxy, and in `found` what has been made of them so far."""

    def __init__(self, config: Entry, path: Path) -> None:
        files, seen = [(config, path)], {path.resolve()}
        for entry, holder in files:
            for name in entry.texts("include"):
                if (included := holder.parent / name).resolve() not in seen:
                    seen.add(included.resolve())
                    files.append((Entry(parse_document(read_bytes(included), included), name), included))
        self.files = [entry for entry, _ in files]
        self.folder = path.absolute().parent
        self.found = ImportedConfig("litellm", port=4000)
        #: The variables that the files set themselves.
        self.variables = {name: text for one in self.files for name, text in one.pairs("environment_variables").items()}

    def all(self, name: str) -> list[Entry]:
        """The entries of a top-level list, from every file."""
        return [entry for file in self.files for entry in file.tables(name)]

    def holder(self, name: str) -> Entry:
        """The section in which a setting counts: the router's before the library's, and a later file's first."""
        kinds = ("router_settings", "litellm_settings", "general_settings")
        sections = (file.table(kind) for kind in kinds for file in self.files[::-1])
        return next((section for section in sections if name in section), Entry(None))

    def value(self, entry: Entry, name: str) -> str:
        """Returns a setting, with a variable read now. Only a secret can stay a reference."""
        text = entry.text(name)
        if not text.startswith(ENVIRON):
            return text
        variable = text.removeprefix(ENVIRON)
        if not (value := self.variable(variable)):
            raise LeftOut(f"Its {name} needs the variable {variable}. Set it, and import again.")
        self.found.notes.append(f"{entry.at(name)} has the value that {variable} has now, and won't follow it.")
        return value

    def number(self, entry: Entry, name: str) -> float | None:
        return Entry({name: self.value(entry, name)}, entry.place).number(name)

    def variable(self, name: str) -> str:
        """The value that the files give a variable, or else this shell."""
        return self.variables.get(name) or os.environ.get(name, "").strip()

    def secret(self, text: str) -> str | Variable | None:
        """A key or other secret: itself, or the variable that holds it unless the files set that."""
        if text.startswith(ENVIRON):
            text = self.variables.get(text.removeprefix(ENVIRON), text)
        if text.startswith(ENVIRON):
            return Variable(text.removeprefix(ENVIRON))
        return None if text.lower() in ("", "none") else text

    def headers(self, entry: Entry, name: str) -> dict[str, str]:
        """A table of headers, without those that refer to a variable."""
        headers = entry.pairs(name)
        for header in [header for header, value in headers.items() if value.startswith(ENVIRON)]:
            self.found.skip(f"{entry.at(name)}.{header}", "A header can't refer to a variable.")
            del headers[header]
        return headers
