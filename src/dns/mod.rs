//! The authoritative DNS server: a front door to the redirector.
//!
//! A message becomes a `question`, `zones` says what its name stands for, `answer` looks that up,
//! and `reply` writes the result. Only `udp` and `tcp` touch a socket.

mod answer;
mod audience;
mod budget;
#[cfg(test)]
mod limits;
mod metrics;
mod name;
mod question;
mod records;
mod reply;
mod service_name;
pub(crate) mod tcp;
pub(crate) mod udp;
mod zones;

use std::sync::Arc;

use arc_swap::ArcSwap;
use worldtree_acme::Challenges;
use worldtree_location::Handle;
use worldtree_mesh::Mesh;
use worldtree_redirect::{RedirectMap, Redirector};

use metrics::Metrics;
use zones::Zones;

/// The DNS of one host, whether or not it has a listener.
#[derive(Clone)]
pub(crate) struct Dns(Arc<Shared>);

struct Shared {
    mesh: Mesh,
    redirector: Redirector,
    challenges: Challenges,
    zones: ArcSwap<Zones>,
    metrics: Metrics,
}

impl Dns {
    pub(crate) fn new(mesh: Mesh, redirector: Redirector, challenges: Challenges) -> Self {
        Self(Arc::new(Shared {
            zones: ArcSwap::from_pointee(Zones::new(
                redirector.map().clone(),
                mesh.view().revision,
            )),
            redirector,
            challenges,
            metrics: Metrics::default(),
            mesh,
        }))
    }

    pub(crate) fn follow(&self, map: Arc<RedirectMap>) {
        self.0
            .zones
            .store(Zones::new(map, self.0.mesh.view().revision).into());
    }

    /// Why no DNS name leads to this handle, if none does.
    pub(crate) fn cannot_reach(&self, handle: &Handle) -> Option<String> {
        let reason = self.0.zones.load().obstacle(handle)?;
        Some(format!(
            "DNS cannot reach this handle: {reason}. Lookups through the API find it."
        ))
    }
}
