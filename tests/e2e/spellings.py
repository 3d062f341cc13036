"""Other ways to write a request. Only a backend can say which of them mean the same."""

import re
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Spelling:
    """Each character stands for one byte."""

    method: str
    path: str
    query: str = ""
    headers: tuple[str, ...] = ()
    origin: str = ""
    fragment: str = ""

    @property
    def target(self):
        return self.origin + self.path + (self.query and f"?{self.query}") + self.fragment

    def __bytes__(self):
        start = f"{self.method} {self.target} HTTP/1.1"
        lines = [start, "Host: a.test", "Content-Length: 0", *self.headers, "", ""]
        return "\r\n".join(lines).encode("latin-1")

    def __str__(self):
        return ascii(" | ".join([f"{self.method} {self.target}", *self.headers]))


def _escaped(text):
    return "".join(f"%{byte:02X}" for byte in text.encode())


def _in_path(pattern, *replacements):
    """Changes that each rewrite the first match."""
    return [
        lambda s, new=new: replace(s, path=re.sub(pattern, new, s.path, count=1))
        for new in replacements
    ]


def _literally(pattern, texts):
    return _in_path(pattern, *(lambda _, text=text: text for text in texts))


def _setting(field, *values):
    return [lambda s, value=value: replace(s, **{field: value}) for value in values]


def _with_header(spelling, line, **fields):
    return replace(spelling, headers=(*spelling.headers, line), **fields)


_LAST_SLASH = r"/(?=[^/]*$)"
_FIRST_LETTER = r"(?<=/)[a-z]"
_LAST_LETTER = r"[a-z](?=[^a-z]*$)"
_SLASHES = (
    *("//", "///", "%2F", "%2f", "/%2F", "%2F/", "%252F", "\\", "/\\", "%5C", "%C0%AF"),
    *("/./", "/%2e/", "/.;/", "/.;x/", "/;/", "/;x/", ";/", ";x/", ";x=1;y/", "%3Bx/", ";%2Fx/"),
    *("/x/../", "/x/%2e%2e/", "/x/.%2E/", "/x/..;/", "/x/..;y/", "/x/%2e%2e;/", "/x;y/../"),
    *("/x/..%3B/", "/x%2F..%2F", "/x/..%2F", "/x%2Fy/../", "/x//../", "/x/;/../", "/x\\..\\"),
    *("/x;%2Fy/../", "/x;%2F../../", "/../", "/x/y/../../", "/x.php/../", "./", ".json/", "%20/"),
)
_ENDINGS = (
    *("/", "//", "/.", "/./", "/%2e", "%2F", "\\", "%5C", "/x/..", "/x/../", "/x/..;", "/;x"),
    *(".json", ".JSON", ".html", ".xml", ".x", ".php", ".css", ".1", ".", ".tar.gz", "%2Ejson"),
    *(".j%73on", ".a-b", ".a%2Fb", ".a%2Eb", ".a;b", ".%2F..%2Fx", ".a%5Cb", ".a\\b", ".%20"),
    *(";", ";x", ";jsessionid=1", ";a;b", ";a.css", ";a%2Fb", ";%2F..%2Fx", "%3Bx", ",x", ":x"),
    *("/x", "/x/y", "/x.css", "/x.php", "%2Fx", "/index.php", "/index.php/x", "/index.html"),
    *("/..", "/../x", "/../../x", "/%2e%2e/%2e%2e/x", "%2F..%2F..%2Fx", "/..;/..;/x"),
    *("%00", "%00x", "%0A", "%0D", "%09", "%20", "+", "%23", "%3F", "%3Fx", "%", "%FF"),
    *("\t", "\x0c", "\xa0", "\x85", "?"),
)
_LAST_SEGMENTS = (
    *("..", ".", "%2e%2e", "%2e", "..;", ";", ";x", "a%2Fb", "%2F", "a\\b", "..%2Fx", "a%5Cb"),
    *(".json", "%00", "%FF", "%", "%zz", "%20", "index.php", "a.php", "a.css"),
)
_BEGINNINGS = ("", "/index.php/", "/index.php//", "/index%2Ephp/", "/index.php%2F", "//a.test/")

