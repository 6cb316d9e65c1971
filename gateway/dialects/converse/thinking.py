"""Reasoning in a Converse request. The API has no common way to ask for it, so each model gets its maker's fields."""

from gateway.dialects.converse.quirks import Quirk
from gateway.neutral.degradations import Degradations
from gateway.neutral.parts import Json, Reasoning
from gateway.neutral.request import EFFORT_BUDGETS, Thinking, nearest_effort
from gateway.neutral.target import Target, Traits

MIN_BUDGET = 1024

_FIELDS = "additionalModelRequestFields"
_USUAL_EFFORTS = ("low", "medium", "high")
_EFFORT_FORMS = (Quirk.NOVA_FIELDS, Quirk.REASONING_CONFIG, Quirk.REASONING_EFFORT, Quirk.REASONING_OBJECT)


def model_fields(body: Json) -> Json:
    """The fields that Bedrock hands to the model as they are. They are added to the body if it has none."""
    fields: Json = body.setdefault(_FIELDS, {})
    return fields


def reasoning_block(thought: Reasoning, target: Target, degradations: Degradations) -> Json | None:
    """The block as the target issued it, if the model takes it back."""
    state, quirks = thought.state or {}, target.traits.quirks
    if thought.issuer != target.issuer or (state and Quirk.NO_SIGNATURES in quirks):
        degradations.drop("foreign_reasoning")
    elif isinstance(redacted := state.get("redacted"), str):
        return {"reasoningContent": {"redactedContent": redacted}}
    elif isinstance(signature := state.get("signature"), str):
        return {"reasoningContent": {"reasoningText": {"text": thought.text, "signature": signature}}}
    elif Quirk.REASONING_IN_HISTORY in quirks and thought.text.strip():
        return {"reasoningContent": {"reasoningText": {"text": thought.text}}}
    else:
        degradations.drop("unsigned_reasoning")
    return None


def ask_for_thinking(body: Json, thinking: Thinking | None, traits: Traits, degradations: Degradations) -> None:
    """Edits a body whose other fields are written, since a model that reasons refuses some of them."""
    if thinking is None:
        return
    form = next((quirk for quirk in _EFFORT_FORMS if quirk in traits.quirks), None)
    if traits.reasoning is not False and Quirk.ANTHROPIC_FIELDS in traits.quirks:
        _ask_claude(body, thinking, traits, degradations)
    elif traits.reasoning is not False and form:
        efforts = traits.efforts or _USUAL_EFFORTS
        _ask_for_effort(body, form, _fit_effort(thinking, efforts, degradations), degradations)
    elif thinking.off == bool(traits.reasoning):  # a model that can't be asked does what it always does
        degradations.drop("thinking")


