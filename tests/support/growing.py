"""Conversations that grow as an agent's do, in any dialect, and the bytes that a worker sends for each turn."""

import json
from copy import deepcopy
from types import SimpleNamespace
from unittest import mock

import tomlkit

from gateway.access.caller import OWNER
from gateway.dialects.reasoning_token import PREFIX, seal
from gateway.dialects.registry import CLIENT_DIALECTS
from gateway.neutral.errors import GatewayError
from gateway.neutral.parts import Reasoning
from gateway.providers.quirks import QUIRK_NAMES
from gateway.relay.body import Body
from gateway.relay.learnt_limits import TokenLimits
from gateway.relay.memo.preparing import Preparation
from gateway.relay.memo.reading import BodyReader
from gateway.relay.memo.store import ConversationMemo
from gateway.relay.memo.turns import step_starts
from gateway.relay.operations.generate import Generate
from gateway.relay.output_limit import OutputLimit
from gateway.relay.ownership import Claims
from gateway.relay.request import RelayRequest
from gateway.relay.response_cache.digest import digest_turns
from gateway.routing.candidates import Candidate
from gateway.routing.route_input import CAPABILITIES, RouteInput
from gateway.routing.targets import target_at
from gateway.settings.document import parse_settings
from tests.support.prompts import HISTORY, IMAGE, PDF, declare, request
from tests.support.sending import translator

NAMES = ("read", "write", "search", "3d.render", "long_" * 30, "bash")
#: What may happen in a conversation, beside calls with their results.
ODDITIES = (
    "answers", "system", "images", "documents", "thoughts", "seals", "markers", "unanswered", "stray", "repeated_ids",
    "odd_names", "prefill", "new_settings", "new_tools", "directives", "rewinds", "edits", "spaces", "item_ids",
    "same_steps", "no_call_ids", "forced_tool", "withheld_ids", "thinking", "odd_markers",
    "odd_values", "misplaced", "custom_calls", "new_system", "odd_tools", "odd_choices", "uploads", "blanks", "retries",
    "late_results", "late_question",
)  # fmt: skip
_MARKER = {"cache_control": {"type": "ephemeral"}}
_STRICT = {"name": "exact", "strict": True, "parameters": {"type": "object", "anyOf": [{"required": ["a"]}]}}
_ODD_TOOLS = {
    "messages": [
        {"type": "web_search_20250305", "name": "web_search"},
        {"name": "later", "input_schema": {}, "defer_loading": True},
        {"name": "web_search", "input_schema": {}, "strict": True, "input_examples": [{}]},
    ],
    "chat": [{"type": "custom", "custom": {"name": "patch"}}, {"type": "function", "function": _STRICT}],
    "responses": [
        {"type": "web_search"},
        {"type": "custom", "name": "patch"},
        {"type": "function", **_STRICT},
        {"type": "namespace", "name": "files", "tools": [{"type": "function", "name": "read"}]},
    ],
    "gemini": [{"googleSearch": {}}],
}
_THINKING = {
    "messages": [{"thinking": {"type": kind}} for kind in ("adaptive", "disabled")]
    + [{"thinking": {"type": "enabled", "budget_tokens": 2000}}, {"output_config": {"effort": "high"}}],
    "chat": [{"reasoning_effort": effort} for effort in ("none", "high")],
    "responses": [{"reasoning": {"effort": effort}} for effort in ("none", "high")],
    "gemini": [{"generationConfig": {"thinkingConfig": {"thinkingBudget": budget}}} for budget in (0, 2000)],
}


def settings_of(name="p", **provider):
    return parse_settings(tomlkit.dumps({"providers": {name: {"keys": ["k"], **provider}}}), QUIRK_NAMES)


