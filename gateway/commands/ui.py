"""`gatewayctl ui` and `gatewayctl tray`: open the console, set its password, and show the tray icon."""

import webbrowser
from importlib.util import find_spec

import click

from gateway.admin import console_access
from gateway.admin.errors import AdminError
from gateway.commands.output import json_option, local_installation, show
from gateway.commands.performing import perform
from gateway.commands.terminal import read_new_password
from gateway.daemon.control import ensure_running
from gateway.extras import install_command


@click.group(invoke_without_command=True)
@click.option("--url", help="The address at which your browser reaches this gateway, if it is behind a proxy.")
@click.option("--no-browser", is_flag=True, help="Only print the link.")
@json_option
@click.pass_context
def ui(context: click.Context, url: str | None, no_browser: bool, as_json: bool) -> None:
    """Open the console, signed in. The gateway is started if it is not running.

    The console of a team's gateway asks you to sign in.

    \b
    gatewayctl ui
    gatewayctl ui --no-browser --url https://gateway.example.com
    """
    if context.invoked_subcommand:
        return
    link = perform(
        lambda here: console_access.sign_in_link(here, url or ensure_running(here)),
        lambda api: f"{(url or api.url).rstrip('/')}/ui",
    )
    words = "This link signs in once, within two minutes:" if "#" in link else "Sign in to the console at:"
    show({"url": link}, as_json, f"{words}\n{link}")
    if not (no_browser or as_json):
        webbrowser.open(link)


@ui.command()
@click.option("--none", is_flag=True, help="Remove the password.")
@json_option
def password(none: bool, as_json: bool) -> None:
    """Set the owner's password for the console, typed or piped in. All of the owner's sign-ins end."""
    given = None if none else read_new_password()
    console_access.set_password(local_installation(), given)
    show({"password": not none}, as_json, "The password is removed." if none else "The password is set.")


@click.command()
def tray() -> None:
    """Show the gateway's state and today's cost in the system tray, with start, stop and the console."""
    installation = local_installation()
    if not find_spec("pystray"):
        raise AdminError(f"The tray needs an extra. Run: {install_command('tray')}")
    try:
        from gateway.commands.tray_icon import Tray  # needs the extra
    except Exception:  # each desktop's back end fails in its own way where there is no display
        raise AdminError("No desktop with a system tray was found. The console works anywhere: gatewayctl ui") from None
    Tray(installation).run()
