"""The policies that the soak applies in turn."""

from lab.cli import Policy
from lab.network import CLIENTS_V4

BALANCER = CLIENTS_V4[1]
POLITE_PORT = 5353


def policy(turn: int) -> Policy:
    """Each turn changes rates, and renames a rule and a limit so that their state is replaced."""
    rate = f"{1000 + turn % 7}/s"
    key = "header:X-Api-Key"
    general = {
        "async": {"key": key, "rate": rate, "sync": "async"},
        "leased": {"key": key, "rate": rate},
        "exact": {"key": key, "rate": rate, "algorithm": "sliding_window", "sync": "exact"},
        f"renamed-{turn}": {"rate": [rate, "100000/m"], "algorithm": "fixed_window"},
        "in-flight": {"algorithm": "concurrency", "max": 20},
    }
    usage = {"reserve": 20, "from": "response_json:usage.total_tokens"}
    special = {
        "login": {"rate": "2/m", "ban": {"after": 3, "within": "10s", "for": "2s", "max": "4s"}},
        "signin": {"key": "form:username", "rate": "3/m", "count": {"status": [401]}},
        "tokens": {"key": "json:user", "rate": rate, "cost": usage},
        "smooth": {"rate": "20/s", "burst": 1, "wait": "2s"},
    }
    return {
        "version": 1,
        "client_ip": {"trusted_proxies": [BALANCER]},
        "deny": [f"203.0.113.{turn % 256}"],
        "packets": [
            {
                "name": f"syn-{turn}",
                "match": {"protocol": "tcp"},
                "count": "handshakes",
                "rate": rate,
            },
            {
                "name": "polite",
                "match": {"protocol": "udp", "ports": [POLITE_PORT]},
                "rate": rate,
                "sync": "leased",
            },
            {
                "name": "flood",
                "match": {"protocol": "udp", "reply": False},
                "rate": f"{50 + turn % 7}/s",
            },
        ],
        "limits": {**general, **special, "calls": {"key": "descriptor:user", "rate": rate}},
        "routes": [
            {"match": {"domain": "soak"}, "limits": ["calls"]},
            *({"match": {"path": f"/{name}"}, "limits": [name]} for name in special),
            {"limits": list(general)},
        ],
    }