_PATH_CHANGES = [
    *_in_path(".+", lambda path: path[0].upper(), lambda path: path[0].title()),
    *_in_path(_FIRST_LETTER, lambda c: c[0].upper(), lambda c: _escaped(c[0].upper())),
    *_in_path(_FIRST_LETTER, lambda c: _escaped(c[0]), lambda c: _escaped(c[0]).lower()),
    *_in_path(_LAST_LETTER, lambda c: _escaped(c[0]), lambda c: "%25" + _escaped(c[0])[1:]),
    *_in_path(_LAST_LETTER, lambda c: f"%u{ord(c[0]):04x}", lambda c: "\t" + c[0]),
    # Letters that Unicode folds to i and s.
    *_literally("i", [_escaped("\u0131"), _escaped("\u0130")]),
    *_literally("s", [_escaped("\u017f")]),
    *_literally(r"\.", ["%2E"]),
    *_literally("^/", _SLASHES + _BEGINNINGS),
    *_literally(r"(?<=.)" + _LAST_SLASH, _SLASHES),
    *_literally("$", _ENDINGS),
    *_literally("/$", ["", ".json", ";x", "/index.php", "/index.php/x"]),
    *_literally(r"(?<=./)[^/]+$", _LAST_SEGMENTS),
    *_setting("origin", "http://a.test", "HTTP://a.test:80", "http://x@a.test", "x://a.test"),
    *_setting("fragment", "#", "#x", "#/../x"),
    *_setting("query", "x", "/../x", "x.css"),
    # Node parses a target that has a fragment more leniently.
    lambda s: replace(s, path=re.sub("(?<=.)/", r"\\", s.path), fragment="#"),
]


def _overridden_by_header(name, write=str):
    return lambda s: _with_header(s, f"{name}: {write(s.method)}", method="POST")


def _overridden_by_query(name, write=str):
    return lambda s: replace(s, method="POST", query=f"{name}={write(s.method)}")


_OVERRIDE = "X-HTTP-Method-Override"
_METHOD_CHANGES = [
    lambda s: replace(s, method=s.method.lower()),
    lambda s: replace(s, method=s.method.title()),
    lambda s: replace(s, method=s.method.replace("GET", "HEAD")),
    *map(_overridden_by_header, (_OVERRIDE, "X-HTTP-Method", "X-Method-Override")),
    *(_overridden_by_header(_OVERRIDE.replace("-", mark)) for mark in "_."),
    _overridden_by_header("x-http-method_override"),
    _overridden_by_header(_OVERRIDE, str.lower),
    _overridden_by_header(_OVERRIDE, lambda method: method.replace("GET", "HEAD")),
    _overridden_by_header(_OVERRIDE, lambda method: f"{method}, DELETE"),
    lambda s: _with_header(s, f"{_OVERRIDE}: DELETE"),
    lambda s: _with_header(s, f"{_OVERRIDE}: {s.method}", method="GET"),
    *map(_overridden_by_query, ("_method", "%5Fmethod", ".method")),
    _overridden_by_query("_method", str.lower),
]


def _below_prefix(name):
    return lambda s: _with_header(s, f"{name}: /x", path="/x" + s.path)


def _named_by_header(name):
    return lambda s: _with_header(s, f"{name}: {s.path}", path="/logins")


