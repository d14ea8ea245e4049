"""Services that are registered at agents, and looked up at hosts."""

import json
import math
import random
import time

from history import ABSENT, History
from hosts import Answer, Client, Host
from services import Service
from world import AGENT_PORTS


class Registrations(Service):
    """A group is a service, a key the IP address of an instance, and the version its port.

    An agent passes a registration on when it can, and a silent agent's services fail. So while there are
    faults a host may be behind by any time. Afterwards it must come to agree.
    """

    KEYS, VERSIONS = 3, 2

    def __init__(self, host: Host, history: History, dice: random.Random) -> None:
        super().__init__(host, history, dice)
        self.agent = Client("127.0.0.1", AGENT_PORTS + host.number)

    def new_group(self, number: int) -> str:
        return f"service-{self.host.name}-{number}"

    def new_key(self, group: str, number: int) -> str:
        return f"198.19.0.{number}"

    def send(self, group: str, key: str, version: int) -> Answer:
        if version == ABSENT:
            return self.agent.ask("PUT", f"/v1/agent/service/deregister/{group}-{key}")
        body = {"ID": f"{group}-{key}", "Name": group, "Address": key, "Port": version}
        return self.agent.ask("PUT", "/v1/agent/service/register", body)

    def read(self, group: str) -> bool:
        start = time.monotonic()
        answer = self.api.ask("GET", f"/api/v1/objects/{group}?limit=100")
        self.statuses[answer.status] += 1
        if answer.status not in (200, 404):
            return False
        found = json.loads(answer.body).get("addresses", [])
        pairs = (each["address"].split(":") for each in found)
        seen = {ip: int(port) for ip, port in pairs}
        self.saw(group, start, seen, True, math.inf)
        latest = {
            key: writes[-1]
            for key, writes in list(self.history.writes.get(group, {}).items())
            if writes
        }
        return all(
            write.end == math.inf or seen.get(key, ABSENT) == write.version
            for key, write in latest.items()
        )
