"""Compares the query engine with BaseX and Saxon-HE on 10,000 service tuples.

Needs Debian's `basex`, a JDK, and `pip install saxonche`. The engines run one after another on the
same queries, whose constants vary, and their answers must agree. A time covers compiling, running
and serializing one query. Exits with 1 if a target is missed.
"""

import argparse
import random
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
TUPLES = 10_000
DOMAINS = 500
TYPES = [f"http://gridforum.org/interface/kind{number}-1.0" for number in range(20)]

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
class Case:
    name: str
    queries: list[str]
    warm_up: int
    target: float


def tuple_set(rng: random.Random, count: int) -> str:
    tuples = []
    for number in range(count):
        host = f"host{number}.site{rng.randrange(DOMAINS)}.example.org"
        interfaces = "".join(
            f'<interface type="{kind}"><operation><name>XML call{place}()</name>'
            f'<bindhttp verb="GET" URL="https://{host}/{place}"/></operation></interface>'
            for place, kind in enumerate(rng.sample(TYPES, 2))
        )
        tuples.append(
            f'<tuple link="http://{host}/description" type="service" ctx="child" TS1="10" '
            f'TC="15" TS2="20" TS3="30"><content><service>{interfaces}</service></content></tuple>'
        )
    return f"<tupleset>{''.join(tuples)}</tupleset>"


def cases(rng: random.Random, joins: int) -> list[Case]:
    count = 'count(/tupleset/tuple[content/service/interface/@type = "{}"])'
    filters = [count.format(rng.choice(TYPES)) for _ in range(2500)]
    pairs = [JOIN.format(*rng.sample(TYPES, 2)) for _ in range(joins + 1)]
    return [Case("filter", filters, 2000, 1 / 3), Case("join", pairs, 1, 1 / 50)]


def standard(query: str) -> str:
    if "domainName" not in query:
        return query
    for keyword in ["LET ", "FOR ", " IN ", " AND ", "RETURN "]:
        query = query.replace(keyword, keyword.lower())
    return DOMAIN_NAME + query.replace("domainName(", "local:domainName(")


def measure(command: list[str], data: Path, queries: list[str]) -> tuple[list[float], list[str]]:
    lines = subprocess.run(
        [*command, str(data)], input="\n".join(queries) + "\n", stdout=subprocess.PIPE, text=True, check=True
    ).stdout.splitlines()
    rows = [line.partition(" ") for line in lines]
    return [float(row[0]) for row in rows], [row[2] for row in rows]


def compare(case: Case, engines: dict[str, list[str]], data: Path) -> bool:
    least, answers = {}, []
    for name, command in engines.items():
        queries = case.queries if name == "worldtree" else [standard(query) for query in case.queries]
        times, results = measure(command, data, queries)
        times = times[case.warm_up :]
        least[name] = min(times)
        answers.append(results)
        print(f"{case.name:7}{name:10} least {min(times) * 1e3:10.3f} ms   median {statistics.median(times) * 1e3:10.3f} ms")
    if len(answers[0]) != len(case.queries) or any(other != answers[0] for other in answers):
        sys.exit(f"the engines disagree on the {case.name}")
    ratio = least.pop("worldtree") / min(least.values())
    print(f"{case.name:7}ratio to the faster peer: {ratio:.4f}; target: under {case.target:.4f}", flush=True)
    return ratio < case.target


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--basex", default="/usr/share/java/basex.jar", help="BaseX's jar file")
    parser.add_argument("--joins", type=int, default=3, help="how many joins are timed")
    arguments = parser.parse_args()
    ours = ["cargo", "run", "--quiet", "--release", "-p", "worldtree-xquery", "--example", "time_queries"]
    engines = {
        "worldtree": [*ours, "--manifest-path", str(HERE.parents[2] / "Cargo.toml"), "--"],
        "BaseX": ["java", "-cp", arguments.basex, str(HERE / "TimeBaseX.java")],
        "Saxon-HE": [sys.executable, str(HERE / "time_saxon.py")],
    }
    rng = random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "tuples.xml")
        data.write_text(tuple_set(rng, TUPLES), encoding="utf-8")
        met = [compare(case, engines, data) for case in cases(rng, arguments.joins)]
    sys.exit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
