"""The real programs as providers, each pointed at a scripted model."""

import json

import pytest

from tests.support.agents import run_isolated

OWN = {
    "claude": {"retried": ["It is 42.", "It is fort\n\nIt is 42."] * 2},
    "codex": {"turn_limit_in_background": "agent_turn_limit"},
}


@pytest.mark.timeout(600)
@pytest.mark.parametrize("program", ["claude", "codex", "gemini"])
@pytest.mark.outside
def test_it_answers_resumes_keeps_to_its_mode_and_leaves_nothing_behind(tmp_path, program):
    assert json.loads(run_isolated("tests.support.agent_provider_run", program, tmp_path)) == {
        "heard": ["Hello", [1000, 800, 50]],
        "resumed": True,
        "second_usage": 1000,
        "sent": ["walrus", "sailor", "And now?"],
        "lost": "agent_session_lost",
        "default_answers": True,
        "default_writes": False,
        "workspace_writes": True,
        "writes_outside": False,
        "tools_told": True,
        "turn_limit": "agent_turn_limit",
        "read": {"read-only": ["plain-words"], "full": ["plain-words"]},
        "read_without_isolation": {
            "read-only": ["plain-words", "planted-secret"] if program == "codex" else ["plain-words"],
            "full": ["plain-words", "planted-secret", "in-environ"],
        },
        "writes_in_own_folder": True,
        "had_children": True,
        "left": [],
        "after_abort": "Hello",
        "loop": "agent_loop",
        "signed_out": "agent_signed_out",
        **OWN.get(program, {}),
    }