def fit_budget(body: Json, degradations: Degradations) -> None:
    """Claude's budget must be at least 1,024 and below the output limit."""
    thinking, limit = body.get(_FIELDS, {}).get("thinking", {}), body["inferenceConfig"].get("maxTokens")
    budget = thinking.get("budget_tokens")
    if budget is None or limit is None or MIN_BUDGET <= budget < limit:
        return
    if limit <= MIN_BUDGET:
        _turn_off(body, degradations)
    else:
        degradations.clamp("thinking.budget_tokens")
        thinking["budget_tokens"] = max(min(budget, limit * 3 // 4), MIN_BUDGET)


def _fit_effort(thinking: Thinking, efforts: tuple[str, ...], degradations: Degradations) -> str:
    asked = thinking.as_effort()
    effort = nearest_effort(asked or "medium", efforts)
    if asked and effort != asked:
        degradations.clamp("effort")
    return effort


def _ask_for_effort(body: Json, form: Quirk, effort: str, degradations: Degradations) -> None:
    if form is Quirk.REASONING_OBJECT:
        model_fields(body)["reasoning"] = {"effort": effort}
    elif form is not Quirk.NOVA_FIELDS:
        model_fields(body)[form.value] = effort
    elif effort != "none":
        fields, config = model_fields(body), body["inferenceConfig"]
        # At its highest effort Nova refuses a limit and any sampling. A limit bounds the cost, so the effort yields.
        if effort == "high" and (config.keys() - {"stopSequences"} or "inferenceConfig" in fields):
            degradations.clamp("effort")
            effort = "medium"
        fields["reasoningConfig"] = {"type": "enabled", "maxReasoningEffort": effort}


def _ask_claude(body: Json, thinking: Thinking, traits: Traits, degradations: Degradations) -> None:
    fields, config = model_fields(body), body["inferenceConfig"]
    if thinking.off and (traits.efforts is None or "none" in traits.efforts):
        fields["thinking"] = {"type": "disabled"}
        if Quirk.BETWEEN_TOOLS in traits.quirks:
            degradations.clamp("thinking")
            fields["thinking"] = {"type": "between_tools"}
        elif _remove_open_thoughts(body):
            degradations.drop("unfinished_reasoning")
        return
    if traits.thinking == "effort":
        fields["thinking"] = {"type": "adaptive", "display": "summarized"}
        if thinking.as_effort():
            fields["output_config"] = {"effort": _fit_effort(thinking, traits.efforts or _USUAL_EFFORTS, degradations)}
    else:
        budget = thinking.budget
        if budget is None:  # an effort names no number, so half of the output is left for the answer
            budget = thinking.as_budget() or EFFORT_BUDGETS["medium"]
            budget = max(min(budget, config.get("maxTokens", 2 * budget) // 2), MIN_BUDGET)
        config.setdefault("maxTokens", 2 * max(budget, MIN_BUDGET))
        fields["thinking"] = {"type": "enabled", "budget_tokens": budget}
    if _conflicts_with_thinking(body):
        _turn_off(body, degradations)
    fit_budget(body, degradations)
    if "thinking" in fields:
        for holder, field, name, least in (
            (config, "temperature", "temperature", 1),
            (config, "topP", "top_p", 0.95),
            (fields, "top_k", "top_k", float("inf")),
        ):
            if holder.get(field, least) < least:
                degradations.drop(name)
                del holder[field]


def _conflicts_with_thinking(body: Json) -> bool:
    """Whether a call is forced, the answer is begun, or a budget meets a tool loop that began with no thought."""
    if "toolChoice" in body.get("toolConfig", ()) or body["messages"][-1]["role"] == "assistant":
        return True
    return loop_conflicts(body)


def loop_conflicts(body: Json) -> bool:
    """Whether the tool loop under way lacks a thought that the request's thinking needs, or has one that it forbids."""
    kind = body.get(_FIELDS, {}).get("thinking", {}).get("type")
    if kind not in ("enabled", "disabled") or not (turn := _open_turn(body)):
        return False
    if kind == "disabled":
        return any("reasoningContent" in block for message in turn for block in message["content"])
    return "reasoningContent" not in turn[0]["content"][0]


def _turn_off(body: Json, degradations: Degradations) -> None:
    """The thoughts of a tool loop under way must go together with the setting."""
    degradations.drop("thinking")
    del body[_FIELDS]["thinking"]
    _remove_open_thoughts(body)


def _remove_open_thoughts(body: Json) -> bool:
    """Says if there were any. Each of these messages holds a call or ends in text, so none is left empty."""
    removed = False
    for message in _open_turn(body):
        kept = [block for block in message["content"] if "reasoningContent" not in block]
        removed, message["content"] = removed or len(kept) < len(message["content"]), kept
    return removed


def _open_turn(body: Json) -> list[Json]:
    """The assistant's messages in the tool loop or the answer that the request continues."""
    turn: list[Json] = []
    for message in reversed(body["messages"]):
        if message["role"] == "assistant":
            turn.append(message)
        elif not any("toolResult" in block for block in message["content"]):
            break
    return turn[::-1]
