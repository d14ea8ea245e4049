//! Runs the demo's world as three processes, each with a copy of every leaf.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::process::{Child, ChildStdin, Command};
use tokio::time::Instant;

use crate::api::status::Status;
use crate::cli::{Client, output};
use crate::ports::Ports;

const NAMES: [&str; 3] = ["alpha", "beta", "gamma"];
/// The leaves whose servers of sites are not on the first host, so that any one host can be spared.
const SERVERS_ELSEWHERE: [(&str, usize); 2] = [("paris", 1), ("tokyo", 2)];
/// These tell a child which host it is. As flags they would show in completions, and look public.
const HOST_VARIABLE: &str = "WORLDTREE_INTERNAL_DEMO_HOST";
const FILE_VARIABLE: &str = "WORLDTREE_INTERNAL_DEMO_TOPOLOGY";
/// Long enough to look at the cluster without the host.
pub(super) const RESTART_AFTER: Duration = Duration::from_secs(30);
/// How long a start may go without another leaf being founded. On a machine that is very busy, all of
/// them together take minutes.
const START_TIMEOUT: Duration = Duration::from_secs(120);
/// A status lists every shard, so asking more often would slow a start on a busy machine.
const START_POLL: Duration = Duration::from_millis(500);
/// A host that has not stopped by then is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// One host's process.
pub(super) struct Member {
    pub name: &'static str,
    api: SocketAddr,
    file: PathBuf,
    process: Child,
    /// The host stops when this pipe closes, so it cannot outlive even a demo that is killed.
    lifeline: Option<ChildStdin>,
}

/// Which of the hosts has a leaf's servers of sites.
pub(super) fn host_of(leaf: &str) -> usize {
    let elsewhere = SERVERS_ELSEWHERE.iter().find(|(name, _)| *name == leaf);
    elsewhere.map_or(0, |(_, index)| *index)
}

/// Writes the topology into `folder` and starts its hosts. The first has the API `api`. `webs` has its `web`
/// address, and gains those of the others.
pub(super) fn start(
    world: &str,
    folder: &Path,
    api: SocketAddr,
    webs: &mut Vec<SocketAddr>,
    ports: &mut Ports,
) -> anyhow::Result<Vec<Member>> {
    let mut take = || ports.take().context("cannot find a free port");
    let (apis, meshes) = ([api, take()?, take()?], [take()?, take()?, take()?]);
    webs.extend([take()?, take()?]);

    let mut topology: Value = serde_saphyr::from_str(world)?;
    let dns = topology["hosts"]["local"]["dns"].take();
    topology["hosts"] = json!({});
    for (index, name) in NAMES.into_iter().enumerate() {
        topology["hosts"][name] =
            json!({"api": apis[index], "mesh": meshes[index], "web": webs[index]});
    }
    topology["hosts"][NAMES[0]]["dns"] = dns;
    spread(&mut topology["tree"]);
    let file = folder.join("topology.yaml");
    std::fs::write(&file, format!("{topology:#}\n")).context("cannot write the demo's topology")?;
    NAMES
        .into_iter()
        .zip(apis)
        .map(|(name, api)| Member::start(name, api, file.clone()))
        .collect()
}

/// Puts these domains, and all below them, on every host.
fn spread(domains: &mut Value) {
    for (name, domain) in domains.as_object_mut().into_iter().flatten() {
        domain["hosts"] = json!(NAMES);
        match domain.get_mut("children") {
            Some(children) => spread(children),
            None => {
                domain["copies"] = NAMES.len().into();
                domain["place"] = json!({"documents": NAMES[host_of(name)]});
            }
        }
    }
}

