"""Shows that the checker finds each kind of violation, and allows what the manual allows."""

import unittest

from history import ABSENT, GARBLED, PRESENT, History, Read, Write


def verdicts(
    writes: list[Write],
    seen: int | None,
    at: float = 10,
    lag: float = 0,
    complete: bool = True,
) -> list[str]:
    history = History()
    for write in writes:
        history.add("group", "key", write)
    answer = {} if seen is None else {"key": seen}
    history.reads.append(Read("group", "host", at, at + 1, answer, complete, lag))
    return [violation.kind for violation in history.violations()]


class Checker(unittest.TestCase):
    def test_an_acknowledged_write_must_be_seen(self) -> None:
        writes = [Write(1, 0, 1), Write(2, 2, 3)]
        self.assertEqual(verdicts(writes, 2), [])
        self.assertEqual(verdicts(writes, 1), ["write lost"])
        self.assertEqual(verdicts(writes, None), ["write lost"])
        self.assertEqual(verdicts(writes, None, complete=False), [])

    def test_what_was_deleted_must_not_return(self) -> None:
        writes = [Write(1, 0, 1), Write(ABSENT, 2, 3)]
        self.assertEqual(verdicts(writes, None), [])
        self.assertEqual(verdicts(writes, 1, complete=False), ["deleted returns"])
        self.assertEqual(verdicts(writes, PRESENT), ["deleted returns"])

    def test_content_must_have_been_written(self) -> None:
        self.assertEqual(verdicts([Write(1, 0, 1)], GARBLED), ["wrong content"])
        self.assertEqual(verdicts([Write(1, 20, 21)], 1), ["wrong content"])
        self.assertEqual(verdicts([], 1), ["wrong content"])

    def test_a_read_during_a_write_may_see_either_version(self) -> None:
        for version in (1, 2):
            self.assertEqual(verdicts([Write(1, 0, 1), Write(2, 9, 12)], version), [])

    def test_an_unknown_outcome_excuses_only_its_own_version(self) -> None:
        writes = [Write(1, 0, 1), Write(2, 2), Write(3, 4, 5)]
        self.assertEqual(verdicts(writes, 2), [])
        self.assertEqual(verdicts(writes, 1), ["write lost"])

    def test_a_cache_may_lag_until_a_purge(self) -> None:
        first = Write(1, 0, 1)
        self.assertEqual(verdicts([first, Write(2, 6, 7)], 1, lag=5), [])
        self.assertEqual(verdicts([first, Write(2, 2, 3)], 1, lag=5), ["write lost"])
        self.assertEqual(verdicts([first, Write(2, 6, 7, 8)], 1, lag=5), ["write lost"])
