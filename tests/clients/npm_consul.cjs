// Registers, beats and blocks through npm's consul. Arguments: the API's host and port.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const Consul = require("consul");

async function main() {
  const consul = new Consul({ host: process.argv[2], port: process.argv[3] });
  await consul.agent.service.register({
    name: "web",
    id: "web-1",
    port: 8080,
    tags: ["v1"],
    check: { ttl: "1h", deregistercriticalserviceafter: "2h" },
  });
  assert.deepEqual(await consul.catalog.service.list(), { web: ["v1"] });

  const watch = consul.watch({
    method: consul.health.service,
    options: { service: "web", passing: true },
  });
  const portsAfter = async (action) => {
    const [[entries]] = await Promise.all([once(watch, "change"), action?.()]);
    return entries.map((entry) => entry.Service.Port);
  };
  assert.deepEqual(await portsAfter(), []);
  assert.deepEqual(await portsAfter(() => consul.agent.check.pass("service:web-1")), [8080]);
  assert.deepEqual(await portsAfter(() => consul.agent.service.deregister("web-1")), []);
  watch.end();
  console.log("ok");
}

main().then(() => process.exit(0));