impl Member {
    fn start(name: &'static str, api: SocketAddr, file: PathBuf) -> anyhow::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .arg("demo")
            .env(HOST_VARIABLE, name)
            .env(FILE_VARIABLE, &file);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .kill_on_drop(true);
        if std::env::var_os("WORLDTREE_LOG").is_none() {
            // Three interleaved logs would bury the guide, and the demo tells of each end itself.
            command.env("WORLDTREE_LOG", "worldtree=error");
        }
        let mut process = command
            .spawn()
            .with_context(|| format!("cannot start the host {name}"))?;
        Ok(Self {
            name,
            api,
            file,
            lifeline: process.stdin.take(),
            process,
        })
    }

    pub(super) fn url(&self) -> String {
        format!("http://{}", self.api)
    }

    pub(super) fn pid(&self) -> u32 {
        self.process.id().unwrap_or_default()
    }

    /// Waits until this host serves, and sees the others.
    pub(super) async fn ready(&mut self, client: &Client) -> anyhow::Result<()> {
        let mut progress = Progress::new();
        while !progress.has_stalled() {
            if let Some(status) = self.process.try_wait()? {
                bail!("the host {} ended at once ({status})", self.name);
            }
            let status = client
                .try_fetch::<Status>(client.request(Method::GET, &["status"]))
                .await;
            if let Ok(status) = status {
                if status.ready && status.hosts.iter().all(|host| host.up) {
                    return Ok(());
                }
                progress.note(status.handovers.len());
            }
            tokio::time::sleep(START_POLL).await;
        }
        bail!(
            "the host {} is not ready, and has got no further in {} s",
            self.name,
            START_TIMEOUT.as_secs()
        )
    }

    /// Starts the host again some time after each end. Returns only if it cannot.
    pub(super) async fn keep_running(&mut self) -> anyhow::Result<()> {
        let (name, wait) = (self.name, RESTART_AFTER.as_secs());
        loop {
            let status = self.process.wait().await?;
            // Ctrl-C reaches the hosts as well as the demo, and that needs no remark.
            tokio::time::sleep(Duration::from_millis(200)).await;
            output::note(format_args!(
                "{name} has ended ({status}). It starts again in {wait} s."
            ));
            tokio::time::sleep(RESTART_AFTER).await;
            *self = Self::start(name, self.api, self.file.clone())?;
            output::note(format_args!(
                "{name} is back as process {}, and catches up.",
                self.pid()
            ));
        }
    }

    pub(super) async fn stop(&mut self) {
        self.lifeline = None;
        if tokio::time::timeout(STOP_TIMEOUT, self.process.wait())
            .await
            .is_err()
        {
            // Fails only if it has ended meanwhile.
            let _ = self.process.kill().await;
        }
    }
}

/// The least work that a starting host has had left, and since when.
struct Progress(usize, Instant);

impl Progress {
    fn new() -> Self {
        Self(usize::MAX, Instant::now())
    }

    fn note(&mut self, left: usize) {
        if left < self.0 {
            *self = Self(left, Instant::now());
        }
    }

    fn has_stalled(&self) -> bool {
        self.1.elapsed() >= START_TIMEOUT
    }
}

/// In a host's process: its name and its topology file.
pub(super) fn own_part() -> Option<(String, PathBuf)> {
    Some((
        std::env::var(HOST_VARIABLE).ok()?,
        std::env::var_os(FILE_VARIABLE)?.into(),
    ))
}

/// In a host's process: resolves once the demo that started it is gone.
pub(super) async fn orphaned() {
    let (closed, signal) = tokio::sync::oneshot::channel::<()>();
    // A plain thread, since a runtime would wait for its own blocked read before it could end.
    std::thread::spawn(move || {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        drop(closed);
    });
    let _ = signal.await;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_start_may_be_slow_as_long_as_it_gets_further() {
        let mut progress = Progress::new();
        for (left, seconds, has_stalled) in [(52, 119, false), (3, 119, false), (3, 2, true)] {
            progress.note(left);
            tokio::time::advance(Duration::from_secs(seconds)).await;
            assert_eq!(progress.has_stalled(), has_stalled);
        }
    }
}
