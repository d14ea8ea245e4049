"""Floods of one host: very many clients, each of which asks again as soon as it is answered or refused."""

import json
import re
import subprocess
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from hosts import API, DNS, WEB, Host

OBJECTS = 2000
# Numbers wrk's requests, and counts the answers by status.
SCRIPT = """
local threads = {}
function setup(thread) table.insert(threads, thread) end
function init(args) method, path, body, n, seen = args[1], args[2], args[3], 0, {} end
function request()
  n = n + 1
  local text = body ~= "" and body:format(n % OBJECTS, os.time() + n) or nil
  return wrk.format(method, path:format(n % OBJECTS), {Host = "localhost"}, text)
end
function response(status) seen[status] = (seen[status] or 0) + 1 end
function done()
  for status, count in pairs(threads[1]:get("seen")) do print("status " .. status .. " " .. count) end
end
""".replace("OBJECTS", str(OBJECTS))


@dataclass(frozen=True)
class Http:
    port: int
    method: str
    # Lua formats. Their first `%d` is one of the objects, and the body's second is always new.
    path: str
    body: str = ""

    def run(self, host: Host, connections: int, seconds: int) -> Counter[str]:
        script = host.folder / "flood.lua"
        script.write_text(SCRIPT)
        wrk = f"wrk -t1 -c{connections} -d{seconds}s --timeout 60s http://{host.ip}:{self.port}"
        report = output(
            *wrk.split(),
            "-s",
            script,
            "--",
            self.method,
            self.path,
            self.body,
        )
        return Counter(
            {
                s: int(n)
                for s, n in re.findall(r"^status (\d+) (\d+)", report, re.MULTILINE)
            }
        )


class Dns:
    def run(self, host: Host, outstanding: int, seconds: int) -> Counter[str]:
        """Names that nobody has, and too many to share lookups: the dearest questions there are."""
        names = host.folder / "names"
        names.write_text(
            "".join(f"n{n}.service.worldtree.internal A\n" for n in range(200_000))
        )
        dnsperf = (
            f"dnsperf -s {host.ip} -p {DNS} -q {outstanding} -l {seconds} -t 2 -b 4096"
        )
        report = output(*dnsperf.split(), "-d", names)
        return Counter(
            {code: int(n) for code, n in re.findall(r"([A-Z]{6,}) (\d+) \(", report)}
        )


def output(*command: str | Path) -> str:
    return subprocess.run(
        command, check=True, capture_output=True, text=True, timeout=300
    ).stdout


ADDRESS = {"domain": "paris", "address": "%d-%d", "ttl": "1h"}
TUPLE = {"link": "flood:%d", "content": "%d"}
FLOODS: dict[str, Http | Dns] = {
    "lookups": Http(API, "GET", "/api/v1/objects/object-%d?from=london"),
    "inserts": Http(
        API, "PUT", "/api/v1/objects/new-%d/addresses", json.dumps(ADDRESS)
    ),
    "tuples": Http(
        API, "POST", "/api/v1/registry/publish?domain=paris", json.dumps([TUPLE])
    ),
    "queries": Http(API, "POST", "/api/v1/registry/query", "count(//tuple[. = '%d'])"),
    "hits": Http(WEB, "GET", "/page"),
    "misses": Http(WEB, "GET", "/proxy/page"),
    "dns": Dns(),
}
