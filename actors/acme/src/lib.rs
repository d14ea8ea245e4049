//! Orders, renews and shares the certificates of sites with `tls: auto`, by ACME (RFC 8555).
//!
//! Internal to worldtree: this crate has no stable interface.
//!
//! The *holders* of a site are the hosts of its servers, without partners. Only they have its key.
//! On each, `renewer` asks `schedule` what is due. The first holder that is up runs an `order` with
//! the `ca`, and hands the `challenges` to every host that the CA might ask. The result goes into
//! its `holdings`, from where the other holders pull it (`sharing`).

mod ca;
mod certificate;
mod challenges;
mod holdings;
mod order;
mod renewer;
mod schedule;
mod sharing;
mod transfer;
mod wanted;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use tokio::sync::Notify;
use worldtree_mesh::Mesh;

pub use certificate::{Certificate, NearEnd, Validity};
pub use challenges::Challenges;
use holdings::Holdings;
use renewer::Renewer;
pub use transfer::TransferError;

/// Sets or clears the problem about a subject.
pub type Report = Box<dyn Fn(&str, Result<(), String>)>;

pub struct Options {
    /// The folder in which this host stores keys and certificates.
    pub data: PathBuf,
    /// What `acme.ca` is relative to.
    pub base: PathBuf,
    pub report: Report,
}

/// One host's certificates. Clones are cheap and work from any thread.
#[derive(Clone)]
pub struct Acme(Arc<Shared>);

struct Shared {
    mesh: Mesh,
    base: PathBuf,
    holdings: Holdings,
    challenges: Challenges,
    /// What handshakes read: by a site's name, its aliases and `LEAF.SITE`.
    by_name: ArcSwap<HashMap<String, Arc<Certificate>>>,
    retry: AtomicBool,
    wake: Notify,
}

impl Acme {
    /// What was stored can be served when this returns. Call it on the actor thread.
    pub fn start(mesh: Mesh, options: Options) -> Self {
        let acme = Self(Arc::new(Shared {
            base: options.base,
            holdings: Holdings::open(options.data),
            challenges: Challenges::new(mesh.clone()),
            by_name: ArcSwap::default(),
            retry: AtomicBool::new(false),
            wake: Notify::new(),
            mesh,
        }));
        let renewer = Renewer::new(acme.clone(), options.report);
        acme.0.mesh.spawn(renewer.run());
        acme
    }

    /// The certificate of the site that has this name, which is in lower case.
    /// It covers a new alias only once the next order is through.
    pub fn certificate(&self, name: &str) -> Option<Arc<Certificate>> {
        self.0.by_name.load().get(name).cloned()
    }

    /// Whether [`Acme::certificate`] gives anything for any name.
    pub fn has_certificates(&self) -> bool {
        !self.0.by_name.load().is_empty()
    }

    pub fn challenges(&self) -> &Challenges {
        &self.0.challenges
    }

    /// Ends the pauses that follow failed orders.
    pub fn retry_now(&self) {
        self.0.retry.store(true, Ordering::Relaxed);
        self.0.wake.notify_one();
    }
}

impl std::fmt::Debug for Acme {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Acme").field(self.0.mesh.host()).finish()
    }
}
