"""Lays out a topic's tree of messages as the chat page shows it: one branch, with the ways into the others."""

from collections import defaultdict
from dataclasses import dataclass

from gateway.neutral.parts import Json


@dataclass(frozen=True)
class BranchStep:
    """One step of the branch on screen: a user's message, or an answer beside its alternatives."""

    message: Json
    answers: list[Json]
    #: The last message of each branch that parts here, and the index of the one on screen. Answers count as one.
    versions: list[str]
    version: int


def rounds_of(topic: Json) -> list[BranchStep]:
    """Returns the branch that ends at the topic's head.

    Each message gains `tip`, the id of its latest descendant, and `later`, how many messages lead there.
    """
    messages = topic["messages"]
    by_id, children = {message["id"]: message for message in messages}, defaultdict[str | None, list[Json]](list)
    for message in messages:
        message.update(tip=message["id"], later=0)
        children[message["parent_id"]].append(message)
    for message in reversed(messages):
        parent = by_id.get(message["parent_id"])
        if parent and by_id[message["tip"]]["number"] > by_id[parent["tip"]]["number"]:
            parent.update(tip=message["tip"], later=message["later"] + 1)
    rounds, step = [], by_id.get(topic["head_id"])
    while step:
        rounds.append(_round(step, children[step["parent_id"]], by_id))
        step = by_id.get(step["parent_id"])
    return rounds[::-1]


def _round(message: Json, siblings: list[Json], by_id: dict[str, Json]) -> BranchStep:
    answers = [one for one in siblings if one["role"] == "assistant"]
    heads = [one for one in siblings if one["role"] == "user"]
    if message["role"] == "assistant":
        heads.insert(0, message)
    elif answers:
        heads.insert(0, max(answers, key=lambda answer: by_id[answer["tip"]]["number"]))
    shown = answers if message["role"] == "assistant" else []
    return BranchStep(message, shown, [one["tip"] for one in heads], heads.index(message))
