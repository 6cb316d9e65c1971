"""The real coding agents write their histories so that a worker need not decode the old turns again."""

import json

import pytest

from tests.support.agent_loop_run import FINAL_TEXT
from tests.support.agents import run_isolated

pytestmark = pytest.mark.outside


@pytest.mark.parametrize(
    ("client", "model", "provider"),
    [
        ("claude", "claude-sonnet-4-5", "messages"),
        ("claude", "claude-sonnet-4-5", "chat"),
        ("codex", "m", "responses"),
        ("codex", "gpt-5.5", "messages"),
        ("gemini", "m", "gemini"),
        ("opencode", "m", "responses"),
    ],
)
def test_no_request_in_the_later_part_of_a_tool_loop_is_decoded_whole(tmp_path, client, model, provider):
    report = json.loads(run_isolated("tests.support.agent_loop_run", client, tmp_path, model, provider))

    assert report["refusals"] == []
    assert FINAL_TEXT in report["stdout"], report
    assert max(report["decoded"][-8:]) < 1
