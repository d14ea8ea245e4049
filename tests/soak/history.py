"""Records what clients did and saw, and finds the reads that no order of the writes explains.

Addresses, tuples and documents are all judged as registers. Each has one writer and rising versions.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

ABSENT = 0
# Stands for content that is no version's.
GARBLED = -1
# Stands for any version, in an answer that does not say which.
PRESENT = -2


@dataclass(slots=True)
class Write:
    """One attempt. If its outcome is unknown it never ends, since it may take effect at any time."""

    version: int
    start: float
    end: float = math.inf
    # From then on no cache may hold an earlier version, whatever its policy.
    purged: float = math.inf


@dataclass(slots=True, frozen=True)
class Read:
    """One answer about a group of keys: an object's addresses, a type's tuples, or a document."""

    group: str
    via: str
    start: float
    end: float
    seen: dict[str, int]
    # Whether the answer says that the group's other keys are absent.
    complete: bool
    # How far behind the manual lets this answer be.
    lag: float = 0.0


@dataclass(frozen=True)
class Violation:
    kind: str
    key: str
    read: Read
    writes: list[Write]


def judge(writes: list[Write], read: Read, version: int) -> str | None:
    """What is wrong if `read` saw this version of a key with these writes."""
    never_written = Write(ABSENT, -math.inf, -math.inf)
    sources = [
        write
        for write in [never_written, *writes]
        if write.start < read.end
        and (
            write.version != ABSENT if version == PRESENT else write.version == version
        )
    ]
    if not sources:
        return "wrong content"
    binding = [w for w in writes if min(w.end + read.lag, w.purged) < read.start]
    if not binding or any(source.end >= binding[-1].start for source in sources):
        return None
    return "deleted returns" if binding[-1].version == ABSENT else "write lost"


class History:
    """Threads may add to it at once, as long as each group has one writer."""

    def __init__(self) -> None:
        self.writes: dict[str, dict[str, list[Write]]] = defaultdict(dict)
        self.reads: list[Read] = []

    def add(self, group: str, key: str, write: Write) -> None:
        self.writes[group].setdefault(key, []).append(write)

    def violations(self) -> Iterator[Violation]:
        for read in self.reads:
            keys = self.writes.get(read.group, {})
            unseen = dict.fromkeys(keys, ABSENT) if read.complete else {}
            for key, version in (unseen | read.seen).items():
                writes = keys.get(key, [])
                if kind := judge(writes, read, version):
                    yield Violation(kind, key, read, writes)
