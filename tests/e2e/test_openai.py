"""config/openai.yaml, with OpenAI's own client."""

import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import openai
import pytest

from lab.cli import REPOSITORY
from lab.network import GATEWAY_V4
from lab.waiting import TIMEOUT, wait_for_value, wait_until
from openai_rig import DECOY, WORDS, StandIn

PRESET = (REPOSITORY / "config" / "openai.yaml").read_text()
COST = "rlbpf_limit_cost_total"
RESPONSES = "rlbpf_http_responses_total"
BUDGET = 100
RESERVE = 20
WITH_USAGE = {"stream": True, "stream_options": {"include_usage": True}}


class Api:
    def __init__(self, testbed):
        self.model = testbed.backend
        environment = {"TOKEN_RATE": f"{BUDGET}/d", "TOKEN_RESERVE": str(RESERVE)}
        self.daemon = testbed.start_daemon(PRESET, environment=environment)
        url = f"http://{GATEWAY_V4}:{self.daemon.ports.http}/v1"
        direct = openai.DefaultHttpxClient(trust_env=False)
        self.client = openai.OpenAI(
            base_url=url, api_key="sk-one", max_retries=0, timeout=TIMEOUT, http_client=direct
        )

    def chat(self, tokens, key="sk-one", **options):
        completions = self.client.with_options(api_key=key).chat.completions
        return completions.create(model=str(tokens), messages=[], **options)

    def assert_spent(self, tokens):
        """By the metric, and by what a free request is told is left."""
        wait_for_value(lambda: self.daemon.metric(COST, limit="tokens"), tokens)
        answer = self.client.chat.completions.with_raw_response.create(model="0", messages=[])
        assert int(answer.headers["X-RateLimit-Remaining"]) == BUDGET - tokens - RESERVE


@pytest.fixture
def api(testbed):
    with closing(StandIn(testbed.gateway)) as testbed.backend:
        api = Api(testbed)
        with testbed.clients.entered(), api.client:
            yield api


@pytest.mark.parametrize("tokens", [7, 60])
def test_answer_costs_its_usage_whatever_it_says(api, tokens):
    assert api.chat(tokens).choices[0].message.content == DECOY * 2000
    api.assert_spent(tokens)


def test_stream_passes_at_once_and_costs_its_usage(api):
    stream = api.chat(7, **WITH_USAGE)
    assert next(stream).choices[0].delta.content == DECOY
    api.model.release.set()

    assert list(stream)[-1].usage.total_tokens == 7
    api.assert_spent(7)


def test_client_that_leaves_after_the_usage_gets_its_refund(api):
    api.model.release.set()
    api.model.may_end.clear()
    with api.chat(7, **WITH_USAGE) as stream:
        next(chunk for chunk in stream if chunk.usage)
    wait_for_value(lambda: api.daemon.metric(RESPONSES), 1)
    api.model.may_end.set()

    api.assert_spent(7)


def test_stream_of_the_responses_api_costs_its_usage(api):
    events = list(api.client.responses.create(model="45", input="", stream=True))

    assert events[-1].type == "response.completed"
    api.assert_spent(45)


def test_stream_without_usage_costs_its_events(api):
    api.model.release.set()

    assert len(list(api.chat(7, stream=True))) == WORDS
    api.assert_spent(WORDS + 1)


def test_aborted_stream_costs_its_events(api):
    with api.chat(7, **WITH_USAGE) as stream:
        for _ in range(WORDS):
            next(stream)

    api.assert_spent(WORDS)


def test_abandoned_answer_costs_its_usage(api, testbed):
    with closing(testbed.client(api.daemon)) as client:
        body = '{"model": "60", "user": "held"}'
        client.request("POST", "/v1/chat/completions", body, {"Authorization": "Bearer sk-one"})
        wait_until(lambda: api.model.requests, "the model is at work")
        # A reset, as a closed connection may be only half closed.
        client.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    wait_for_value(lambda: api.daemon.metric(RESPONSES), 1)
    api.model.release.set()

    api.assert_spent(60)


def test_server_error_is_free(api):
    with pytest.raises(openai.InternalServerError):
        api.chat("broken")

    api.assert_spent(0)


def test_debt_refuses_its_own_key_alone(api):
    api.chat(2 * BUDGET)

    with pytest.raises(openai.RateLimitError) as refusal:
        api.chat(1)
    assert refusal.value.code == "rate_limit_exceeded"
    assert int(refusal.value.response.headers["Retry-After"]) > 24 * 3600
    assert api.chat(1, key="sk-two").usage.total_tokens == 1


def test_parallel_requests_spend_at_most_the_budget_and_their_shortfall(api):
    passing, tokens = BUDGET // RESERVE, RESERVE + 5
    with ThreadPoolExecutor(12) as pool:
        calls = [pool.submit(api.chat, tokens, user="held") for _ in range(12)]
        wait_for_value(lambda: sum(call.done() for call in calls), 12 - passing)
        api.model.release.set()

    assert (
        sum(isinstance(call.exception(), openai.RateLimitError) for call in calls) == 12 - passing
    )
    assert len(api.model.requests) == passing
    wait_for_value(lambda: api.daemon.metric(COST, limit="tokens"), BUDGET + 5 * passing)
