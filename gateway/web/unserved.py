"""The parts of the providers' APIs that the gateway does not serve, and the error that says so."""

import re

from gateway.neutral.errors import GatewayError

CODE = "not_served"
#: A pattern for those of Ollama's methods that change a server's models.
OLLAMA_MODEL_CHANGES = "pull|push|create|copy|delete|blobs"

#: What each part is called, and a pattern for the method and the path, which has lost any version in front.
_PARTS = {
    "stored chat completions (to ask a model, use POST)": r"GET /chat/completions$|\w+ /chat/completions/",
    "live sessions": r"\w+ /(realtime|live|ws|auth_tokens)\b",
    "videos": r"\w+ /videos\b|POST /models/.+:predictLongRunning$",
    "custom voices": r"\w+ /(audio/)?voice(s|_consents)\b",
    "fine-tuning and evaluations": r"\w+ /(fine_tuning|evals|tunedModels|tuningJobs)\b",
    "vector stores and file search stores": r"\w+ /(upload/v1\w*/)?(vector_stores|fileSearchStores)\b",
    "uploads in parts (use the files path)": r"\w+ /uploads\b",
    "Gemini's batches": r"POST /models/.+:(batchGenerateContent|asyncBatchEmbedContent)$|\w+ /batches/[^/]+:\w+$",
    "Imagen's methods (use /v1/images)": r"POST /models/.+:predict$",
    "changes to a provider's models": rf"(DELETE|PATCH) /models/|\w+ /api/({OLLAMA_MODEL_CHANGES})\b",
    "this method of a model": r"POST /models/.+[:/]\w+$",
    "the older Text Completions (use /v1/messages)": r"POST /complete$",
    "the agents, sessions and tools that a provider hosts": (
        r"\w+ /(agents|assistants|threads|chatkit|containers|skills|sessions|environments|deployments|deployment_runs"
        r"|dreams|memory_stores|vaults|credentials|tunnels|triggers|interactions|decisions|operations)\b"
        r"|\w+ /files:register$"
    ),
    "the administration of a provider's account": (
        r"\w+ /(organizations?|compliance|safety|user_profiles|content_provenance_checks|webhooks?(_\w+)?)\b"
        r"|\w+ /projects/(?![^/]+/locations/)"
    ),
    "the clouds' own paths (use the SDK's plain client)": r"\w+ /(model/.+/|projects/[^/]+/locations/|publishers/)",
}
_VERSION = re.compile(r"\A/v\d\w*(?=/)")


def unserved_error(method: str, path: str) -> GatewayError | None:
    """The error for a request to a part of a provider's API that has no view here. None for any other request.

    It is a 404, on which clients give up or fall back. They would retry a 501.
    """
    request = f"{method} {_VERSION.sub('', path)}"
    for part, pattern in _PARTS.items():
        if re.match(pattern, request):
            return GatewayError(404, f"This gateway does not serve {part}. /openapi lists its paths.", code=CODE)
    return None
