"""Tuple refreshes, and queries beside BaseX and Saxon-HE."""

import random
import re
import sys
from collections.abc import Iterable, Iterator

from rig import OK, Result, Rig, Step, Target, fetch, free_port, is_ready, request
from xquery import compare

TUPLES = 100_000
BATCH = 1000
PUBLISH = "/api/v1/registry/publish?domain=site"
QUERY = "/api/v1/registry/query"


def link(number: int) -> str:
    return f"http://node{number * 7919 % 10_000_019:08}.example.org/service"


def full(number: int, load: int = 0) -> str:
    """About 400 bytes."""
    return (
        f'<tuple link="{link(number)}" type="service" ctx="child" TS3="+1h"><content>'
        f'<service rack="r{number % 20_000}" load="{load}">'
        f'<interface type="http://gridforum.org/interface/kind{number % 50}-1.0"><operation>'
        "<name>void submitJob(String description)</name>"
        f'<bindhttp verb="GET" URL="https://node{number}.example.org/submit"/>'
        "</operation></interface></service></content>"
        '<metadata><o n="cms"/></metadata></tuple>'
    )


def renewal(number: int, ts3: str = "+1h") -> str:
    return f'<tuple link="{link(number)}" ctx="child" TS3="{ts3}"/>'


def publications(tuples: Iterable[str], size: int) -> Iterator[Step]:
    every = list(tuples)
    for at in range(0, len(every), size):
        some = every[at : at + size]
        body = f"<tupleset>{''.join(some)}</tupleset>"
        yield request("POST", PUBLISH, body), OK, b'"published":%d,' % len(some)


def registry(rig: Rig, port: int) -> Target:
    """The budget is raised, or the one client would be told to slow down."""
    topology = {
        "hosts": {"local": {"api": f"127.0.0.1:{port}"}},
        "tree": {"world": {"children": {"site": {}}}},
        "registry": {"refresh_budget": "1GB"},
    }
    process = rig.worldtree(topology)
    process.until(is_ready(port))
    return Target("worldtree", port, [process])


def publish(rig: Rig, target: Target, tuples: Iterable[str]) -> Result:
    return rig.load(target, rig.plan(publications(tuples, BATCH)), connections=2)


def refreshes(rig: Rig, scale: int, seconds: float) -> list[Result]:
    count, target = TUPLES * scale, registry(rig, free_port())
    publish(rig, target, map(full, range(count)))
    numbers = random.Random(1).sample(range(count), count)
    return rig.race(
        [(target, rig.plan(publications(map(renewal, numbers), 1)))], seconds
    )


def gist(answer: str) -> bytes:
    """A count, or the links of each pair. Timestamps differ between the engines."""
    links = re.findall(r'link="([^"]*)"', answer)
    return repr(
        sorted(zip(links[::2], links[1::2], strict=True)) or answer.strip()
    ).encode()


def queries(
    rig: Rig, scale: int, texts: list[str], others: list[compare.Engine], seconds: float
) -> list[Result]:
    """The peers are asked through a pipe, one query at a time, and so pay for no HTTP."""
    text = compare.tuple_set(random.Random(1), compare.TUPLES * scale)
    data, target = rig.write("tuples.xml", text), registry(rig, free_port())
    current = re.sub(r'TS1="10".*?TS3="30"', 'TS3="+1h"', text)
    publish(rig, target, re.findall("<tuple .*?</tuple>", current))
    answers = {text: fetch(target.port, QUERY, text)[1] for text in set(texts)}
    # The end of an answer stands for all of it here, which is compared with the peers' below.
    steps = [(request("POST", QUERY, text), OK, answers[text][-64:]) for text in texts]
    results = rig.race([(target, rig.plan(steps))], seconds, connections=2)
    for engine in others:
        timing = compare.measure(engine, data, texts)
        for text, answer in zip(texts[1:], timing.answers, strict=True):
            if gist(answer) != gist(answers[text].decode()):
                sys.exit(f"{engine.name} gives another answer to {text}")
        rates = 1 / timing.cpu, len(timing.times) / sum(timing.times)
        p99 = sorted(timing.times)[len(timing.times) * 99 // 100]
        results.append(Result(engine.name, *rates, p99 * 1000, timing.mebibytes))
    return results


def filters(rig: Rig, scale: int, seconds: float) -> list[Result]:
    texts = compare.filters(random.Random(1), 1000 // scale)
    return queries(rig, scale, texts, [compare.BASEX_INDEXED, compare.SAXON], seconds)


def joins(rig: Rig, scale: int, seconds: float) -> list[Result]:
    """Saxon-HE would take minutes for each join at the larger size, so it sits that out."""
    texts = compare.joins(random.Random(1), 3)
    others = [compare.BASEX_INDEXED] + [compare.SAXON] * (scale == 1)
    return queries(rig, scale, texts, others, seconds)
