"""Puts values that make sense into most requests, so that they get further than the first check."""

import json
import zlib

import schemathesis

KNOWN = {
    "domain": ["london", "paris"],
    "from": ["london", "world"],
    "scope": ["paris", "world"],
    "site": ["www.localhost"],
    "handle": ["printer"],
    "address": ["192.0.2.7:631", "ipp://192.0.2.8"],
    "path": ["/a.txt", "b/c.txt"],
    "prefix": ["/b/"],
    "properties": ["0100"],
    "mask": ["01"],
    "want": ["01"],
    "limit": [1, 3],
    "ttl": ["1h"],
    "timeout": ["5s"],
    "check": [None],
    "/api/v1/registry/query": ["/tupleset/tuple", "map {'a': [1, <b/>]}", "1 div 0"],
    "/api/v1/registry/publish": ["<tuple link='urn:a'><content>1</content></tuple>"],
}


def sensible(name, value):
    """The made-up value decides whether it is replaced, so that a seed repeats a run."""
    lot = zlib.crc32(ascii(value).encode())
    if name in KNOWN and lot % 5 != 1:
        return KNOWN[name][lot % len(KNOWN[name])]
    if isinstance(value, dict):
        return {key: sensible(key, inner) for key, inner in value.items()}
    return value


@schemathesis.hook
def before_call(context, case, kwargs):
    case.path_parameters = sensible("", case.path_parameters)
    case.query = sensible("", case.query)
    if case.media_type == "application/json" and case.path.endswith("/publish"):
        case.body = sensible("", case.body)
    elif isinstance(case.body, (str, dict)):
        case.body = sensible(case.path, case.body)


@schemathesis.serializer("application/jsonl")
def write_line(context, value):
    return value if isinstance(value, bytes) else json.dumps(value).encode() + b"\n"


@schemathesis.deserializer("application/jsonl")
def read_line(context, response):
    """A batch of one line has one result. An empty batch has none, and only its own status."""
    lines = response.content.splitlines()
    return json.loads(lines[0]) if lines else {"status": response.status_code}
