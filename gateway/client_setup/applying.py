"""Writes the gateway into one client's settings, and takes it out again."""

from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path

from msgspec.structs import replace

from gateway.admin.model_gaps import gaps_of
from gateway.client_setup.applied_changes import Applied, AppliedStore, latest_at
from gateway.client_setup.clients import client_named
from gateway.client_setup.clients.base import CodingClient
from gateway.client_setup.connection import GatewaySource
from gateway.client_setup.discovery import client_config
from gateway.client_setup.files import ConfigFile, close_to_others, diff_of, read_file
from gateway.client_setup.local import LocalGateway
from gateway.client_setup.patches import Patch, drifted, loses, patch_of, patched, unpatched
from gateway.daemon.control import running_url
from gateway.installation import Installation
from gateway.neutral.parts import Json
from gateway.settings.home import Home
from gateway.text import msg

#: A file, and the text that it is to have.
Change = tuple[ConfigFile, str | None]


def apply(
    home: Home,
    gateway: GatewaySource,
    client: CodingClient,
    model: str | None = None,
    dry_run: bool = False,
    mcp: bool | None = None,
) -> Json:
    """Points the client at the gateway, changing all its files or none.

    A chosen model stays while it is served, and /mcp stays registered unless `mcp` is False.
    """
    for path in client.files():
        read_file(path).values()  # before a key or a route is made
    gateway = gateway.seen_by(client.name)
    store, folder = AppliedStore(home), str(client.folder().resolve())
    last = latest_at(store.load(client.name), client.folder())
    former = last.chosen if last else None
    chosen = model or (former if former and gateway.model(former, client.dialect) else None)
    notes: list[str] = []
    config = client_config(gateway, client, chosen, notes, dry_run)
    wanted = client.settings(config)
    with_mcp = client.mcp_settings(config) if (last and last.mcp if mcp is None else mcp) else {}
    wanted |= {path: {**wanted.get(path, {}), **settings} for path, settings in with_mcp.items()}
    if mcp and not with_mcp:
        notes.append(f"{client.title} was not given /mcp. Add {config.mcp_url} to its MCP servers yourself.")
    with nullcontext() if dry_run else store.locked():
        known = store.load(client.name)
        earlier = latest_at(known, client.folder())
        files, patches, superseded = list[ConfigFile](), list[Patch](), list[Patch]()
        originals: list[tuple[ConfigFile, Patch]] = []
        for path, settings in wanted.items():
            same_file = (one for one in _undoing_order(known) if patch_of([one[0]], path))
            old, old_key = next(same_file, (None, ""))  # it may be another folder's, through a link
            files.append(file := read_file(path))
            patches.append(patch := patched(file, settings, client.connection, old, old_key))
            if old:
                superseded.append(old)
                since = set(drifted(old, file.values()))  # what the user has set since is overwritten too
                theirs = replace(patch, before=file.text, settings=[one for one in patch.settings if one[0] in since])
                originals += [(replace(file, text=patch.before), one) for one in (old, theirs)]
        changes: list[Change] = [(file, patch.after) for file, patch in zip(files, patches, strict=True)]
        earlier_patches, earlier_key = (earlier.patches, earlier.key) if earlier else ([], "")
        for patch in earlier_patches:
            if not patch_of(patches, Path(patch.path)):
                text = unpatched(file := read_file(Path(patch.path)), patch, earlier_key).text
                changes.append((file, text))
                superseded.append(patch)
                originals.append((replace(file, text=text), patch))
        if not dry_run:
            made = earlier.made_folder if earlier else not client.folder().exists()
            name, window = config.model.name, config.model.window
            applied = Applied(folder, config.url, config.key, gateway.is_team, name, chosen, window, patches, made)
            applied = replace(
                applied, listing=config.listing, asks_gateway=client.asks_gateway(config), mcp=bool(with_mcp)
            )
            others = [replace(one, patches=[own for own in one.patches if own not in superseded]) for one in known]
            notes += _keep_originals(store, client, originals)
            with ExitStack() as undo:
                store.save(client.name, [*(one for one in others if one.patches), applied])
                undo.callback(store.save, client.name, known)
                closed = [one.path for one in patches if config.key in one.after and close_to_others(Path(one.path))]
                _write(changes, undo)
            notes += [msg("file_made_private", path=path) for path in closed]
    notes += [problem + " " + fix for problem, fix in client.obstacles(config.url, config.key)]
    connection = {
        "url": config.url,
        "is_team": gateway.is_team,
        "model": config.model.name,
        "context_window": config.model.window,
        "mcp_url": config.mcp_url if with_mcp else None,
    }
    models = {"models": [model.name for model in config.models], "gaps": gaps_of(config.model, config.models)}
    return {**_report(client, changes, notes, dry_run), **connection, **models, "target": config.model.target or None}


