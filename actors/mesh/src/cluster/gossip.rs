//! Runs chitchat over the mesh's own links, since its UDP is not authenticated.

mod farewell;

use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use chitchat::transport::{Socket, Transport};
use chitchat::{
    ChitchatConfig, ChitchatHandle, ChitchatId, ChitchatMessage, Deserializable,
    FailureDetectorConfig, Serializable,
};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};
use worldtree_topology::{HostName, stable_hash};

use self::farewell::{Farewells, Live};
use super::AddressBook;
use crate::mail::{ActorKey, Envelope, Mail, Responder};
use crate::mailboxes::Binding;
use crate::mesh::Mesh;

/// Each round a host gossips with three others and judges who is alive.
pub(super) const ROUND: Duration = Duration::from_millis(400);

/// Gossip that waits for chitchat. More is dropped, as UDP would.
const MAX_WAITING: usize = 256;

/// chitchat suspects a host after `phi_threshold` mean intervals of silence, and counts the initial
/// interval as five samples. With only four real samples beside them, a prompt host is suspected
/// after 1.6 to 2.2 s. One whose heartbeats have been late gets longer, up to 5.5 s.
fn failure_detector() -> FailureDetectorConfig {
    FailureDetectorConfig {
        phi_threshold: 4.0,
        sampling_window_size: 4,
        initial_interval: Duration::from_millis(700),
        max_interval: Duration::from_millis(2200),
        dead_node_grace_period: Duration::from_secs(60),
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Rumour {
    chitchat: Bytes,
}

impl Mail for Rumour {
    const KIND: &'static str = "mesh.gossip";
    type Reply = ();
}

/// chitchat knows peers by socket address. This one only stands for the name, and is never dialled.
fn stand_in(host: &HostName) -> SocketAddr {
    let hash = stable_hash(host.as_str().as_bytes());
    SocketAddr::from((Ipv6Addr::from(0x100 << 112 | u128::from(hash)), 1))
}

/// A running chitchat. Dropping it ends the gossip.
pub(super) struct Gossip {
    handle: ChitchatHandle,
    pub live: watch::Receiver<Live>,
    _bindings: [Binding; 2],
}

impl Gossip {
    pub async fn start(mesh: &Mesh) -> anyhow::Result<Self> {
        let address = stand_in(mesh.host());
        // Later starts sort later, and the random part keeps them apart if the clock stepped back.
        let generation = mesh.clock().wall().0 << 20 | mesh.random() >> 44;
        let config = ChitchatConfig {
            chitchat_id: ChitchatId::new(mesh.host().to_string(), generation, address),
            cluster_id: String::new(),
            gossip_interval: ROUND,
            listen_addr: address,
            // Seeds cannot change with the topology, so `greet` takes their place.
            seed_nodes: Vec::new(),
            failure_detector_config: failure_detector(),
            marked_for_deletion_grace_period: Duration::from_secs(3600),
            catchup_callback: None,
            extra_liveness_predicate: None,
        };
        let farewells = Arc::<Farewells>::default();
        let transport = OverMesh(mesh.clone(), farewells.clone());
        let handle = chitchat::spawn_chitchat(config, Vec::new(), &transport).await?;
        let all = handle
            .with_chitchat(|chitchat| chitchat.live_nodes_watcher())
            .await;
        let (staying, live) = watch::channel(Live::new());
        let _bindings = farewells.serve(mesh, generation);
        if let Some(cluster) = mesh.cluster() {
            let unreachable = mesh.0.routes.unreachable.subscribe();
            cluster
                .tasks
                .spawn_send(farewells.sift(all, unreachable, staying));
        }
        Ok(Self {
            handle,
            live,
            _bindings,
        })
    }

    /// Gossips with a host that chitchat may not know.
    pub fn greet(&self, host: &HostName) {
        let _ = self.handle.gossip(stand_in(host));
    }

    /// chitchat spreads only the values that changed.
    pub async fn set(&self, values: &[(String, String)]) {
        let set = |chitchat: &mut chitchat::Chitchat| {
            values
                .iter()
                .for_each(|(key, value)| chitchat.self_node_state().set(key, value));
        };
        self.handle.with_chitchat(set).await;
    }
}

struct OverMesh(Mesh, Arc<Farewells>);

#[async_trait]
impl Transport for OverMesh {
    async fn open(&self, _: SocketAddr) -> anyhow::Result<Box<dyn Socket>> {
        let (sender, inbox) = mpsc::channel(MAX_WAITING);
        let binding = self.0.serve(ActorKey::HOST, move |envelope| {
            drop(sender.try_send(envelope))
        });
        Ok(Box::new(MeshSocket {
            mesh: self.0.clone(),
            farewells: self.1.clone(),
            inbox,
            _binding: binding,
            address_book: Arc::default(),
            names: HashMap::default(),
        }))
    }
}

struct MeshSocket {
    mesh: Mesh,
    farewells: Arc<Farewells>,
    inbox: mpsc::Receiver<Envelope<Rumour>>,
    _binding: Binding,
    /// The address book that `names` was made from.
    address_book: Arc<AddressBook>,
    names: HashMap<SocketAddr, HostName>,
}

#[async_trait]
impl Socket for MeshSocket {
    async fn send(&mut self, to: SocketAddr, message: ChitchatMessage) -> anyhow::Result<()> {
        // A third of all gossip would be acknowledgements with no news, which the receiver ignores.
        let empty =
            matches!(&message, ChitchatMessage::Ack { delta } if delta.serialized_len() <= 1);
        // chitchat spawns its own task, so this is where it stands still with a paused host.
        if empty || self.farewells.is_said() || !self.mesh.0.threads.main.runs().await {
            return Ok(());
        }
        let address_book = &self.mesh.view().address_book;
        if !Arc::ptr_eq(address_book, &self.address_book) {
            self.names = address_book
                .contacts
                .keys()
                .map(|name| (stand_in(name), name.clone()))
                .collect();
            self.address_book = Arc::clone(address_book);
        }
        let mute = self
            .mesh
            .cluster()
            .is_none_or(|cluster| cluster.mute.load(Ordering::Relaxed));
        if let Some(host) = self
            .names
            .get(&to)
            .filter(|host| !mute && *host != self.mesh.host())
        {
            let rumour = Rumour {
                chitchat: message.serialize_to_vec().into(),
            };
            self.mesh
                .post(host, ActorKey::HOST, &rumour, Responder::nobody(), None);
        }
        Ok(())
    }

    async fn recv(&mut self) -> anyhow::Result<(SocketAddr, ChitchatMessage)> {
        loop {
            let (Some(envelope), Some(cluster)) = (self.inbox.recv().await, &self.mesh.cluster())
            else {
                // The host has stopped, and chitchat ends when its handle is dropped.
                return std::future::pending().await;
            };
            if self
                .farewells
                .has_just_left(&envelope.from, self.mesh.clock().now())
            {
                continue;
            }
            let unreachable = &self.mesh.0.routes.unreachable;
            if !unreachable.borrow().contains(&envelope.from) {
                cluster.heard(&self.mesh, &envelope.from, None);
            }
            if let Ok(message) = ChitchatMessage::deserialize(&mut &envelope.mail.chitchat[..]) {
                return Ok((stand_in(&envelope.from), message));
            }
        }
    }
}
