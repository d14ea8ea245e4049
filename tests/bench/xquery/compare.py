"""Compares the query engine with BaseX and Saxon-HE on 10,000 service tuples.

Needs Linux, Debian's `basex`, a JDK, and `pip install saxonche`. The engines run one after another
on the same queries, whose constants vary, and their answers must agree. A time covers compiling,
running and serializing one query. Exits with 1 if a target is missed.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
TUPLES = 10_000
DOMAINS = 500
ALL_TYPES = [f"http://gridforum.org/interface/kind{n}-1.0" for n in range(2000)]
# Those that queries ask for.
TYPES = ALL_TYPES[:20]

# The peers lack the paper's dialect, so they get the same query in standard form.
DOMAIN_NAME = (
    "declare function local:domainName($url) "
    '{ substring-after(substring-before(substring-after($url, "://"), "/"), ".") }; '
)
JOIN = (
    'LET $exeType := "{0}" LET $stoType := "{1}" '
    "FOR $executor IN /tupleset/tuple[content/service/interface/@type = $exeType], "
    "$storage IN /tupleset/tuple[content/service/interface/@type = $stoType AND "
    "domainName(@link) = domainName($executor/@link)] "
    "RETURN <pair> {{$executor}} {{$storage}} </pair>"
)


@dataclass
class Engine:
    name: str
    command: list[str]
    # Filters that it runs before any timing. A JVM needs many, to compile its own code.
    warm_up: int = 20


@dataclass
class Timing:
    """Seconds a query: each on the clock, and the mean of all the process's threads."""

    times: list[float]
    cpu: float
    answers: list[str]
    mebibytes: float


JAVA = ["java", "-cp", "/usr/share/java/basex.jar", str(HERE / "TimeBaseX.java")]
BASEX = Engine("BaseX", JAVA, 1000)
BASEX_INDEXED = Engine("BaseX, index", [*JAVA, "--index"], 5000)
SAXON = Engine("Saxon-HE", [sys.executable, str(HERE / "time_saxon.py")])


def tuple_set(rng: random.Random, count: int) -> str:
    """A larger set has more types, so that a query's answer stays the same size."""
    tuples, types = [], ALL_TYPES[: len(TYPES) * count // TUPLES]
    for number in range(count):
        host = f"host{number}.site{rng.randrange(DOMAINS)}.example.org"
        interfaces = "".join(
            f'<interface type="{kind}"><operation><name>XML call{place}()</name>'
            f'<bindhttp verb="GET" URL="https://{host}/{place}"/></operation></interface>'
            for place, kind in enumerate(rng.sample(types, 2))
        )
        tuples.append(
            f'<tuple link="http://{host}/description" type="service" ctx="child" TS1="10" '
            f'TC="15" TS2="20" TS3="30"><content><service>{interfaces}</service></content></tuple>'
        )
    return f"<tupleset>{''.join(tuples)}</tupleset>"


def filters(rng: random.Random, count: int) -> list[str]:
    query = 'count(/tupleset/tuple[content/service/interface/@type = "{}"])'
    return [query.format(rng.choice(TYPES)) for _ in range(count)]


def joins(rng: random.Random, count: int) -> list[str]:
    return [JOIN.format(*rng.sample(TYPES, 2)) for _ in range(count)]


def standard(query: str) -> str:
    if "domainName" not in query:
        return query
    for keyword in ["LET ", "FOR ", " IN ", " AND ", "RETURN "]:
        query = query.replace(keyword, keyword.lower())
    return DOMAIN_NAME + query.replace("domainName(", "local:domainName(")


def cpu_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def ask(process: "subprocess.Popen[str]", queries: list[str]) -> Timing:
    source, sink = process.stdout, process.stdin
    assert source and sink
    before = cpu_seconds(process.pid)
    text = "\n".join(queries)
    threading.Thread(target=lambda: print(text, file=sink, flush=True)).start()
    rows = [source.readline().partition(" ") for _ in queries]
    cpu = (cpu_seconds(process.pid) - before) / len(queries)
    status = Path(f"/proc/{process.pid}/status").read_text()
    memory = int(status.split("VmRSS:")[1].split()[0]) / 1024
    return Timing(
        [float(row[0]) for row in rows], cpu, [row[2] for row in rows], memory
    )


def measure(engine: Engine, data: Path, queries: list[str]) -> Timing:
    if not engine.name.startswith("worldtree"):
        queries = [standard(query) for query in queries]
    command, pipe = [*engine.command, str(data)], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:
        ask(process, filters(random.Random(2), engine.warm_up) + queries[:1])
        return ask(process, queries[1:])


def compare(
    title: str, engines: list[Engine], data: Path, queries: list[str], target: float
) -> bool:
    """Times the first engine against the others."""
    print(f"{title:20}{'least, ms':>12}{'CPU, ms':>12}")
    ours, *peers = [measure(engine, data, queries) for engine in engines]
    for engine, timing in zip(engines, [ours, *peers], strict=True):
        print(
            f"  {engine.name:18}{min(timing.times) * 1e3:12.3f}{timing.cpu * 1e3:12.3f}"
        )
    if any(peer.answers != ours.answers for peer in peers):
        sys.exit("the engines give different answers")
    least = min(ours.times) / min(min(peer.times) for peer in peers)
    cpu = ours.cpu / min(peer.cpu for peer in peers)
    print(
        f"  {'ratio':18}{least:12.4f}{cpu:12.4f}   target: under {target:.4f}",
        flush=True,
    )
    return least < target


def build() -> str:
    """Builds the timing program, and gives its path."""
    package = ["--release", "-p", "worldtree-xquery", "--example", "time_queries"]
    command = [
        "cargo",
        "build",
        "--message-format",
        "json-render-diagnostics",
        *package,
    ]
    messages = subprocess.run(
        command, cwd=HERE, stdout=subprocess.PIPE, check=True
    ).stdout
    built = [json.loads(line).get("executable") for line in messages.splitlines()]
    return str(next(filter(None, built)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--joins", type=int, default=2, help="how many joins are timed")
    arguments = parser.parse_args()
    program = build()
    ours = Engine("worldtree", [program])
    ours_indexed = Engine("worldtree, index", [program, "--index"])

    rng = random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "tuples.xml")
        data.write_text(tuple_set(rng, TUPLES), encoding="utf-8")
        pairs = joins(rng, arguments.joins + 1)
        met = [
            compare(
                "Filter, scanning", [ours, BASEX, SAXON], data, filters(rng, 300), 1 / 3
            ),
            compare(
                "Filter, indexed",
                [ours_indexed, BASEX_INDEXED],
                data,
                filters(rng, 2000),
                1 / 3,
            ),
            compare("Join", [ours, BASEX_INDEXED, SAXON], data, pairs, 1 / 50),
        ]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
