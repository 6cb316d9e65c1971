"""Points clients, the coding agents that call a gateway, at it: for one run, or in their settings until restored."""

from gateway.admin.errors import AdminError
from gateway.text import join


class SetupProblem(AdminError):
    """A failure and its fix, which `clients status` and the console show apart."""

    def __init__(self, problem: str, fix: str, note: str = "") -> None:
        super().__init__(join(" ", filter(None, (problem, note, fix))))
        self.problem, self.fix = problem, fix