class Worker:
    """The part of a worker that reads a request and prepares its call. With `most_bytes` 0, it has no memo."""

    def __init__(self, most_bytes=64 << 20):
        self.most_bytes = most_bytes
        self.services = SimpleNamespace(translator=translator(), memo=ConversationMemo())
        #: The size of the largest JSON that the last request had decoded.
        self.decoded = 0

    def read(self, dialect, data, owner="owner"):
        reader = BodyReader(self.services.memo, owner, self.most_bytes)
        return reader.check(reader.read(data), CLIENT_DIALECTS[dialect].envelope)

    def send(self, dialect, data, settings, model, owner="owner", **options):
        """All that the gateway knows of a request and sends for it, or its error."""
        self.decoded, peek = 0, Body.peek

        def noting(body):
            self.decoded = max(self.decoded, body.size)
            return peek(body)

        try:
            with mock.patch.object(Body, "peek", noting):
                return self._send(CLIENT_DIALECTS[dialect], self.read(dialect, data, owner), settings, model, **options)
        except GatewayError as error:
            return {"error": (error.status, str(error.message))}

    def _send(self, dialect, body, settings, model, withheld="", strips=False, prepare=None):
        """Ids with `withheld` in them are not sent, and with `strips` no reasoning state is."""
        target = target_at(next(iter(settings.declared.values())), model, dialect.name)
        route_input, references = RouteInput(model, dialect, body), body.find(dialect.references)
        facts = {name: route_input.needs(name) for name in CAPABILITIES}
        facts |= {"size": route_input.prompt_size, "references": references, "name": route_input.conversation}
        facts |= {"cached turns": body.find(digest_turns), "has seal": body.holds(PREFIX.encode())}
        changes = {one.id: None for one in references if withheld and withheld in one.id}
        context = SimpleNamespace(
            settings=settings,
            services=self.services,
            claims=Claims({one.id for one in references} - changes.keys(), changes),
            recorder=SimpleNamespace(record=SimpleNamespace(conversation="one")),
            needs_events=False,
        )
        asked = RelayRequest(Generate, dialect, body, model, False, OWNER, prepare=prepare)
        size = route_input.prompt_size
        limit = OutputLimit(lambda room: size.tokens() * 2 <= room, TokenLimits(), lambda: size.sample)
        translation, data, digests = Preparation(
            asked, context, Candidate(target, "k"), body.ending(), strips, limit
        ).run()
        return facts | {
            "data": data,
            "digests": digests,
            "degradations": set(translation.degradations),
            "schemas": translation.tools and translation.tools.data,
            "reply": (translation.passes, translation.renamed, [type(one).__name__ for one in translation.filters]),
            "call": (translation.path, translation.headers),
        }


