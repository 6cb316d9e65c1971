"""Prometheus metrics and OpenTelemetry spans."""

import os
import signal

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from prometheus_client.parser import text_string_to_metric_families

from gateway.neutral.usage import Usage
from gateway.telemetry.metrics import MAX_MODELS
from gateway.telemetry.tracing import Tracing
from gateway.usage.record import AttemptRecord, Charge
from tests.support.answers import Say
from tests.support.chains import refusal
from tests.support.gateway import PROVIDER_KEY, Gateway, hello, providers_at, wait_for
from tests.support.records import record
from tests.support.streams import dial
from tests.support.upstream import STALL, Reply, Upstream
from tests.support.workers import each_worker, worker_ids


def samples(gateway):
    families = text_string_to_metric_families(gateway.request("GET", "/metrics").text)
    return [sample for family in families for sample in family.samples]


def total(gateway, name, **labels):
    return sum(one.value for one in samples(gateway) if one.name == name and labels.items() <= one.labels.items())


def test_every_worker_reports_the_sum_of_all_and_a_dead_worker_still_counts(tmp_path, upstream):
    upstream.default = Say()
    providers = providers_at(upstream, price={"input": 1, "output": 10, "cache_read": 0.5})
    with Gateway(tmp_path, workers=2).configure(providers=providers) as gateway:
        for _ in each_worker(gateway, 2):
            gateway.post(*hello("messages", "chat:m"))

        for _ in each_worker(gateway, 2):
            assert total(gateway, "gateway_requests_total", status="ok", model="m", dialect="messages") == 2
            assert total(gateway, "gateway_tokens_total", kind="cache_read") == 1600
            assert total(gateway, "gateway_first_token_seconds_count") == 2
            assert total(gateway, "gateway_cost_usd_total") == 0.0022

        upstream.default = Reply([], before=[STALL])
        workers = each_worker(gateway, 2)
        worker = next(workers)
        with dial(gateway, "chat", "chat", True):
            wait_for(lambda: len(upstream.requests) == 3 and total(gateway, "gateway_requests_in_flight") == 1)
            workers.close()
            os.kill(worker, signal.SIGKILL)
            wait_for(lambda: len(worker_ids(gateway)) == 3)
        wait_for(lambda: total(gateway, "gateway_requests_in_flight") == 0)
        assert total(gateway, "gateway_requests_total") == 2
        assert gateway.request("GET", "/metrics", key=None).status_code == 401


def test_model_names_of_any_number_and_content_leave_the_labels_bounded(tmp_path, upstream):
    upstream.default = Say()
    with Gateway(tmp_path).configure(providers=providers_at(upstream)) as gateway:
        for n in range(MAX_MODELS + 20):
            gateway.post(*hello("chat", f'chat:m{n}"}}\\\n\x1b[31m'))
            gateway.post(*hello("chat", f"unrouted {n}"))

        counted = [one for one in samples(gateway) if one.name == "gateway_requests_total"]

    assert len(counted) == MAX_MODELS + 2
    assert sum(one.value for one in counted) == 2 * (MAX_MODELS + 20)


def test_spans_continue_the_callers_trace_with_one_for_each_attempt(tmp_path, upstream):
    trace, parent = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"
    upstream.reply(refusal(503), Say())
    with Upstream() as collector:
        collector.default = Reply([], 200, "application/x-protobuf")
        variables = {"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url, "OTEL_BSP_SCHEDULE_DELAY": "50"}
        settings = {"providers": providers_at(upstream), "routes": {"m": ["chat:first", "gemini:second"]}}

        def spans():
            batches = [ExportTraceServiceRequest.FromString(received.data) for received in collector.requests]
            found = [span for batch in batches for span in batch.resource_spans[0].scope_spans[0].spans]
            return len(found) == 3 and {span.name: span for span in found}

        with Gateway(tmp_path, **variables).configure(**settings) as gateway:
            gateway.post(*hello("messages", "m", True), headers={"traceparent": f"00-{trace}-{parent}-01"})
            by_name = wait_for(spans)

    request, failed, served = (by_name[name] for name in ("gateway messages", "chat first", "generate_content second"))
    assert (request.trace_id.hex(), request.parent_span_id.hex()) == (trace, parent)
    assert failed.parent_span_id == served.parent_span_id == request.span_id
    assert (failed.status.code, served.status.code) == (2, 0)
    assert request.start_time_unix_nano <= failed.start_time_unix_nano < served.start_time_unix_nano
    attributes = {one.key: one.value.string_value or one.value.int_value for one in served.attributes}
    expected = {
        "gen_ai.provider.name": "gcp.gemini",
        "gen_ai.response.model": "served",
        "gen_ai.usage.input_tokens": 1000,
        "gen_ai.usage.cache_read.input_tokens": 800,
        "gen_ai.usage.output_tokens": 50,
    }
    assert expected.items() <= attributes.items()
    assert not any(secret in one.data for one in collector.requests for secret in (PROVIDER_KEY.encode(), b"Hello"))


def test_a_subrequests_span_has_its_own_model_and_not_the_answers_estimate():
    provider, exporter, tracing = TracerProvider(), InMemorySpanExporter(), Tracing()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    tracing._tracer = provider.get_tracer("test")
    one = record("one", served_model="big-1", estimated=True)
    for number, (model, purpose) in enumerate((("big", None), ("eye", "vision")), 1):
        one.attempts.append(AttemptRecord(f"a:{model}", "chat", "ok", 200, 1, purpose=purpose))
        one.charges.append(Charge(number, "a", f"{model}-1", Usage(1, 1), None, None, purpose=purpose))

    tracing.export({}, one)

    spans = [span.attributes for span in exporter.get_finished_spans()[:2]]
    found = [(span["gen_ai.response.model"], span["gateway.usage_estimated"]) for span in spans]
    assert found == [("big-1", True), ("eye-1", False)]
