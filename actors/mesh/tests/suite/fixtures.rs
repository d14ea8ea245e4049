//! The mail, topologies and hosts that the tests share.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use worldtree_mesh::memory::Network;
pub use worldtree_mesh::memory::on_virtual_clock;
use worldtree_mesh::{ActorKey, Binding, Envelope, Mail, Mesh, Undelivered};
use worldtree_topology::{HostName, Topology};

pub const KEY: ActorKey = ActorKey::HOST;
pub const SECOND: Duration = Duration::from_secs(1);

#[derive(Debug, Serialize, Deserialize)]
pub struct Echo {
    pub number: u32,
}

impl Mail for Echo {
    const KIND: &'static str = "test.echo";
    type Reply = (u32, HostName);
}

pub fn name(host: &str) -> HostName {
    host.into()
}

pub async fn pass(seconds: f64) {
    tokio::time::sleep(Duration::from_secs_f64(seconds)).await;
}

/// One leaf with this name, on these hosts. The host `friend` is a partner.
pub fn topology(hosts: &[&str], leaf: &str) -> Arc<Topology> {
    let mut text = "version: 1\nhosts:\n".to_owned();
    for (index, host) in hosts.iter().enumerate() {
        let extra = if *host == "friend" {
            "partner: true".to_owned()
        } else {
            format!("api: 127.0.0.1:{}", 8000 + index)
        };
        text += &format!("  {host}: {{mesh: 127.0.0.1:{}, {extra}}}\n", 9000 + index);
    }
    let members: Vec<_> = hosts
        .iter()
        .copied()
        .filter(|host| *host != "friend")
        .collect();
    text += &format!(
        "tree:\n  world:\n    hosts: [{}]\n    children:\n      {leaf}: {{}}\n",
        members.join(", ")
    );
    Arc::new(Topology::parse(&text).unwrap())
}

pub fn leaf_of(mesh: &Mesh) -> String {
    mesh.view().topology.leaves().next().unwrap().name.clone()
}

pub fn cluster<const N: usize>(hosts: [&str; N]) -> (Network, [Mesh; N]) {
    let (network, file) = (Network::new(1), topology(&hosts, "london"));
    let meshes = hosts.map(|host| network.start(&name(host), Arc::clone(&file)).unwrap());
    (network, meshes)
}

/// Answers [`Echo`] with its number and its sender, and keeps the numbers.
pub struct Echoer {
    seen: Arc<Mutex<Vec<u32>>>,
    _binding: Binding,
}

impl Echoer {
    pub fn on(mesh: &Mesh) -> Self {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&seen);
        let binding = mesh.serve(KEY, move |envelope: Envelope<Echo>| {
            log.lock().push(envelope.mail.number);
            envelope.reply.send((envelope.mail.number, envelope.from));
        });
        Self {
            seen,
            _binding: binding,
        }
    }

    pub fn seen(&self) -> Vec<u32> {
        self.seen.lock().clone()
    }
}

pub async fn echo(
    from: &Mesh,
    to: &str,
    number: u32,
    timeout: Duration,
) -> Result<u32, Undelivered> {
    let (number, sender) = from
        .address(&name(to), KEY)
        .ask(Echo { number }, timeout)
        .await?;
    assert_eq!(sender, *from.host());
    Ok(number)
}
