"""Writes and reads each service through one host, as versions of keys in groups."""

import hashlib
import json
import math
import random
import time
from abc import ABC, abstractmethod
from collections import Counter

from history import ABSENT, GARBLED, PRESENT, History, Read, Write
from hosts import API, PEER, WEB, Answer, Client, Host, resolve
from world import LEAVES, POLICIES, PRIMARIES, TRADED, TRADED_AS, TTL

# A secondary that has lost its primary calls its copies fresh for this long.
LEASE = 5.0
# A name that is asked for often may be answered from a lookup this much older.
SHARED_LOOKUP = 1.0


def content(key: str, version: int, sizes: tuple[int, ...]) -> bytes:
    """Names its version, and differs from every other key's and version's throughout."""
    noise = hashlib.shake_128(f"{key} {version}".encode())
    size = sizes[int.from_bytes(noise.digest(2)) % len(sizes)]
    return f"{version} {noise.hexdigest(size // 2)}".encode()


def version_of(key: str, body: bytes, sizes: tuple[int, ...]) -> int:
    head = body[:10].partition(b" ")[0]
    return (
        int(head)
        if head.isdigit() and body == content(key, int(head), sizes)
        else GARBLED
    )


class Service(ABC):
    """One thread's way to a service."""

    # How many keys a group gets, and how many versions a key, before the next is begun.
    KEYS: int
    VERSIONS: int
    # Any other is a fault of its own. Those below 100 stand for no answer.
    STATUSES = frozenset({-1, 0, 200, 204, 404, 408, 429, 503})

    def __init__(self, host: Host, history: History, dice: random.Random) -> None:
        self.host, self.history, self.dice = host, history, dice
        self.api = Client(host.ip, API)
        self.name = type(self).__name__.lower()
        self.statuses: Counter[int] = Counter()

    @abstractmethod
    def new_group(self, number: int) -> str: ...

    @abstractmethod
    def new_key(self, group: str, number: int) -> str: ...

    @abstractmethod
    def send(self, group: str, key: str, version: int) -> Answer: ...

    @abstractmethod
    def read(self, group: str) -> bool:
        """Records an answer, and says whether it was complete."""

    def read_in_passing(self, group: str) -> None:
        self.read(group)

    def write(self, group: str, key: str, version: int) -> Write | None:
        """Makes one attempt, and returns it if it was acknowledged."""
        write = Write(version, time.monotonic())
        status = self.send(group, key, version).status
        self.statuses[status] += 1
        if status >= 0:
            self.history.add(group, key, write)
        already_gone = version == ABSENT and status == 404
        if already_gone:
            # Only an earlier attempt explains that, so it is judged as a read before this one.
            before = Read(
                group, self.host.name, write.start, write.start, {key: ABSENT}, False
            )
            self.history.reads.append(before)
        if status in (200, 204) or already_gone:
            write.end = time.monotonic()
            return write
        return None

    def saw(
        self,
        group: str,
        start: float,
        seen: dict[str, int],
        complete: bool,
        lag: float = 0,
    ) -> bool:
        via = self.host.name
        self.history.reads.append(
            Read(group, via, start, time.monotonic(), seen, complete, lag)
        )
        return complete

    def any_leaf(self) -> str:
        return self.dice.choice(list(LEAVES))


class Addresses(Service):
    """A group is an object, a key `LEAF IP`, and the version is in the property map."""

    KEYS, VERSIONS = 8, 2

    def new_group(self, number: int) -> str:
        return f"object-{self.host.name}-{number}"

    def new_key(self, group: str, number: int) -> str:
        leaf = self.dice.randrange(len(LEAVES))
        return f"{list(LEAVES)[leaf]} 198.18.{leaf}.{number}"

    def send(self, group: str, key: str, version: int) -> Answer:
        path, (leaf, ip) = f"/api/v1/objects/{group}/addresses", key.split()
        if version == ABSENT:
            return self.api.ask("DELETE", f"{path}?domain={leaf}&address={ip}")
        body = {"domain": leaf, "address": ip, "properties": "1" * version}
        return self.api.ask("PUT", path, body)

    def read(self, group: str, limit: int = 100) -> bool:
        start = time.monotonic()
        answer = self.api.ask(
            "GET", f"/api/v1/objects/{group}?from={self.any_leaf()}&limit={limit}"
        )
        self.statuses[answer.status] += 1
        if answer.status != 200:
            return answer.status == 404 and self.saw(group, start, {}, True)
        body = json.loads(answer.body)
        seen = {
            f"{found['domain'].split('/')[-1]} {found['address']}": found[
                "properties"
            ].count("1")
            for found in body["addresses"]
        }
        return self.saw(
            group, start, seen, len(seen) < limit and "unreachable" not in body
        )

    def read_in_passing(self, group: str) -> None:
        way = self.dice.choice(["all", "nearest", "dns"])
        if way == "dns":
            self.resolve(group)
        else:
            self.read(group, 100 if way == "all" else 1)

    def resolve(self, group: str) -> None:
        start = time.monotonic()
        ips = resolve(self.host.ip, f"{group}.service.{self.any_leaf()}")
        if ips is not None:
            leaves = list(LEAVES)
            seen = {f"{leaves[int(ip.split('.')[2])]} {ip}": PRESENT for ip in ips}
            self.saw(group, start, seen, not ips, SHARED_LOOKUP)


