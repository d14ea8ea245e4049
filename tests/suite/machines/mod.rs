//! Hosts that each have their own folder and files, as on machines of their own.

mod edits;
mod missing_files;
mod tokens;

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use serde_json::Value;

use crate::process::{Api, Cluster, Finished, Process, command, eventually};

const THREE: &str = "version: 1
hosts:
  a: {api: $a.api, mesh: $a.mesh, web: $a.web}
  b: {api: $b.api, mesh: $b.mesh, web: $b.web}
  c: {api: $c.api, mesh: $c.mesh}
tree: {world: {children: {oslo: {hosts: a}, rome: {hosts: b}}}}
";
const HOSTS: [&str; 3] = ["a", "b", "c"];
const SITE: &str = "sites: {www.example.org: {primary: oslo, root: .}}\n";

struct Machines {
    processes: BTreeMap<&'static str, Process>,
    /// Only for its addresses and its folder.
    cluster: Cluster,
}

impl Machines {
    /// Gives each host the same file, and starts none.
    fn new(topology: &str) -> Self {
        let mut machines = Self {
            processes: BTreeMap::new(),
            cluster: Cluster::new(topology),
        };
        for host in HOSTS {
            fs::create_dir(machines.path(host, "")).unwrap();
            machines.save(host, topology);
        }
        machines
    }

    async fn start(topology: &str) -> Self {
        let mut machines = Self::new(topology);
        machines.start_all().await;
        machines.until_at(1).await;
        machines
    }

    async fn start_all(&mut self) {
        HOSTS.into_iter().for_each(|host| self.spawn(host));
        for host in HOSTS {
            self.until_it_answers(host).await;
        }
    }

    fn spawn(&mut self, host: &'static str) {
        self.kill(host);
        let mut run = command(&["run", "--host", host]);
        let process = Process::spawn(run.current_dir(self.path(host, "")));
        self.processes.insert(host, process);
    }

    fn kill(&mut self, host: &str) {
        self.processes.remove(host);
    }

    async fn restart(&mut self, host: &'static str) {
        self.spawn(host);
        self.until_it_answers(host).await;
    }

    async fn until_it_answers(&mut self, host: &str) {
        let (api, process) = (self.api(host), self.processes.get_mut(host).unwrap());
        eventually(&format!("{host} answers"), async || {
            assert!(process.is_running(), "{host} has ended");
            (api.get("/healthz").await.0 == 200).then_some(())
        })
        .await;
    }

    fn path(&self, host: &str, name: &str) -> PathBuf {
        self.cluster.folder().join(host).join(name)
    }

    fn api(&self, host: &str) -> Api {
        self.cluster.api(host)
    }

    fn save(&mut self, host: &str, topology: &str) {
        self.save_as(host, "topology.yaml", topology);
    }

    fn save_as(&mut self, host: &str, name: &str, topology: &str) {
        self.cluster.edit(topology);
        fs::rename(self.cluster.file(), self.path(host, name)).unwrap();
    }

    fn read(&self, host: &str, name: &str) -> String {
        fs::read_to_string(self.path(host, name)).unwrap()
    }

    /// Runs a command on that host's machine.
    fn run(&self, host: &str, line: &str) -> Finished {
        let mut command = self.api(host).command(&line.split(' ').collect::<Vec<_>>());
        Finished::of(command.current_dir(self.path(host, "")))
    }

    /// Waits until the status of every running host is so.
    async fn until_all(&self, what: &str, is_so: impl Fn(&Value) -> bool) {
        for host in self.processes.keys() {
            eventually(&format!("{host} shows {what}"), async || {
                let (code, status) = self.api(host).get("/api/v1/status").await;
                (code == 200 && is_so(&status)).then_some(())
            })
            .await;
        }
    }

    /// Waits until all running hosts have one revision, with this number.
    async fn until_at(&self, number: u64) {
        self.until_all(&format!("revision {number}"), |status| {
            let mut hosts = status["hosts"].as_array().unwrap().iter();
            let runs = |host: &Value| self.processes.contains_key(host["name"].as_str().unwrap());
            let revision = status["revision"].as_str().unwrap();
            revision.starts_with(&format!("{number}-"))
                && hosts.all(|host| !runs(host) || host["revision"] == revision)
        })
        .await;
    }

    /// Waits until every host lists one problem that has all these parts.
    async fn until_problem(&self, parts: &[&str]) {
        self.until_all(&format!("the problem {parts:?}"), |status| {
            let mut problems = status["problems"].as_array().unwrap().iter();
            problems.any(|problem| {
                parts
                    .iter()
                    .all(|part| problem.as_str().unwrap().contains(part))
            })
        })
        .await;
    }

    async fn until_no_problem(&self) {
        let none = |status: &Value| status["problems"] == serde_json::json!([]);
        self.until_all("no problem", none).await;
    }
}
