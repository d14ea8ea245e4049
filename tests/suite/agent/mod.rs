//! `worldtree agent`, as a real process beside real hosts.

mod checks;
mod clients;
mod faults;
mod files;
mod limits;
mod tokens;

use std::path::PathBuf;
use std::process::Command;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use reqwest::Method;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::consul::{becomes, column, put, read, register};
use crate::dns::{Server, data, question};
use crate::process::{Api, Cluster, Finished, Process, command, eventually, free_address};

/// The host may contact nothing, so a check that passes was run by an agent.
const WORLD: &str = "
version: 1
hosts: {a: {api: $a.api}}
dns: {zone: consul}
tree:
  europe:
    children:
      oslo: {at: [59.91, 10.75]}
      paris: {at: [48.86, 2.35], partitions: 2}
";

/// An agent in Paris, with a folder that outlasts its process.
pub struct Agent {
    pub api: Api,
    dns: Server,
    process: Option<Process>,
    folder: TempDir,
    arguments: Vec<String>,
}

impl Agent {
    /// Starts nothing yet.
    fn new(name: &str, address: &str, servers: &[Api]) -> Self {
        let (api, dns, folder) = (free_address(), free_address(), TempDir::new().unwrap());
        std::fs::create_dir(folder.path().join("consul.d")).unwrap();
        let servers = Vec::from_iter(servers.iter().map(|api| &*api.url)).join(",");
        let line = format!(
            "agent --server {servers} --in paris --name {name} --address {address} --api {api} --dns {dns} --config-dir consul.d"
        );
        Self {
            api: Api::at(&api),
            dns: Server(dns),
            process: None,
            folder,
            arguments: line.split(' ').map(str::to_owned).collect(),
        }
    }

    pub async fn start(name: &str, address: &str, servers: &[Api]) -> Self {
        let mut agent = Self::new(name, address, servers);
        agent.restart().await;
        agent
    }

    /// On this data directory, and out of touch with any host.
    pub async fn alone(data: PathBuf) -> Self {
        let mut agent = Self::new("m1", "192.0.2.1", &[Api::at(&free_address())]);
        agent.arguments.push(format!("--data={}", data.display()));
        agent.restart().await;
        agent
    }

    fn command(&self) -> Command {
        let mut command = command(&[]);
        command.args(&self.arguments).current_dir(&self.folder);
        command
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder.path().join("consul.d").join(name);
        std::fs::write(&path, bytes).unwrap();
        path
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    async fn restart(&mut self) {
        self.kill();
        let process = self.process.insert(Process::spawn(&mut self.command()));
        process.prints("serves its API").await;
    }

    fn process(&mut self) -> &mut Process {
        self.process.as_mut().unwrap()
    }
}

async fn start() -> (Cluster, Api, Agent) {
    let cluster = Cluster::start(WORLD, &["a"]).await;
    let agent = Agent::start("m1", "192.0.2.1", &[cluster.api("a")]).await;
    let api = cluster.api("a");
    (cluster, api, agent)
}

/// Waits until the first address of a handle has this health, and gives the reason.
async fn health_becomes(host: &Api, handle: &str, health: &str) -> String {
    eventually(&format!("{handle} is {health}"), async || {
        let (_, all) = host
            .get(&format!("/api/v1/objects/{handle}/addresses"))
            .await;
        let first = &all["addresses"][0];
        (first["health"] == health).then(|| first["reason"].as_str().unwrap_or_default().to_owned())
    })
    .await
}

#[tokio::test]
async fn local_programs_get_both_apis_and_dns_as_seen_from_their_leaf() {
    let (_cluster, host, agent) = start().await;
    host.insert("web", "oslo", "192.0.2.9:80").await;
    register(
        &agent.api,
        json!({"Name": "web", "Port": 8080, "Tags": ["blue"]}),
    )
    .await;

    let (_, found) = agent.api.get("/api/v1/objects/web").await;
    assert_eq!(found["addresses"][0]["address"], "192.0.2.1:8080");
    assert_eq!(
        column(&agent.api, "/v1/health/service/web", "/Node/Node").await,
        json!(["m1"])
    );
    assert_eq!(
        column(&agent.api, "/v1/agent/members", "/Addr").await,
        json!(["192.0.2.1"])
    );
    for name in [
        "web.service.consul",
        "blue.web.service.consul",
        "M1.node.consul",
        "m1.node.paris.consul",
    ] {
        assert_eq!(
            agent.dns.answers(name, RecordType::A).await,
            ["192.0.2.1"],
            "{name}"
        );
    }
    let asked = ["web.service.oslo.consul", "m2.node.consul", "example.org"]
        .map(|name| question(name, RecordType::A));
    let replies = agent.dns.tcp(&asked).await;
    assert_eq!(data(&replies[0].answers), ["192.0.2.9"]);
    assert_eq!(
        (replies[1].response_code, replies[2].response_code),
        (ResponseCode::NXDomain, ResponseCode::Refused)
    );

    assert_eq!(
        put(&agent.api, "/v1/agent/service/deregister/web").await,
        200
    );
    let (_, found) = agent.api.get("/api/v1/objects/web").await;
    assert_eq!(found["addresses"][0]["address"], "192.0.2.9:80");
}

#[tokio::test]
async fn a_mistake_in_the_command_ends_it_with_the_cause() {
    let (_cluster, host, agent) = start().await;
    let run = |name, from: &str, to: &str| {
        let mut other = Agent::new(name, "192.0.2.2", std::slice::from_ref(&host));
        let argument = other.arguments.iter().position(|it| it == from).unwrap();
        other.arguments[argument + 1] = to.to_owned();
        Finished::of(&mut other.command())
    };
    let data = agent.folder.path().join(".worldtree-agent");
    for (ended, cause) in [
        (run("m2", "--in", "parsi"), "did you mean `europe/paris`"),
        (run("m2", "--in", "europe"), "leaf"),
        (
            run("M1", "--in", "paris"),
            "the agent at 192.0.2.1 has the name",
        ),
        (run("m2", "--name", "a/b"), "cannot name a machine"),
        (run("m2", "--name", &"m".repeat(129)), "128 bytes"),
        (run("m2", "--api", "192.0.2.2:8500"), "only on loopback"),
        (run("m2", "--dns", &agent.dns.0), "cannot listen"),
        (run("m2", "--config-dir", "missing"), "missing"),
        (
            Finished::of(
                Agent::new("m2", "192.0.2.2", std::slice::from_ref(&host))
                    .command()
                    .arg("--data")
                    .arg(data),
            ),
            "another agent",
        ),
    ] {
        assert!(
            ended.status > Some(0) && ended.stderr.contains(cause),
            "{cause}: {ended:?}"
        );
    }
    let longest = Agent::start(&"m".repeat(128), "192.0.2.2", &[host]).await;
    assert_eq!(
        column(&longest.api, "/v1/agent/members", "/Status").await,
        json!([1, 1])
    );
}