class Tuples(Service):
    """A group is a type, and a key a link whose host is the tuple's leaf."""

    KEYS, VERSIONS = 6, 4
    SIZES = (40, 400, 4000)

    def new_group(self, number: int) -> str:
        return f"type-{self.host.name}-{number}"

    def new_key(self, group: str, number: int) -> str:
        return f"soak://{self.any_leaf()}/{group}/{number}"

    def send(self, group: str, key: str, version: int) -> Answer:
        fields = {"link": key, "type": group, "TS3": "-1s"}
        if version != ABSENT:
            fields |= {
                "TS3": "infinity",
                "content": content(key, version, self.SIZES).decode(),
            }
        path = f"/api/v1/registry/publish?domain={key.split('/')[2]}"
        return self.api.ask("POST", path, [fields])

    def read(self, group: str) -> bool:
        # The first runs where the tuples are; the second gathers them, through the host's cache.
        order = self.dice.choice(["", "order by string($t/@link)"])
        query = f"for $t in /tupleset/tuple[@type = $type] {order} return $t/@link || ' ' || $t"
        start = time.monotonic()
        answer = self.api.ask(
            "POST", f"/api/v1/registry/query?var.type={group}", query.encode()
        )
        self.statuses[answer.status] += 1
        if answer.status != 200:
            return False
        lines = (line.decode().split(" ", 1) for line in answer.body.splitlines())
        seen = {
            link: version_of(link, text.encode(), self.SIZES) for link, text in lines
        }
        return self.saw(group, start, seen, True)


class Documents(Service):
    """A group is `SITE/POLICY/NAME`, and is its own only key."""

    KEYS, VERSIONS = 1, 12
    SIZES = (100,) * 8 + (4000,) * 8 + (100_000,) * 3 + (1_200_000,)

    def __init__(self, host: Host, history: History, dice: random.Random) -> None:
        super().__init__(host, history, dice)
        self.web = Client(host.ip, WEB)

    def new_group(self, number: int) -> str:
        site, policy = (
            self.dice.choice(list(PRIMARIES)),
            self.dice.choice(list(POLICIES)),
        )
        return f"{site}/{policy}/{self.host.name}-{number}.bin"

    def new_key(self, group: str, number: int) -> str:
        return group

    def send(self, group: str, key: str, version: int) -> Answer:
        path = "/api/v1/sites/" + key.replace("/", "/files/", 1)
        if version == ABSENT:
            return self.api.ask("DELETE", path)
        return self.api.ask("PUT", path, content(key, version, self.SIZES))

    def write(self, group: str, key: str, version: int) -> Write | None:
        write, (site, path) = super().write(group, key, version), key.split("/", 1)
        if write and self.dice.random() < 0.3:
            answer = self.api.ask(
                "POST", f"/api/v1/sites/{site}/purge", {"paths": [f"/{path}"]}
            )
            if answer.status == 200:
                write.purged = time.monotonic()
        return write

    def read(self, group: str) -> bool:
        site, policy, name = group.split("/")
        if self.host.name == PEER:
            if site != TRADED:
                return True
            site = TRADED_AS
        start = time.monotonic()
        answer = self.web.ask("GET", f"/{policy}/{name}", host=site)
        self.statuses[answer.status] += 1
        if answer.status not in (200, 404):
            return False
        stale = "stale-primary-unreachable" in answer.cache_status
        lag = {"validate": 0, "ttl": TTL}.get(policy, LEASE)
        version = (
            version_of(group, answer.body, self.SIZES)
            if answer.status == 200
            else ABSENT
        )
        self.saw(group, start, {group: version}, True, math.inf if stale else lag)
        return not stale