_REROUTINGS = [
    *map(_below_prefix, ("SCRIPT_NAME", "script_name", "Script-Name", "X-Script-Name")),
    _below_prefix("X-Forwarded-Prefix"),
    *map(_named_by_header, ("X-Original-URL", "X_Original_URL", "X-Rewrite-URL", "PATH_INFO")),
    *map(_named_by_header, ("X-Forwarded-Uri", "REQUEST_URI", "SCRIPT_URL", "REDIRECT_URL")),
    lambda s: _with_header(s, "SCRIPT_NAME: /", path="/" + s.path),
    lambda s: _with_header(s, "Proxy: http://127.0.0.1:9"),
]

CHANGES = _PATH_CHANGES + _METHOD_CHANGES + _REROUTINGS


def changed(spelling, changes):
    for change in changes:
        spelling = change(spelling)
    return spelling


def _names(name):
    """Of a query parameter or a cookie with one `_`."""
    joints = (".", " ", "+", "[", "-", "%5F", "%2E", "%20", "%5B")
    before = ("%20", "+", "[", "]", "[]", "%00", "?", "$", "\xa0", "%09")
    after = ("[]", "%5B%5D", "[0]", "[x]", "[", "]", "%00", "%00x", "%20", " ", "\t", "\xa0")
    return [
        *(name, name.upper(), _escaped(name), f"[{name}]", f"%5B{name}%5D", f"[{name}][]"),
        *(name.replace("_", joint) for joint in joints),
        *(text + name for text in before),
        *(name + text for text in after),
        *("+" + name.replace("_", "."), name.replace("_", ".") + "[]"),
        name.replace("_", "[") + "%00]",
    ]


def _values(value):
    octal = "".join(f"\\{ord(letter):03o}" for letter in value)
    return [
        *(value, _escaped(value), _escaped(value).lower(), f'"{value}"', f'"{_escaped(value)}"'),
        *(f'"{octal}"', f'"\\{value}"', f"%22{value}%22", f" {value}", f"{value}\xa0"),
        *(f"{value}%00", f"{value}+", f"{value},x", f"{value}&x", f"{value};x", f"{value} x"),
        *(f'"{value}"x', f'"{value}', f"{value}#x"),
    ]


def _pairs(name, value, separators):
    plain = f"{name}={value}"
    pairs = [f"{other}={text}" for other in _names(name) for text in (value, _escaped(value))]
    pairs += [f"{name}={other}" for other in _values(value)]
    for separator in separators:
        for other in ("x=1", "x", "", f"{name}=", f"{name}=decoy", name, 'x="'):
            pairs += [other + separator + plain, plain + separator + other]
        mangled = f"{name.replace('_', '.')}={value}"
        pairs += [f"{name}=decoy{separator}{mangled}", f"{mangled}{separator}{name}=decoy"]
    return pairs


def of_query(path, name, value):
    pairs = _pairs(name, value, ("&", ";", "&&", "&+", "?"))
    return [Spelling("GET", path, pair) for pair in pairs if " " not in pair]


def of_cookie(path, name, value):
    lines = [(f"Cookie: {pair}",) for pair in _pairs(name, value, ("; ", ";", ";\t", ", ", " "))]
    plain = f"Cookie: {name}={value}"
    for other in ("Cookie: x=1", f"Cookie: {name}=decoy", "Cookie:"):
        lines += [(other, plain), (plain, other)]
    return [Spelling("GET", path, headers=headers) for headers in lines]


def of_header(path, name, value):
    names = [name, name.lower(), name.upper(), f"{name} ", f"HTTP_{name}"]
    names += [name.replace("-", mark, count) for mark in "_.+~ [" for count in (1, -1)]
    lines = [(f"{other}: {value}",) for other in names]
    for other in names:
        for decoy in (f"{name}: decoy", f"{name}:"):
            lines += [(decoy, f"{other}: {value}"), (f"{other}: {value}", decoy)]
    values = [*_values(value), f"\t{value}\t", f"\xa0{value}", f"{value}\x0b", f"{value}\x85"]
    lines += [(f"{name}: {other}",) for other in values]
    return [Spelling("GET", path, headers=headers) for headers in lines]
