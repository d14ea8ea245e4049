"""Puts values that make sense into most requests, so that they get further than the first check."""

import json
import zlib

import schemathesis
from schemathesis.core.media_types import YAML_MEDIA_TYPES

KNOWN = {
    "domain": ["london", "paris"],
    "from": ["london", "world"],
    "scope": ["paris", "world"],
    "site": ["www.localhost"],
    "handle": ["printer"],
    "machine": ["shop-1"],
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


def definition(name, port):
    details = {"id": name, "name": name, "address": "192.0.2.9", "port": port}
    return {"details": details, "checks": [], "maintenance": None}


# The document gives these bodies no schema, since only agents send them.
AGENTS = {
    "/api/v1/agents/{machine}": {
        "domain": "london",
        "machine": definition("", 0),
        "sets_maintenance": False,
        "services": [definition("web", 80)],
    },
    "/api/v1/agents/{machine}/heartbeat": {
        "domain": "london",
        "address": "shop-1",
        "version": 1,
    },
}


def spoiled(right, made_up, lot):
    """`right`, with `made_up` in place of the part that `lot` picks, if it picks one."""
    if not isinstance(right, (dict, list)) or not right:
        return made_up
    places = list(right) if isinstance(right, dict) else range(len(right))
    lot, index = divmod(lot, len(places) + 1)
    copy = right.copy()
    if index < len(places):
        copy[places[index]] = spoiled(right[places[index]], made_up, lot)
    return copy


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
    # A log that is followed never ends.
    if isinstance(case.query, dict):
        case.query.pop("follow", None)
    if case.path in AGENTS and isinstance(case.body, dict):
        lot = zlib.crc32(ascii(case.body).encode())
        made_up = next(iter(case.body.values()), None)
        case.body = spoiled(AGENTS[case.path], made_up, lot)
    elif case.media_type == "application/json" and case.path.endswith("/publish"):
        case.body = sensible("", case.body)
    elif isinstance(case.body, (str, dict)):
        case.body = sensible(case.path, case.body)


@schemathesis.serializer("application/jsonl")
def write_line(context, value):
    return value if isinstance(value, bytes) else json.dumps(value).encode() + b"\n"


@schemathesis.deserializer("application/jsonl")
def read_line(context, response):
    """A batch of one line has one result. An empty batch has none, and only its own status."""
    if context.operation.path.endswith("/log"):
        return response.content.decode()
    lines = response.content.splitlines()
    return json.loads(lines[0]) if lines else {"status": response.status_code}


@schemathesis.serializer("application/dns-message")
def write_message(context, value):
    return value if isinstance(value, bytes) else str(value).encode(errors="replace")


@schemathesis.deserializer(*YAML_MEDIA_TYPES)
def read_text(context, response):
    """A topology is described as the text that it is."""
    return response.content.decode()
