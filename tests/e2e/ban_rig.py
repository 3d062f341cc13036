"""Earning a ban, and telling whether the kernel enforces one."""

import json
import time
from contextlib import suppress

from lab.network import CLIENTS_V4, gateway_for
from policies import http_policy

POLITE, RUDE, PROXY, OTHER = CLIENTS_V4
SSH_PORT = 22
AFTER = 3
# An answer over the veth takes microseconds, and a lost SYN is repeated after a second.
_SILENCE_SECONDS = 0.1
_ANSWER_SECONDS = 0.9
# A CPU looks a source up once in each tick of the kernel's clock.
_EFFECT_SECONDS = 0.01


def ban_policy(ban=None, **fields):
    """One request passes, and the refusal number AFTER earns the ban."""
    terms = {"after": AFTER, "within": "1m", "for": "10m", **(ban or {})}
    return http_policy(1, ban=terms, **fields)


def forwarded_for(address):
    return {"X-Forwarded-For": address}


def offend(client, **request):
    """The ban may close the connection before the last answer."""
    with suppress(ConnectionError):
        client.statuses(1 + AFTER, **request)


def bans(daemon):
    listed = json.loads(daemon.control("ban", "list", "--json").stdout)
    return {ban["address"]: ban for ban in listed.get("bans", [])}


def is_answered(testbed, source, port, seconds=_ANSWER_SECONDS):
    """A closed port answers too, with a reset."""
    with testbed.clients.bind(source) as attempt:
        attempt.settimeout(seconds)
        try:
            attempt.connect((gateway_for(source), port))
        except TimeoutError:
            return False
        except ConnectionError:
            pass
    return True


def is_dropped(testbed, source, port):
    time.sleep(_EFFECT_SECONDS)
    return not is_answered(testbed, source, port, _SILENCE_SECONDS)
