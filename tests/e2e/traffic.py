"""Traffic that goes on in the background while a test changes the daemon."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPException
from socket import SOCK_DGRAM

from lab.http_client import HttpClient
from lab.network import GATEWAY_V4, gateway_for
from lab.waiting import wait_until
from policies import UDP_PORT

_VISITORS = 3


@contextmanager
def _repeating(*actions):
    stop = threading.Event()

    def repeat(action):
        while not stop.is_set():
            action()

    with ThreadPoolExecutor(len(actions)) as pool:
        jobs = [pool.submit(repeat, action) for action in actions]
        try:
            yield
        finally:
            stop.set()
    for job in jobs:
        job.result()


@contextmanager
def steady_datagrams(testbed, *sources):
    """A source that is listed twice sends twice as many."""

    def send():
        for source, sender in senders:
            sender.sendto(b"x", (gateway_for(source), UDP_PORT))
        time.sleep(0.0002)

    with ExitStack() as cleanup:
        senders = [
            (source, cleanup.enter_context(testbed.clients.bind(source, kind=SOCK_DGRAM)))
            for source in sources
        ]
        with _repeating(send):
            yield


@contextmanager
def steady_requests(testbed, daemon, source):
    """A connection for each request. Every request must get 200."""
    outcomes = []

    def visit():
        client = HttpClient(testbed.clients, GATEWAY_V4, daemon.ports.http, source)
        started = time.monotonic()
        try:
            with closing(client):
                outcomes.append(client.fetch().status)
        except (OSError, HTTPException) as error:
            outcomes.append(f"{error!r} after {time.monotonic() - started:.3f} s")

    def wait_for_more_requests():
        enough = len(outcomes) + 50
        wait_until(lambda: len(outcomes) >= enough, "more requests have ended")

    with _repeating(*[visit] * _VISITORS):
        wait_for_more_requests()
        yield
        wait_for_more_requests()
    lost = [outcome for outcome in outcomes if outcome != 200]
    assert not lost, f"{len(lost)} of {len(outcomes)} requests were lost: {lost[:10]}"
