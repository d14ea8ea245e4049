//! The mail between a site's servers. Each host takes it at one address, and checks who sent it.

mod transfer;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use worldtree_mesh::{ActorKey, Address, Mail, Mesh, View};
use worldtree_topology::{DomainId, HostName, Role};

pub(crate) use transfer::{Carried, Close, Read, Transfers};

use crate::http::Fields;
use crate::message::{Failure, Request};
use crate::pool::Eviction;
use crate::purge::{Mark, Purge, Purges};
use crate::replica::{Digest, Grant};
use crate::service::{AdminError, Description, Overview, Reached};
use crate::simulate::Crowding;

/// The host that runs a leaf's servers. It does not fail over.
pub fn host_of(view: &View, here: &HostName, leaf: DomainId) -> Option<HostName> {
    let domain = view.topology.domain(leaf)?;
    if view.solo() {
        Some(here.clone())
    } else {
        domain.hosts(Role::Documents).first().cloned()
    }
}

pub(crate) fn at_host<M: Mail>(mesh: &Mesh, host: &HostName) -> Address<M> {
    mesh.address(host, ActorKey::HOST)
}

/// The server that a mail comes from, or is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ServerId {
    pub site: String,
    pub leaf: DomainId,
}

/// A secondary asks the primary for a response to keep.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Fetch {
    pub from: ServerId,
    pub request: Request,
    pub held: Option<Version>,
    /// Orders this among the secondary's evictions.
    pub ticket: u64,
    /// The secondary that failed to lend the body. The primary then sends it itself.
    pub let_down_by: Option<DomainId>,
}

/// Identifies a body.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Version {
    pub digest: Option<Digest>,
    pub etag: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Answer {
    pub status: u16,
    pub fields: Fields,
    pub age: Duration,
    /// `None` if the response is for the asking client alone.
    pub grant: Option<Grant>,
    pub digest: Option<Digest>,
    pub body: Delivery,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Delivery {
    /// The secondary has it.
    Same,
    Sent(Carried),
    /// A nearer secondary has it.
    Borrow(DomainId),
}

/// A secondary passes on a request whose response it will not keep.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pass {
    pub from: ServerId,
    pub request: Request,
    pub body: Carried,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Passed {
    pub status: u16,
    pub fields: Fields,
    pub body: Carried,
}

/// A secondary asks another for a body.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Borrow {
    pub from: ServerId,
    pub lender: DomainId,
    pub document: Arc<str>,
    pub digest: Digest,
}

/// A secondary acknowledges what it has applied, and waits for more. Each reply renews its lease.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Follow {
    pub from: ServerId,
    pub session: u64,
    /// The number of the last notice that it has applied, durably.
    pub applied: u64,
    pub purges: Mark,
    pub evictions: Vec<Eviction>,
    pub crowding: Option<Crowding>,
    /// Whether the primary may hold the reply until there is news or a heartbeat is due.
    pub patient: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct News {
    pub session: u64,
    pub purges: Option<Purges>,
    pub notices: Vec<Notice>,
    /// The number of the last of them.
    pub through: u64,
    /// No notice was left for the next reply.
    pub complete: bool,
    /// It failed an audit.
    pub distrusted: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Notice {
    Invalidate(Arc<str>),
    /// Invalidate, and fetch the document if about this many bytes fit.
    Push(Arc<str>, u64),
    /// Send the log now.
    Report,
    /// Nothing but something to acknowledge.
    Confirm,
}

/// A batch of a secondary's log.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub from: ServerId,
    pub batch: Bytes,
}

/// An administrator's request, which any of our own hosts hands to the primary.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Administer {
    pub site: String,
    pub task: Task,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Task {
    Put(Arc<str>, Carried),
    Delete(Arc<str>),
    Purge(Purge),
    Describe(Arc<str>),
    Log,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Done {
    Reached(Reached),
    Described(Description),
    Log(Carried),
}

/// Asks a host for its part of a site's overview.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Survey {
    pub site: String,
}

macro_rules! mail {
    ($($mail:ty => $reply:ty, $kind:literal, partner: $partner:literal, bulk: $bulk:literal;)*) => {$(
        impl Mail for $mail {
            const KIND: &'static str = $kind;
            const PARTNER: bool = $partner;
            const BULK: bool = $bulk;
            type Reply = $reply;
        }
    )*};
}

mail! {
    Fetch => Result<Answer, Failure>, "documents.fetch", partner: true, bulk: true;
    Pass => Result<Passed, Failure>, "documents.pass", partner: true, bulk: true;
    Borrow => Option<Carried>, "documents.borrow", partner: true, bulk: true;
    Follow => Result<News, Failure>, "documents.follow", partner: true, bulk: false;
    Report => Result<(), Failure>, "documents.report", partner: true, bulk: true;
    Read => Result<Option<Bytes>, String>, "documents.read", partner: true, bulk: true;
    Close => (), "documents.close", partner: true, bulk: false;
    Survey => Overview, "documents.survey", partner: false, bulk: true;
    Administer => Result<Done, AdminError>, "documents.administer", partner: false, bulk: true;
}