def restore(home: Home, client: CodingClient, dry_run: bool = False) -> Json:
    """Restores every folder that was applied to, whatever the agent's folder variable says now."""
    store = AppliedStore(home)
    changes: dict[Path, Change] = {}
    notes: list[str] = []
    originals: list[tuple[ConfigFile, Patch]] = []
    with nullcontext() if dry_run or not store.load(client.name) else store.locked():
        known = store.load(client.name)
        for patch, key in _undoing_order(known):
            path = Path(patch.path)
            file, text = changes.get(path.resolve()) or (found := read_file(path), found.text)
            left = unpatched(replace(file, text=text), patch, key)
            changes[path.resolve()] = file, left.text
            originals.append((replace(file, text=left.text), patch))
            notes += [msg("changed_since_and_stays", names=".".join(place), path=path) for place in left.changed]
            if left.connection_stays:
                notes.append(msg("address_and_key_not_restored", path=path))
        if known and not dry_run:
            notes += _keep_originals(store, client, originals)
            with ExitStack() as undo:
                _write([*changes.values()], undo)
            store.save(client.name, [])
            for folder in (Path(applied.folder) for applied in known if applied.made_folder):
                with suppress(OSError):  # the agent has put something in it
                    folder.rmdir()
    return {**_report(client, [*changes.values()], notes, dry_run), "was_applied": bool(known)}


def _undoing_order(known: list[Applied]) -> list[tuple[Patch, str]]:
    """Returns each patch with its key, the latest first, and those made through a link last."""
    patches = [(patch, applied.key) for applied in reversed(known) for patch in applied.patches]
    return sorted(patches, key=lambda one: any(map(Path.is_symlink, (Path(one[0].path), Path(one[0].path).parent))))


def _keep_originals(store: AppliedStore, client: CodingClient, originals: list[tuple[ConfigFile, Patch]]) -> list[str]:
    """Saves the former text of each file that lacks a value which its patch replaced, and returns notes."""
    return [
        msg("file_partly_restored", path=patch.path, copy=store.keep_original(client.name, patch))
        for file, patch in originals
        if loses(file, patch)
    ]


def _write(changes: list[Change], undo: ExitStack) -> None:
    for file, text in changes:
        file.replace(text)
        undo.callback(ConfigFile(file.path, text, file.mark).replace, file.text)
    undo.pop_all()


def _report(client: CodingClient, changes: list[Change], notes: list[str], dry_run: bool) -> Json:
    files = [{"path": str(file.path), "diff": diff_of(file, text)} for file, text in changes if text != file.text]
    return {"name": client.name, "title": client.title, "dry_run": dry_run, "files": files, "notes": notes}


def apply_here(installation: Installation, name: str, reached_at: str, mcp: bool | None = None) -> Json:
    """Points a client at this gateway, as `apply` does. `reached_at` is its address if a bare gunicorn runs it."""
    gateway = LocalGateway(installation)
    gateway.url = running_url(installation) or reached_at.rstrip("/")
    return _logged(installation, "client.apply", apply(installation.home, gateway, client_named(name), mcp=mcp))


def restore_here(installation: Installation, name: str) -> Json:
    return _logged(installation, "client.restore", restore(installation.home, client_named(name)))


def _logged(installation: Installation, action: str, report: Json) -> Json:
    """Audits a change after it was made, since it makes keys and routes in transactions of their own."""
    paths = [file["path"] for file in report["files"]]
    with installation.audited(action, report["name"], paths):
        return {"title": report["title"], "paths": paths, "notes": report["notes"]}
