"""The tool with which each real agent runs a command."""

from tests.support.prompts import declared

#: The field of the command, by the tool's name.
COMMAND_FIELDS = {"Bash": "command", "exec_command": "cmd", "run_shell_command": "command", "bash": "command"}


def shell_tool(body):
    """The name of the one that a request offers, or None."""
    return next((name for name in COMMAND_FIELDS if name in declared(body)), None)
