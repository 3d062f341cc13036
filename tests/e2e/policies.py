"""Small policies. Their buckets refill once a minute at most, so a test's counts are exact."""

UDP_PORT = 5353


def bucket(burst, **fields):
    return {"rate": "1/m", "burst": burst, **fields}


def udp_rule(burst, **fields):
    match = {"protocol": "udp", "ports": [UDP_PORT]}
    return {"name": "udp", "match": match, "rate": "1/h", "burst": burst, **fields}


def packet_policy(*rules):
    return {"version": 1, "packets": list(rules)}


def http_policy(burst, **fields):
    """One limit, `api`, on every request."""
    return {
        "version": 1,
        "limits": {"api": bucket(burst, **fields)},
        "routes": [{"limits": ["api"]}],
    }


def one_limit(**fields):
    """One limit, `a`, on every request."""
    return {"version": 1, "limits": {"a": fields}, "routes": [{"limits": ["a"]}]}


def concurrency_policy(most):
    """One limit, `places`, on every request."""
    return {
        "version": 1,
        "limits": {"places": {"algorithm": "concurrency", "max": most}},
        "routes": [{"limits": ["places"]}],
    }


def two_layer_policy(packets, requests):
    return packet_policy(udp_rule(packets)) | http_policy(requests)


UNLIMITED = {"version": 1}
