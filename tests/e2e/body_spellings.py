"""Ways to post the user alice, some of which each backend accepts."""

import gzip
import zlib

from wire import post

FORM = "application/x-www-form-urlencoded"
JSON = "application/json"
PARTS = "multipart/form-data; boundary=b"
USER = "alice"


def posted(content_type, body, *lines, query=""):
    body = body.encode() if isinstance(body, str) else body
    typed = [f"Content-Type: {content_type}"] if content_type else []
    return post(len(body), *typed, *lines, target=f"/user{query}", body=body)


def _part(parameters='name="user"', value=USER, boundary="b"):
    head = f"--{boundary}\r\nContent-Disposition: form-data; {parameters}"
    return f"{head}\r\n\r\n{value}\r\n--{boundary}--\r\n"


_FORM_BODY = f"user={USER}"
_JSON_BODY = f'{{"user": "{USER}"}}'
_FORMS = ["%75ser=%61lice", "+user=alice", "user[]=alice", "[user]=alice", "a=1;user=alice"]
_FORMS += ["user=x&user=alice", "user=alice&user=x", "user%00x=alice", "\ufeffuser=alice"]
_JSONS = ['{"\\u0075ser": "\\u0061lice"}', '{"user": "x", "user": "alice"}', '{"user": ["alice"]}']
_JSONS += ['{"a": NaN, "user": "alice"}', '{/**/"user": "alice"}', '{"user": "\\alice"}']
_NAMES = ["name=user", "name='user'", 'NAME="user"', 'name="us\\er"', "name*=utf-8''us%65r"]
_NAMES += ["name*0=us; name*1=er", "name=x; name=user", "name=user; name=x", 'name="us\r\ner"']
_NAMES += ['name="user"; filename=""', "x=1\r\nContent-ID: user", '\r\n name="user"']
_BOUNDARIES = ['boundary="b"', "BOUNDARY=b", "boundary=b,c", "boundary=b; boundary=c"]
_BOUNDARIES += ["boundary=c; boundary=b", "boundaryx=b", "boundary*=utf-8''b", 'boundary="\\b"']
_CHARSETS = ["utf-16", "utf-16le", "utf-16be", "utf-32", "utf-32be", "cp037", "utf-7"]

PLAIN = posted(FORM, _FORM_BODY)
OTHERS = [
    *(posted(FORM, body) for body in _FORMS),
    *(posted(JSON, body) for body in [_JSON_BODY, *_JSONS]),
    *(posted(PARTS, _part(name)) for name in ['name="user"', *_NAMES]),
    *(posted(f"multipart/form-data; {boundary}", _part()) for boundary in _BOUNDARIES),
    *(posted(f"{FORM}; charset={name}", _FORM_BODY.encode(name)) for name in _CHARSETS),
    *(posted(f"{JSON}; charset={name}", _JSON_BODY.encode(name)) for name in _CHARSETS),
    *(posted(JSON, _JSON_BODY.encode(name)) for name in _CHARSETS),
    *(posted(kind, _FORM_BODY) for kind in ["", FORM.upper(), f"{FORM},x", "multipart/form-data"]),
    posted(PARTS, _part().replace("\r", "")),
    posted(PARTS, "preamble\r\n" + _part()),
    posted(PARTS, _part().removesuffix("\r\n--b--\r\n")),
    posted(PARTS, _part("name=user\r\nContent-Transfer-Encoding: base64", "YWxpY2U=")),
    posted(PARTS, _part("name=user\r\nContent-Transfer-Encoding: quoted-printable", "=61lice")),
    posted(FORM, gzip.compress(_FORM_BODY.encode()), "Content-Encoding: gzip"),
    posted(JSON, zlib.compress(_JSON_BODY.encode()), "Content-Encoding: deflate"),
    posted(FORM, _FORM_BODY, "Content-Encoding: gzip"),
    posted(FORM, "user=x", query=f"?{_FORM_BODY}"),
]
