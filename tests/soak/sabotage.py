"""Breaks the promises from outside: all disks go back in time, and the sites' files rot."""

import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from history import ABSENT
from hosts import Host, until
from services import Service


def save(disk: Path) -> None:
    shutil.copytree(disk / "data", disk / "saved")


def put_back(disk: Path) -> None:
    shutil.rmtree(disk / "data")
    (disk / "saved").rename(disk / "data")


def restart_all(hosts: list[Host], meanwhile: Callable[[Path], None]) -> None:
    for host in hosts:
        host.kill()
    for host in hosts:
        meanwhile(host.disk)
        for file in (host.disk / "root").rglob("*.bin"):
            file.write_bytes(file.read_bytes()[:-1] + b"!")
        host.start()


def sabotage(
    hosts: list[Host], service: Service, groups: list[str], seconds: float
) -> None:
    """Itself makes a write and a delete that are undone, since the load on a slow machine may make none in time.

    Their group joins `groups`, which are read at the end.
    """
    tried: list[tuple[str, str]] = []

    def writes_at_once() -> bool:
        """An attempt with an unknown outcome would excuse its key's return, so each has a new key."""
        group = service.new_group(len(tried)) + "-sabotaged"
        tried.append((group, service.new_key(group, 1)))
        return service.write(*tried[-1], 1) is not None

    until("the key that will return is written", writes_at_once)
    group, returning = tried[-1]
    groups.append(group)
    time.sleep(seconds / 2)
    restart_all(hosts, save)
    for key, version in ((returning, ABSENT), (service.new_key(group, 2), 1)):
        until(f"{key} is changed", partial(service.write, group, key, version))
    time.sleep(seconds / 2)
    restart_all(hosts, put_back)
