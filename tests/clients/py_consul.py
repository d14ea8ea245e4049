"""Registers, beats and blocks through PyPI's py-consul. Arguments: the API's host and port."""

import sys
import threading

import consul

client = consul.Consul(host=sys.argv[1], port=int(sys.argv[2]))
agent, health = client.agent, client.health

assert agent.service.register(
    "web",
    service_id="web-1",
    port=8080,
    tags=["v1"],
    meta={"os": "linux"},
    check=consul.Check.ttl("1h"),
)
assert agent.services()["web-1"]["Meta"] == {"os": "linux"}
assert client.catalog.services()[1] == {"web": ["v1"]}

index, passing = health.service("web", passing=True)
assert passing == []
assert health.service("web", index=index, wait="200ms", passing=True) == (index, [])

beat = threading.Timer(0.3, agent.check.ttl_pass, ["service:web-1", "all well"])
beat.start()
later, passing = health.service("web", index=index, wait="1m", passing=True, tag="v1")
beat.join()
assert int(later) > int(index)
assert [entry["Service"]["Port"] for entry in passing] == [8080]
assert passing[0]["Checks"][0]["Output"] == "all well"

assert agent.service.maintenance("web-1", "true", "paint")
assert [check["Notes"] for check in health.state("critical")[1]] == ["paint"]
assert agent.service.deregister("web-1")
assert client.catalog.service("web")[1] == []
print("ok")
