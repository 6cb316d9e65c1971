"""The quirks of Amazon Bedrock: the parts of Anthropic's API that it refuses."""

import re

from gateway.catalog.bedrock import bedrock_catalog
from gateway.dialects.tools import format_instruction
from gateway.neutral.degradations import Degradations
from gateway.neutral.parts import Json
from gateway.neutral.request import OutputFormat
from gateway.neutral.target import Target
from gateway.providers.quirks.betas import remove_anthropic_services
from gateway.providers.quirks.shapes import blocks_of, remove, table, tables

#: What Bedrock takes as a request's metadata. Claude Code's user id is JSON, which does not fit.
_LABEL = re.compile(r"[a-zA-Z0-9\s:_@$#=/+,.-]{0,256}")
_EXAMPLES_FLAG = "tool-examples-2025-10-29"


def bedrock_claude(body: Json, target: Target, degradations: Degradations) -> None:
    """Bedrock refuses the fields and tools that need Anthropic's own servers. `fit_flags` does the same for flags."""
    remove_anthropic_services(body, degradations, "Amazon Bedrock")
    if not _LABEL.fullmatch(str(table(body, "metadata").get("user_id", ""))):
        remove(body, degradations, "metadata")
    refused = ("allowed_callers", "strict") if target.traits.json_schema is False else ("allowed_callers",)
    for tool in tables(body, "tools"):
        remove(tool, degradations, *refused, prefix="tools.")
    _fit_output_format(body, target, degradations)


def fit_flags(headers: dict[str, str], body: Json, degradations: Degradations) -> None:
    """Keeps the beta flags that Bedrock knows, under its names for them."""
    given = [flag for flag in map(str.strip, headers.pop("anthropic-beta", "").split(",")) if flag]
    known, renamed = bedrock_catalog().beta_flags, bedrock_catalog().renamed_flags
    flags = [renamed.get(flag, flag) for flag in given]
    if any("input_examples" in tool for tool in tables(body, "tools")):
        flags.append(_EXAMPLES_FLAG)
    if kept := [flag for flag in dict.fromkeys(flags) if flag in known]:
        headers["anthropic-beta"] = ",".join(kept)
    if not known.issuperset(flags):
        degradations.drop("anthropic-beta")


def _fit_output_format(body: Json, target: Target, degradations: Degradations) -> None:
    """A model that takes no schema there is given it in the prompt."""
    if wanted := body.pop("output_format", None):
        body["output_config"] = {"format": wanted, **table(body, "output_config")}
    config = table(body, "output_config")
    if target.traits.json_schema is False and (schema := table(table(config, "format"), "schema")):
        del config["format"]
        instruction = {"type": "text", "text": format_instruction(OutputFormat(schema), degradations).text}
        body["system"] = [*blocks_of(body.get("system") or []), instruction]
        if not config:
            del body["output_config"]