def requests_of(dialect, chance, steps, oddities=(), issuer="p/chat"):
    """The JSON of each request of one conversation. Each of the `oddities` happens now and then."""

    def happens(oddity, share=0.2):
        return oddity in oddities and chance.random() < share

    names = NAMES if "odd_names" in oddities else (*NAMES[:3], NAMES[-1])
    head = request(dialect, "m", [("system", "Be brief. " * 1700), ("user", "Begin.")], max_tokens=8000)[1]
    head.pop("max_tokens" if dialect in ("gemini", "responses") else "", None)
    head |= {"tools": declare(dialect, names, description="Does it.")} | (
        chance.choice(_THINKING[dialect]) if happens("thinking", 1) else {}
    )
    if happens("odd_tools", 1):
        head["tools"].insert(chance.randrange(2), chance.choice(_ODD_TOOLS[dialect]))
    history, delayed = head.pop(field := HISTORY[dialect]), []
    if dialect != "gemini" and happens("late_question", 1):
        history[-1]["role"] = "system"
    for number in range(steps):
        if happens("retries") and number > 2:
            del history[(step_starts(history) or [len(history)])[-2:][0] :]
        step = _step(dialect, chance, number, names, happens, issuer)
        _disturb(dialect, chance, step, happens)
        if happens("late_results", 0.1) and not delayed:
            delayed = [step.pop()]
        elif happens("late_results"):
            step, delayed = step + delayed, []
        history += step
        if happens("new_system"):
            head |= _system(dialect, chance.choice(["Answer in JSON.", f"It is {number} o'clock.", seal([])]))
        if happens("directives", 0.1):
            history += _directive(dialect, chance, names)
        if happens("rewinds", 0.1):
            del history[chance.randrange(2, len(history)) :]
        if happens("edits", 0.1):
            history = json.loads(json.dumps(history).replace(f"Result {chance.randint(0, number)}.", "Cleared."))
        if happens("new_settings"):
            head |= chance.choice(_THINKING[dialect])
        if happens("new_tools", 0.1):
            head["tools"] = declare(dialect, [*names, f"tool_{number}"], description="Does it.")
        body = deepcopy(head | {field: history})
        if happens("forced_tool", 0.5) and dialect != "gemini":
            body["tool_choice"] = _choice(dialect, names[1])
        if happens("odd_choices", 0.7):
            body |= _odd_choice(dialect, names, number // 7)
        if happens("prefill"):
            body[field] += _turns(dialect, [("assistant", "Here ")])
        if "markers" in oddities or happens("odd_markers", 0.7):
            _mark(body, field, chance, happens)
        yield json.dumps(
            body, separators=(", ", ": ") if "spaces" in oddities else (",", ":"), ensure_ascii="spaces" in oddities
        ).encode()


def _turns(dialect, items):
    return request(dialect, "m", items)[1][HISTORY[dialect]]


def _step(dialect, chance, number, names, happens, issuer):
    said = ("assistant", f"Step {number}: naïve 配置 " + "word " * chance.randrange(60))
    if happens("same_steps", 0.6):
        return _turns(dialect, [("assistant", "Yes."), ("user", "Go on.")])
    if happens("answers", 0.3):
        items = [said, ("user", f"Question {number}?")]
    else:
        ids = [f"call_{0 if happens('repeated_ids') else number}_{at}" for at in range(chance.randint(1, 2))]
        items = [said] * chance.randint(0, 1) + [("call", one, chance.choice(names), {"path": one}) for one in ids]
        files = [IMAGE] * happens("images") + [PDF] * happens("documents")
        results = [("result", one, f"Result {number}.", *files) for one in ids if not happens("unanswered", 0.1)]
        items += results or [("user", "Stop.")]
        if happens("stray", 0.1):
            items.append(("result", f"call_{chance.randint(0, number)}_0", "Late."))
        if happens("answers"):
            items.append(("user", "And also this."))
    turns = _turns(dialect, items + [("system", "A reminder.")] * happens("system"))
    if happens("thoughts", 0.6):
        _think(dialect, turns, f"Thought {number}.", f"signed{number}")
    elif happens("seals", 0.6):
        state = {"signature": f"s{number}", "id": f"rs_{number}", "encrypted_content": "e"}
        _think(dialect, turns, "Sealed.", seal([Reasoning("Sealed.", chance.choice([issuer, "other/chat"]), state)]))
    if dialect == "responses" and happens("item_ids", 0.7):
        turns = [{**turn, "id": f"{chance.choice(['rs', 'fc'])}_{number}_{at}"} for at, turn in enumerate(turns)]
    if dialect == "gemini" and happens("no_call_ids", 0.5):
        for part in (part for turn in turns for part in turn["parts"]):
            (part.get("functionCall") or part.get("functionResponse") or {}).pop("id", None)
    return turns


def _disturb(dialect, chance, turns, happens):
    """Puts into a step what few clients send."""
    blocks = "parts" if dialect == "gemini" else "content"
    if happens("odd_values"):
        chance.choice(turns)["extra"] = chance.choice([2**70, 0.1, None, {"a": [[]]}, seal([])])
    if happens("blanks"):
        role = chance.choice(["user", "model" if dialect == "gemini" else "assistant"])
        turns.insert(chance.choice([0, len(turns)]), {"role": role, blocks: []})
    if happens("misplaced") and dialect in ("messages", "gemini") and type(turns[-1][blocks]) is list:
        call = _turns(dialect, [("user", "Hi."), ("call", f"call_{chance.randrange(14)}_0", "read", {})])[-1]
        turns[-1][blocks] += call[blocks]
    if happens("uploads"):
        turns.append({"role": "user", blocks: [_upload(dialect, f"file-{chance.randrange(99)}")]})
    if happens("custom_calls") and dialect == "responses":
        call = {"call_id": f"custom_{chance.random()}"}
        turns.append(call | {"type": "custom_tool_call", "name": "patch", "input": "+a"})
        turns.append(call | {"type": "custom_tool_call_output", "output": "Done."})


def _upload(dialect, name):
    return {
        "messages": {"type": "document", "source": {"type": "file", "file_id": name}},
        "chat": {"type": "file", "file": {"file_id": name}},
        "responses": {"type": "input_file", "file_id": name},
        "gemini": {"fileData": {"fileUri": f"https://generativelanguage.googleapis.com/v1beta/files/{name}"}},
    }[dialect]


def _system(dialect, text):
    if dialect == "gemini":
        return {"systemInstruction": {"parts": [{"text": text * 1100}]}}
    return {"messages": {"system": text * 1100}, "responses": {"instructions": text}, "chat": {"user": text}}[dialect]


def _odd_choice(dialect, names, period):
    """At first a choice among some of the tools, and later of none."""
    if dialect == "gemini":
        calling = {"mode": "NONE"} if period else {"mode": "ANY", "allowedFunctionNames": names[:2]}
        return {"toolConfig": {"functionCallingConfig": calling}}
    if dialect == "messages":
        return {"tool_choice": {"type": "none" if period else "any"}}
    allowed = {"mode": "auto", "tools": [_choice(dialect, name) for name in (names[0], names[-1])]}
    some = {"type": "allowed_tools", **(allowed if dialect == "responses" else {"allowed_tools": allowed})}
    return {"tool_choice": "none" if period else some}


def _think(dialect, turns, text, signature):
    if dialect == "messages":
        turns[0]["content"].insert(0, {"type": "thinking", "thinking": text, "signature": signature})
    elif dialect == "chat":
        turns[0]["reasoning_content"] = text
    elif dialect == "gemini":
        turns[0]["parts"][0]["thoughtSignature"] = signature
    else:
        summary = [{"type": "summary_text", "text": text}]
        turns.insert(0, {"type": "reasoning", "summary": summary, "encrypted_content": signature})


def _directive(dialect, chance, names):
    """A turn that changes the tools or the effort, or sums up what came before."""
    added = declare(dialect, [f"added_{chance.randrange(99)}"])
    if dialect == "messages":
        removal = {"type": "tool_removal", "tool": {"type": "tool_reference", "name": chance.choice(names)}}
        addition = {"type": "tool_addition", "tool": {"type": "tool_definition", "definition": added[0]}}
        summary = [{"role": "assistant", "content": [{"type": "compaction", "content": "So far."}]}]
        choices = [[{"role": "system", "content": [block]}] for block in (removal, addition)]
        choices += [[{"role": "system", "content": [], "output_config": {"effort": chance.choice(["low", "high"])}}]]
        choices += [[{"role": "system", "content": "Once.", "clear_at": "next_user_message"}]]
        return chance.choice([*choices, summary + _turns(dialect, [("user", "Go on.")])])
    if dialect == "responses":
        update = {"type": "configuration_update", "reasoning": {"effort": "low"}}
        removal = {"type": "configuration_update", "tools": {"remove": [{"type": "function", "name": names[0]}]}}
        return [chance.choice([update, removal, {"type": "additional_tools", "role": "developer", "tools": added}])]
    return []


def _choice(dialect, name):
    return {
        "messages": {"type": "tool", "name": name},
        "chat": {"type": "function", "function": {"name": name}},
        "responses": {"type": "function", "name": name},
    }[dialect]


def _mark(body, field, chance, happens):
    """Markers on the last turns, and at times on a tool or on an old turn."""
    holders = [*body[field][-chance.randint(1, 3) :], *chance.sample(body[field], int(happens("odd_markers")))]
    for turn in holders if field == "messages" else ():
        if type(turn["content"]) is str and turn["content"]:
            turn["content"] = [{"type": "text", "text": turn["content"]}]
        if turn["content"] and turn["content"][-1]["type"] != "thinking":
            turn["content"][-1] |= _MARKER
    if field == "messages" and happens("odd_markers"):
        body["tools"][chance.choice([0, -1])] |= _MARKER
