"""Configurations as people write them, each with requests and the statuses of their repeats."""

from lab.network import CLIENTS_V4
from nginx_rig import Ask

FIRST, SECOND, THIRD = CLIENTS_V4[:3]
ONE = [200, 503]
FREE = [200, 200]


def zone(name="a", key="$binary_remote_addr"):
    return f"limit_req_zone {key} zone={name}:1m rate=1r/m;\n"


def site(locations="location / { limit_req zone=a; PASS }"):
    return f"server {{ LISTEN\n{locations} }}\n"


def sending(name, value, **others):
    return Ask(headers={name: value}, **others)


def forwarded(addresses, source=FIRST):
    return sending("X-Forwarded-For", addresses, source=source)


IDIOMS = {
    "a bucket of one, with its zone declared last": (
        site() + zone(),
        [(Ask(), ONE), (Ask(source=SECOND), ONE)],
    ),
    "nodelay and a status": (
        zone()
        + "limit_req_status 429;"
        + site("location / { limit_req zone=a burst=5 nodelay; PASS }"),
        [(Ask(), [200] * 6 + [429])],
    ),
    "one zone with different bursts": (
        zone()
        + site("""location /small { limit_req zone=a burst=1 nodelay; PASS }
                  location /large { limit_req zone=a burst=4 nodelay; PASS }"""),
        [(Ask("/small"), [200, 200, 503]), (Ask("/large"), [200, 200, 200, 503])],
    ),
    "several zones, of which a refusal charges none": (
        zone()
        + zone("all", "site")
        + site("location / { limit_req zone=all burst=1 nodelay; limit_req zone=a; PASS }"),
        [(Ask(), [200, 503, 503]), (Ask(source=SECOND), ONE), (Ask(source=THIRD), [503])],
    ),
    "inheritance is all or nothing": (
        zone()
        + zone("b")
        + "limit_req zone=a; limit_req_status 403;"
        + site("location / { PASS } location /own { limit_req zone=b burst=1 nodelay; PASS }"),
        [(Ask(), [200, 403]), (Ask("/own"), [200, 200, 403])],
    ),
    "a dry run counts but does not refuse": (
        zone()
        + site("""limit_req zone=a; location / { PASS }
                  location /trial { limit_req_dry_run on; PASS }"""),
        [(Ask("/trial"), FREE), (Ask(), [503])],
    ),
    "return is never limited": (
        zone() + site("limit_req zone=a; location / { PASS } location = /up { return 200; }"),
        [(Ask("/up"), FREE), (Ask(), ONE), (Ask("/up"), FREE)],
    ),
    "a named location behind try_files": (
        zone()
        + site("location / { try_files $uri @app; } location @app { limit_req zone=a; PASS }"),
        [(Ask("/page"), ONE)],
    ),
    "the order of locations": (
        zone()
        + site(r"""location / { PASS } location ~*\.php$ { limit_req zone=a; PASS }
                   location ^~ /c/ { PASS } location /c/long/ { PASS }
                   location =/x.php { PASS }"""),
        [
            (Ask("/a.PHP"), ONE),
            (Ask("/c/a.php"), FREE),
            (Ask("/c/long/a.php"), [503]),
            (Ask("/x.php"), FREE),
            (Ask("/c/..//a.ph%70"), [503]),
            (Ask("/a.php/more"), FREE),
        ],
    ),
    "the order of servers": (
        zone()
        + """server { LISTEN server_name first.test; location / { PASS } }
             server { LISTEN server_name .a.test; location / { limit_req zone=a; PASS } }
             server { LISTEN server_name *.x.a.test free.a.test; location / { PASS } }""",
        [
            (Ask(host="a.test"), ONE),
            (Ask(host="y.a.test"), [503]),
            (Ask(host="y.x.a.test"), FREE),
            (Ask(host="free.a.test"), FREE),
            (Ask(host="unknown.test"), FREE),
        ],
    ),
    "a budget for each server": (
        zone(key="$server_name")
        + """limit_req zone=a;
             server { LISTEN server_name a.test b.test; location / { PASS } }
             server { LISTEN server_name c.test; location / { PASS } }""",
        [(Ask(), ONE), (Ask(host="b.test", source=SECOND), [503]), (Ask(host="c.test"), ONE)],
    ),
    "a header as the key": (
        zone(key="$http_x_api_key") + site(),
        [(sending("X-Api-Key", "1"), ONE), (sending("X-Api-Key", "2"), ONE), (Ask(), FREE)],
    ),
    "an argument and a cookie as keys": (
        zone(key="$arg_k")
        + zone("b", "$cookie_c")
        + site("location / { limit_req zone=a; limit_req zone=b; PASS }"),
        [(Ask("/?k=1"), ONE), (Ask("/?k=2"), ONE), (sending("Cookie", "c=1"), ONE), (Ask(), FREE)],
    ),
    "geo as an exemption list": (
        f"""geo $limited {{ default 1; {FIRST}/31 0; {SECOND} 1; }}
            map $limited $key {{ 0 ""; 1 $binary_remote_addr; }}"""
        + zone(key="$key")
        + site(),
        [(Ask(), FREE), (Ask(source=SECOND), ONE), (Ask(source=THIRD), ONE)],
    ),
    "geo as the only addresses limited": (
        f"geo $listed {{ {SECOND} yes; }} map $listed $key {{ yes $binary_remote_addr; }}"
        + zone(key="$key")
        + site(),
        [(Ask(), FREE), (Ask(source=SECOND), ONE)],
    ),
    "a map of the method": (
        "map $request_method $key { default ''; POST $binary_remote_addr; }"
        + zone(key="$key")
        + site(),
        [(Ask(method="POST"), ONE), (Ask(), FREE)],
    ),
    "a bypass token": (
        "map $http_x_bypass $key { default $binary_remote_addr; sesame ''; }"
        + zone(key="$key")
        + site(),
        [
            (Ask(), ONE),
            (sending("X-Bypass", "SESAME"), FREE),
            (sending("X-Bypass", "sesame2"), [503]),
        ],
    ),
    "crawlers share a bucket": (
        "map $http_user_agent $key { ~*(googlebot|bingbot) crawler; }" + zone(key="$key") + site(),
        [
            (sending("User-Agent", "Googlebot/2.1"), ONE),
            (sending("User-Agent", "bingbot", source=SECOND), [503]),
            (sending("User-Agent", "curl"), FREE),
        ],
    ),
    "a map of the path": (
        "map $uri $key { ~^/api/open ''; ~^/api/ $binary_remote_addr; }"
        + zone(key="$key")
        + site(),
        [(Ask("/api/x"), ONE), (Ask("/api/open"), FREE), (Ask(), FREE)],
    ),
    "real_ip with its default header": (
        f"set_real_ip_from {FIRST};" + zone() + site(),
        [
            (sending("X-Real-IP", "192.0.2.1"), ONE),
            (sending("X-Real-IP", "192.0.2.2"), ONE),
            (sending("X-Real-IP", "192.0.2.1", source=SECOND), ONE),
            (forwarded("192.0.2.1"), ONE),
        ],
    ),
    "real_ip takes the last entry": (
        f"set_real_ip_from {FIRST}/31; real_ip_header X-Forwarded-For;" + zone() + site(),
        [(forwarded(f"192.0.2.1, {SECOND}"), ONE), (forwarded(f"192.0.2.2, {SECOND}"), [503])],
    ),
    "recursive real_ip, and each IPv6 address apart": (
        f"set_real_ip_from {FIRST}/31; real_ip_header X-Forwarded-For; real_ip_recursive on;"
        + zone()
        + site(),
        [
            (forwarded(f"2001:db8:f::1, {SECOND}"), ONE),
            (forwarded(f"2001:db8:f::2, {SECOND}"), ONE),
            (forwarded("192.0.2.7, 2001:db8:f::2"), [503]),
        ],
    ),
}
