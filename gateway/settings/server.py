"""The `[server]` section: its schema and its values."""

import re
from ipaddress import ip_address, ip_network
from typing import Any

from marshmallow import ValidationError, validate
from msgspec import Struct

from gateway.settings.fields import ChoiceField, Several, Table, TextField, amount, duration, flag, whole_number
from gateway.settings.http_urls import split_http_url
from gateway.text import msg

#: The least and the most of the sizes that the console shows in MiB.
BYTE_RANGES = {"max_body_bytes": (1, 1 << 32), "max_upload_bytes": (1, 1 << 36), "payload_max_bytes": (1024, 64 << 20)}
_ORIGIN = validate.Regexp(r"(?i)(\*|[a-z-]+://[^/\s]+/?)\Z", error=msg("must_be_origins"))
_WEBHOOK = validate.Regexp(r"(?i)(https?://[^/\s]\S*|(env|file):.+)\Z", error=msg("must_be_hook_url"))


class Server(Struct, frozen=True):
    """The values of `[server]`, with their defaults."""

    host: str = "127.0.0.1"
    port: int = 4100
    workers: int = 1
    #: Without a final slash.
    public_url: str | None = None
    connect_timeout: float = 10
    first_output_timeout: float = 1200
    idle_timeout: float = 1200
    keep_alive_interval: float = 15
    max_body_bytes: int = 64 << 20
    max_upload_bytes: int = 512 << 20
    client_timeout: float = 60
    reply_timeout: float = 14400
    max_reply_bytes: int = 256 << 20
    max_open_requests: int | None = None
    cors_origins: tuple[str, ...] = ()
    strict: bool = False
    download_tokenizer: bool = True
    store_responses: bool = True
    stored_response_days: float = 30
    stored_response_bytes: int = 256 << 20
    conversation_bytes: int = 4 << 30
    response_cache_bytes: int = 256 << 20
    conversation_memo_bytes: int = 64 << 20
    record_days: float = 90
    payloads: bool = False
    payload_max_bytes: int = 1 << 20
    payload_days: float = 7
    trusted_proxies: tuple[str, ...] = ()
    webhook: str | None = None
    log_bytes: int = 10 << 20
    log_level: str = "info"
    retries: int = 2
    retry_budget: float = 5
    cache_wait: float = 20
    cache_wait_saving: float = 0.05
    metric_labels: tuple[str, ...] = ()
    metric_label_values: int = 100


def is_base_url(text: str) -> bool:
    """Says whether text is an HTTP address to which a path can be added, with no user or password in it."""
    parts = split_http_url(text)
    return parts is not None and "@" not in parts.netloc and not re.search("[?#]", text)


class _BaseUrl(TextField):
    def _deserialize(self, value: Any, *arguments: Any, **options: Any) -> str:
        if not is_base_url(text := super()._deserialize(value, *arguments, **options)):
            raise ValidationError(msg("must_be_public_url"))
        return text.rstrip("/")


def _check_host(text: str) -> None:
    try:
        if not re.fullmatch(r"[\w-]+(\.[\w-]+)*\.?", text):
            ip_address(text.strip("[]"))
    except ValueError:
        raise ValidationError(msg("must_be_host")) from None


def _check_network(text: str) -> None:
    try:
        ip_network(text, strict=False)
    except ValueError:
        raise ValidationError(msg("must_be_networks")) from None


class DeadlinesTable(Table):
    """The schema of the timeouts that both `[server]` and a provider can set."""

    connect_timeout = duration()
    first_output_timeout = duration()
    idle_timeout = duration()


class ServerTable(DeadlinesTable):
    """The schema of `[server]`."""

    host = TextField(validate=_check_host)
    port = whole_number(1, 65535)
    workers = whole_number(1, 256)
    public_url = _BaseUrl()
    keep_alive_interval = duration()
    max_body_bytes = whole_number(*BYTE_RANGES["max_body_bytes"])
    max_upload_bytes = whole_number(*BYTE_RANGES["max_upload_bytes"])
    client_timeout = duration()
    reply_timeout = duration()
    max_reply_bytes = whole_number(1024, 1 << 40)
    max_open_requests = whole_number(1, 10**7)
    cors_origins = Several(TextField(validate=_ORIGIN))
    strict = flag()
    download_tokenizer = flag()
    store_responses = flag()
    stored_response_days = duration(msg("word_days"))
    stored_response_bytes = whole_number(1024, 1 << 40)
    conversation_bytes = whole_number(1024, 1 << 40)
    response_cache_bytes = whole_number(1 << 20, 1 << 40)
    conversation_memo_bytes = whole_number(0, 1 << 40)
    record_days = duration(msg("word_days"))
    payloads = flag()
    payload_max_bytes = whole_number(*BYTE_RANGES["payload_max_bytes"])
    payload_days = duration(msg("word_days"))
    trusted_proxies = Several(TextField(validate=_check_network))
    webhook = TextField(validate=_WEBHOOK)
    log_bytes = whole_number(1024, 1 << 40)
    log_level = ChoiceField(lambda: ("info", "warning", "error"))
    retries = whole_number(0, 10)
    retry_budget = duration()
    cache_wait = amount()
    cache_wait_saving = amount()
    metric_labels = Several(ChoiceField(lambda: ("team", "key")))
    metric_label_values = whole_number(1, 1000)
