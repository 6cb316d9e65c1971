"""`gatewayctl logs payload` and `gatewayctl logs replay`."""

import click

from gateway.commands import completion
from gateway.commands.output import installation, json_option, show
from gateway.commands.stopping import stopping_like_ctrl_c
from gateway.commands.terminal import CONTROLS
from gateway.neutral.parts import Json
from gateway.usage.payloads.capture import PARTS


@click.command()
@click.argument("request_id", metavar="ID")
@click.option("--part", type=click.Choice(PARTS, False), help="Print this body alone.")
@json_option
def payload(request_id: str, part: str | None, as_json: bool) -> None:
    """Print a request's bodies, if payloads were on.

    \b
    gatewayctl logs payload req_... --part upstream_request
    """
    from gateway.admin.payloads import show_payload  # it brings the whole relay, which other commands do without

    found = show_payload(installation(), request_id)
    if part:
        if found[part]["capped"] and not as_json:
            click.echo(_heading(part, found[part]), err=True)
        show(found[part], as_json, _printable(found[part]["text"]))
    else:
        sections = [f"{_heading(name, found[name])}\n{_printable(found[name]['text'])}" for name in PARTS]
        show(found, as_json, "\n\n".join(sections))


@click.command()
@click.argument("request_id", metavar="ID")
@click.option(
    "--target",
    metavar="PROVIDER:MODEL",
    help="Send it here, and not where routing would.",
    shell_complete=completion.targets,
)
@json_option
def replay(request_id: str, target: str | None, as_json: bool) -> None:
    """Send a request again from its payload, and print the reply. It is billed and recorded like any other.

    \b
    gatewayctl logs replay req_... --target local:smollm
    """
    from gateway.admin.payloads import replay_request

    with stopping_like_ctrl_c():
        result = replay_request(installation(), request_id, target)
    show(result, as_json, _printable(result["reply"]))
    if result["status"] != "ok":
        raise click.ClickException(f"The replay {result['id']} failed with {result['http_status']}. {result['error']}")
    if not as_json:
        removed = " Secrets had been removed from the request." if result["secrets_removed"] else ""
        click.echo(f"{result['provider']}:{result['model']} answered, as {result['id']}.{removed}", err=True)


def _heading(name: str, body: Json) -> str:
    notes = [f"{body['bytes']:,} bytes"]
    if body["capped"]:
        notes.append("capped")
    if body["secrets_removed"]:
        notes.append(f"secrets removed: {body['secrets_removed']}")
    return f"== {name} ({', '.join(notes)})"


def _printable(text: str) -> str:
    """In JSON, a control character can only stand inside a string, where its escape means the same."""
    return CONTROLS.sub(lambda found: f"\\u{ord(found[0]):04x}", text).rstrip()
