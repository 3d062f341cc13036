"""A proxy and a client of it, for tests that describe each request in one line."""

import itertools
import time

from lab.http_client import Response
from lab.network import CLIENTS_V4
from lab.waiting import TIMEOUT

BUDGET_HEADERS = ("X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset")


class Site:
    def __init__(self, testbed, policy, redis=None, *, options=(), environment=None, host="a.test"):
        self.daemon = testbed.start_daemon(
            policy, redis=redis, options=options, environment=environment
        )
        self.redis = redis
        self._testbed = testbed
        self._host = host
        self._clients = {}

    def send(self, target="/", *lines, method="GET", host=None, source=CLIENTS_V4[0]):
        """Each of `lines` is a header, as `Name: value`."""
        if source not in self._clients:
            self._clients[source] = self._testbed.client(self.daemon, source)
        client = self._clients[source]
        client.putrequest(method, target, skip_host=True)
        client.putheader("Host", host or self._host)
        for line in lines:
            client.putheader(*line.split(": ", 1))
        client.endheaders()
        response = client.getresponse()
        return Response(response.status, response.headers, response.read())

    def status(self, *arguments, **request):
        return self.send(*arguments, **request).status

    def passed(self, count, *arguments, **request):
        """How many of `count` like requests pass before the rest get 429."""
        statuses = [self.status(*arguments, **request) for _ in range(count)]
        passed = statuses.count(200)
        assert statuses == [200] * passed + [429] * (count - passed)
        return passed

    def hold(self, source=CLIENTS_V4[0]):
        """A response that stays in flight until the backend's `release` is set."""
        client = self._testbed.client(self.daemon, source)
        client.request("GET", "/held")
        return client.getresponse()


def budget(response):
    """The limit and what remains of it, or None if the response has no such headers."""
    if not any(name in response.headers for name in BUDGET_HEADERS):
        return None
    return tuple(int(response.headers[name]) for name in BUDGET_HEADERS[:2])


def forwarded(addresses):
    return f"X-Forwarded-For: {addresses}"


def within_one_window(seconds, attempt):
    """Repeats `attempt(number)` until no boundary passes during it; gives the window and result."""
    deadline = time.monotonic() + 3 * TIMEOUT
    for number in itertools.count(1):
        window = int(time.time() // seconds)
        result = attempt(number)
        if int(time.time() // seconds) == window:
            return window, result
        if time.monotonic() > deadline:
            break
    raise TimeoutError(f"no attempt fitted in a window of {seconds} s")
