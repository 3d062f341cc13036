"""Random nginx configurations, with requests that are likely to meet their limits.

Rates are so slow that no token comes back while a test runs.
"""

import random

from lab.network import CLIENTS_V4, CLIENTS_V6
from nginx_rig import Ask

SERVER_NAMES = ["a.test", "b.test", "www.a.test", "*.a.test", "*.x.a.test", ".c.test", "*.test"]
HOSTS = ["a.test", "A.test:81", "b.test", "www.a.test", "y.a.test", "y.x.a.test", "c.test"]
HOSTS += ["y.c.test", "other.example"]

# Each prefix, with those that may be nested in it.
PREFIXES = {
    "/": ["/a/", "/c"],
    "/a/": ["/a/b/", "/a/c"],
    "/a/b/": ["/a/b/c/"],
    "/a/b/c/": [],
    "/a/c": [],
    "/c": ["/c/long/"],
    "/c/long/": [],
}
REGEXES = [r"~ \.php$", r"~* \.(png|css)$", "~ ^/a/b", "~ /c", "~* ^/A/", r'~ "/\d{2}$"']
LEAVES = ["", "x", "x.php", "x.png", "x.PNG", "42", "x/"]
ODD_PATHS = ["/a", "/a/b", "/A/x", "//a//b/x", "/%61/x.php", "/a/x?k=.php", "/c/long"]

FORWARDED = ["203.0.113.1", "203.0.113.200", "192.0.2.9, 203.0.113.1"]
FORWARDED += [f"203.0.113.1, {CLIENTS_V4[1]}"]

# A key, and what defines it.
KEYS = {
    "$binary_remote_addr": "",
    "$remote_addr": "",
    "$http_x_key": "",
    "$arg_k": "",
    "$cookie_c": "",
    "$host": "",
    "$server_name": "",
    "everyone": "",
    "$host$binary_remote_addr": "",
    "$unless_listed": f"""geo $listed {{ default 0; {CLIENTS_V4[0]}/31 1; {CLIENTS_V4[1]} 0;
        203.0.113.128/25 1; }}
        map $listed $unless_listed {{ 0 $binary_remote_addr; 1 ""; }}""",
    "$only_listed": f"""geo $watched {{ default 0; {CLIENTS_V4[1]} 1; 203.0.113.0/24 1;
        {CLIENTS_V6[0]} 1; }}
        map $watched $only_listed {{ 1 $binary_remote_addr; }}""",
    "$if_posting": "map $request_method $if_posting { POST $binary_remote_addr; }",
    "$unless_token": 'map $http_x_key $unless_token { default $binary_remote_addr; one ""; }',
    "$if_crawler": "map $http_user_agent $if_crawler { ~*(bot|spider) crawlers; }",
    "$if_script": r"map $uri $if_script { default ''; ~\.php$ $binary_remote_addr; }",
}


class Generator:
    def __init__(self, seed):
        self._random = random.Random(seed)
        self._keys = [self._key() for _ in range(self._random.randint(2, 4))]

    def configuration(self):
        lines = [KEYS[key] for key in dict.fromkeys(self._keys) if KEYS[key]]
        for number, key in enumerate(self._keys):
            rate = self._random.randint(1, 3)
            lines.append(f"limit_req_zone {key} zone=z{number}:1m rate={rate}r/m;")
        lines += [self._real_ip(), self._settings(0.5)]
        names = self._random.sample(SERVER_NAMES, 6)
        count = self._random.randint(1, 3)
        default = self._random.randrange(count + 1)
        for number in range(count):
            listen = "LISTEN"
            if number == default:
                listen = "listen 81 default_server; listen [::]:81 default_server;"
            own = [names.pop() for _ in range(self._random.randint(1, 2))]
            lines.append(f"server {{ {listen} server_name {' '.join(own)}; {self._settings(0.4)}")
            prefixes = ["/", *self._random.sample(list(PREFIXES)[1:], self._random.randint(0, 3))]
            lines += [*self._locations(prefixes, "/", "  "), "}"]
        return "\n".join(lines)

    def requests(self, count):
        """From few clients, so that their budgets run out."""
        sources = self._random.sample([*CLIENTS_V4[:3], CLIENTS_V6[0]], 3)
        asks = []
        while len(asks) < count:
            asks += [self._request(self._random.choice(sources))] * self._random.randint(1, 3)
        return asks

    def _chance(self, probability):
        return self._random.random() < probability

    def _key(self):
        return "$binary_remote_addr" if self._chance(0.25) else self._random.choice(list(KEYS))

    def _real_ip(self):
        if self._chance(0.65):
            return ""
        header = self._random.choice(["", "real_ip_header X-Forwarded-For;"])
        recursive = self._random.choice(["", "real_ip_recursive on;"])
        return f"set_real_ip_from {CLIENTS_V4[0]}/31; {header} {recursive}"

    def _settings(self, chance_of_limits):
        settings = []
        if self._chance(chance_of_limits):
            for zone in self._random.sample(range(len(self._keys)), self._random.randint(1, 2)):
                burst = self._random.choice([0, 1, 2, 4, 9])
                terms = f" burst={burst} nodelay" if burst else ""
                settings.append(f"limit_req zone=z{zone}{terms};")
        if self._chance(0.25):
            settings.append(f"limit_req_status {self._random.choice([403, 429, 503])};")
        return " ".join(settings)

    def _locations(self, prefixes, within, indent):
        """One level. nginx wants a nested path to start with that of its parent."""
        blocks = []
        for prefix in prefixes:
            inner = []
            if self._chance(0.4):
                nested = [each for each in PREFIXES[prefix] if self._chance(0.6)]
                inner = self._locations(nested, prefix, indent + "  ")
            blocks.append((f"^~ {prefix}" if self._chance(0.25) else prefix, inner))
        for regex in self._random.sample(REGEXES, self._random.randint(0, 2)):
            # Only an expression that is a plain prefix can be imported with another inside it.
            nests = regex == "~ ^/a/b" and self._chance(0.6)
            inner = [self._location(self._random.choice(REGEXES), [], indent + "  ")] * nests
            blocks.append((regex, inner))
        if self._chance(0.4):
            blocks.append((f"= {within}{self._random.choice(LEAVES[1:6])}", []))
        self._random.shuffle(blocks)
        return [self._location(head, inner, indent) for head, inner in blocks]

    def _location(self, head, inner, indent):
        answer = "return 200;" if not inner and self._chance(0.08) else "PASS"
        settings = self._settings(0.65)
        # A dry run of several zones counts otherwise than in nginx, and the import says so.
        if not inner and settings.count("zone=") == 1 and self._chance(0.25):
            settings += " limit_req_dry_run on;"
        opening = f"{indent}location {head} {{ {settings} {answer}"
        return "\n".join([opening, *inner]) + " }"

    def _request(self, source):
        choice = self._random.choice
        target = (
            choice(ODD_PATHS) if self._chance(0.15) else choice(list(PREFIXES)) + choice(LEAVES)
        )
        if "?" not in target:
            target += choice(["", "?k=1", "?k=2", "?j=1&k=1", "?k="])
        offered = {
            "X-Key": ["one", "ONE", "two"],
            "Cookie": ["c=1", "b=1; c=2", "b=1"],
            "User-Agent": ["Googlebot/2.1", "Spider", "curl/8"],
            "X-Forwarded-For": FORWARDED,
            "X-Real-IP": FORWARDED[:2],
        }
        headers = {name: choice(values) for name, values in offered.items() if self._chance(0.6)}
        return Ask(target, choice(HOSTS), source, choice(["GET", "GET", "POST", "HEAD"]), headers)
