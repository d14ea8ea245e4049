#!/usr/bin/env python3
"""Follows the README and the how-tos word for word, and compares what they print. Needs Linux and root.

Usage: tests/manual/follow.py PROGRAM [PAGE...]

Each page runs in an empty folder, in namespaces of its own: the ports that it names are free, what it installs is
thrown away, and all that it starts ends with it.

- A block after "Save this as `FILE`" is written to that file.
- A line of an `sh` block is run. The `#>` lines after it must be in its output, with `…` for any text.
- `worldtree run` and `worldtree agent` get a terminal of their own.
- `<!-- kill TEXT -->` and `<!-- stop TEXT -->` end the terminals whose command has that text.
- After `<!-- The rest needs real machines. -->`, only the topologies are checked.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PAGES = ["README.md"] + [
    f"docs/{name}.md"
    for name in ("applications", "services", "scaling-out", "peers", "installing")
]
PIECE = re.compile(r"```(\w+)\n(.*?)```|<!-- (.*?) -->", re.DOTALL)
# A reader takes a moment between two commands. So one that has output to show is repeated until it does.
PATIENCE = 90
INSIDE = "WORLDTREE_FOLLOWING"


class Reader:
    def __init__(self) -> None:
        self.terminals: list[tuple[str, subprocess.Popen[bytes]]] = []

    def run(self, command: str) -> tuple[int, str]:
        # A pipe would stay open as long as anything that the command leaves running.
        with tempfile.TemporaryFile("w+") as output:
            ended = subprocess.run(
                ["bash", "-c", command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                timeout=5 * PATIENCE,
                check=False,
            )
            output.seek(0)
            return ended.returncode, output.read()

    def serve(self, command: str) -> None:
        log = Path(tempfile.mkstemp()[1])
        with log.open("w") as output:
            process = subprocess.Popen(
                ["bash", "-c", f"exec {command}"], stdout=output, stderr=output
            )
        self.terminals.append((command, process))
        deadline = time.monotonic() + PATIENCE
        while not re.search(" started at | serves its API ", log.read_text()):
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"`{command}` did not start:\n{log.read_text()}")
            time.sleep(0.1)

    def end(self, how: signal.Signals, text: str) -> None:
        ending = [one for one in self.terminals if text in one[0]]
        if not ending:
            sys.exit(f"no terminal runs `{text}`")
        for terminal in ending:
            self.terminals.remove(terminal)
            terminal[1].send_signal(how)
            terminal[1].wait(PATIENCE)

    def follow(self, command: str, expected: list[str]) -> None:
        if re.match(r"worldtree (run|agent)\b", command):
            return self.serve(command)
        deadline = time.monotonic() + PATIENCE
        while True:
            status, output = self.run(command)
            if is_met(expected, output) if expected else status == 0:
                return
            if not expected or time.monotonic() > deadline:
                sys.exit(f"`{command}` should print {expected}, and gave:\n{output}")
            time.sleep(0.3)


def is_met(expected: list[str], output: str) -> bool:
    lines = iter(" ".join(line.split()) for line in output.splitlines())

    def pattern(line: str) -> str:
        return ".*".join(re.escape(" ".join(part.split())) for part in line.split("…"))

    return all(any(re.search(pattern(one), line) for line in lines) for one in expected)


def commands(block: str) -> list[tuple[str, list[str]]]:
    steps: list[tuple[str, list[str]]] = []
    for line in block.replace("\\\n", "").splitlines():
        if line.startswith("#>"):
            steps[-1][1].append(line[2:])
        elif line:
            steps.append((line, []))
    return steps


def follow(page: str) -> None:
    reader, position, count, is_real = Reader(), 0, 0, False
    for piece in PIECE.finditer(page):
        prose, position = page[position : piece.start()], piece.end()
        language, block, remark = piece.groups("")
        saved = re.search(r"[Ss]ave (?:this|the next version)\sas\s`(.*?)`", prose)
        if remark.startswith("The rest"):
            is_real = True
        elif remark:
            how, _, text = remark.partition(" ")
            reader.end({"kill": signal.SIGKILL, "stop": signal.SIGINT}[how], text)
        elif is_real and block.startswith("version: 1"):
            Path("real.yaml").write_text(block)
            reader.follow("worldtree check real.yaml", [])
        elif saved and not is_real:
            Path(saved[1]).write_text(block)
            time.sleep(1.5)
        elif language == "sh" and not is_real:
            for command, expected in commands(block):
                reader.follow(command, expected)
                count += len(expected)
    if count == 0:
        sys.exit("the page shows no output to compare")


def settle(program: Path) -> None:
    """Makes this namespace look like a machine on which the program was just built."""
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    folder = Path.cwd()
    for name in ("etc", "usr/local", "var/lib", "var/log"):
        upper, work = (folder / ".machine" / part / name for part in ("upper", "work"))
        upper.mkdir(parents=True)
        work.mkdir(parents=True)
        layers = f"lowerdir=/{name},upperdir={upper},workdir={work}"
        subprocess.run(
            ["mount", "-t", "overlay", "-o", layers, "none", f"/{name}"], check=True
        )
    programs = folder / ".cargo/bin"
    programs.mkdir(parents=True)
    (programs / "worldtree").symlink_to(program)
    shutil.copytree(ROOT / "docs", folder / "docs")
    path = f"{programs}:{ROOT}/tests/manual/machine:{os.environ['PATH']}"
    os.environ.update(PATH=path, HOME=str(folder), NO_COLOR="1", no_proxy="*")
    for name in ("WORLDTREE_SERVER", "WORLDTREE_TOKEN"):
        os.environ.pop(name, None)


def apart(program: Path, page: str) -> bool:
    namespaces = "unshare --net --mount --uts --pid --fork --kill-child --mount-proc"
    root = [] if os.geteuid() == 0 else ["sudo", "--preserve-env"]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        ended = subprocess.run(
            [*root, *namespaces.split(), Path(__file__).resolve(), program, page],
            cwd=folder,
            env=os.environ | {INSIDE: "1"},
            check=False,
        )
    print(f"{page}: {'FAILED' if ended.returncode else 'ok'}", flush=True)
    return ended.returncode == 0


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    program, pages = Path(sys.argv[1]).resolve(), sys.argv[2:] or PAGES
    if INSIDE in os.environ:
        settle(program)
        return follow((ROOT / pages[0]).read_text())
    with ThreadPoolExecutor(2) as pool:
        passed = list(pool.map(lambda page: apart(program, page), pages))
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
