//! What a site's servers say to each other: mail for what is small, and exchanges for what has a body.

mod exchange;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use worldtree_caching::{Fields, strong_validator};
use worldtree_mesh::{ActorKey, Address, Mail, Mesh, View};
use worldtree_policies::Crowding;
use worldtree_topology::{DomainId, HostName, Role};

pub(crate) use exchange::{Exchange, accept, call, reply};

use crate::admin::{AdminError, Description, Overview, Reached};
use crate::copy::{Digest, Grant, StoredCopy};
use crate::message::{Failure, Request};
use crate::outcome::Staleness;
use crate::pool::Eviction;
use crate::purge::{Mark, Purge, Purges};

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
    digest: Option<Digest>,
    validator: Option<String>,
}

impl Version {
    pub fn of(copy: &StoredCopy) -> Self {
        Self {
            digest: copy.record.digest,
            validator: strong_validator(&copy.record.fields).map(str::to_owned),
        }
    }

    /// By digest where both have one. A body that is arriving, or is in slices, has none.
    pub fn is_same_as(&self, other: &Self) -> bool {
        match (self.digest, other.digest) {
            (Some(one), Some(other)) => one == other,
            _ => self.validator.is_some() && self.validator == other.validator,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Answer {
    pub status: u16,
    pub fields: Fields,
    pub age: Duration,
    /// How long the primary had the request. The rest of the secondary's wait adds to the age.
    pub took: Duration,
    /// `None` if the response is for the asking client alone.
    pub grant: Option<Grant>,
    pub digest: Option<Digest>,
    /// Why the primary gave a stale copy, and by how much it is.
    pub stale: Option<(Staleness, Duration)>,
    pub body: Delivery,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Delivery {
    /// The secondary has it.
    Same,
    Sent,
    /// A nearer secondary has it.
    Borrow(DomainId),
}

/// A secondary passes on a request whose response it will not keep.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pass {
    pub from: ServerId,
    pub request: Request,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Passed {
    pub status: u16,
    pub fields: Fields,
    pub stale: Option<(Staleness, Duration)>,
}

/// A secondary asks another for a body, and is told whether that has it.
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
    Put(Arc<str>),
    Delete(Arc<str>),
    Purge(Purge),
    Describe(Arc<str>),
    Log,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Done {
    Reached(Reached),
    Described(Description),
    Log,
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
    Follow => Result<News, Failure>, "documents.follow", partner: true, bulk: false;
    Report => Result<(), Failure>, "documents.report", partner: true, bulk: true;
    Survey => Overview, "documents.survey", partner: false, bulk: true;
}

macro_rules! exchanges {
    ($($request:ty => $reply:ty, $kind:literal, partner: $partner:literal, cancelled: $cancelled:literal;)*) => {$(
        impl Exchange for $request {
            const KIND: &'static str = $kind;
            const PARTNER: bool = $partner;
            const IS_CANCELLED: bool = $cancelled;
            type Reply = $reply;
        }
    )*};
}

exchanges! {
    Fetch => Result<Answer, Failure>, "documents.fetch", partner: true, cancelled: false;
    Pass => Result<Passed, Failure>, "documents.pass", partner: true, cancelled: true;
    Borrow => bool, "documents.borrow", partner: true, cancelled: true;
    Administer => Result<Done, AdminError>, "documents.administer", partner: false, cancelled: false;
}
