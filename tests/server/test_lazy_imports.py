"""A worker starts without the libraries and modules that only some requests need."""

import subprocess
import sys

ONLY_WHEN_USED = (
    "regex",
    "yaml",
    "botocore",
    "google.auth",
    "azure",
    "pypdfium2",
    "tomlkit",
    "playhouse.migrat",
    "gateway.access.oidc",
    "gateway.admin.keys",
    "gateway.admin.settings",
    "gateway.admin.users",
    "gateway.batches.checking",
    "gateway.client_setup",
    "gateway.dialects.assembly",
    "gateway.dialects.continuation",
    "gateway.dialects.repair.scanner",
    "gateway.guard",
    "gateway.providers.cloud.",
    "gateway.relay.queueing.",
    "gateway.relay.recovery",
    "gateway.relay.response_cache",
    "gateway.relay.vision.file_texts",
    "gateway.relay.web_search.rounds",
    "gateway.search.engines",
    "gateway.tools.mcp.server",
    "gateway.tools.mcp.session",
    "gateway.topics.channels.listener",
    "gateway.topics.turn_runner",
    "gateway.web.console.base",
    "gateway.web.full_app",
)


def test_a_worker_starts_without_what_only_some_requests_need(tmp_path):
    code = f"import sys, gateway.wsgi; print([name for name in sys.modules if name.startswith({ONLY_WHEN_USED})])"
    env = {"HOME": str(tmp_path), "PYTHONPATH": ":".join(sys.path), "DEEPSEEK_API_KEY": "dummy"}
    # The first start writes the settings and makes the store.
    subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, check=True)

    assert subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True).stdout == "[]\n"
