//! What a site's servers say to each other: mail for what is small, and exchanges for what has a body.

mod exchange;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use worldtree_caching::{Fields, strong_validator};
use worldtree_mesh::{ActorKey, Address, Mail, Mesh};
use worldtree_policies::Crowding;
use worldtree_topology::{DomainId, HostName};

pub(crate) use exchange::{Exchange, accept, call, reply};
pub(crate) use worldtree_redirect::host_of;

use crate::admin::{AdminError, Description, Overview, PeerState, Placement, Reached};
use crate::body::Body;
use crate::copy::{Digest, Grant, StoredCopy};
use crate::message::{Failure, Request, Response};
use crate::outcome::{Forward, Outcome, Staleness};
use crate::pool::Eviction;
use crate::purge::{Missing, Purge, Seen};

pub(crate) fn at_host<M: Mail>(mesh: &Mesh, host: &HostName) -> Address<M> {
    mesh.address(host, ActorKey::HOST)
}

/// The two servers of a site between which a message goes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Between {
    pub site: String,
    pub from: DomainId,
    pub to: DomainId,
}

/// A secondary asks the primary for a response to keep.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Fetch {
    pub between: Between,
    pub request: Request,
    pub held: Option<Version>,
    /// The purges that the secondary has applied. No answer may be older.
    pub seen: Seen,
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
    pub between: Between,
    pub request: Request,
    pub seen: Seen,
}

/// A server has the one that is nearest to an instance of a service connect to it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Relay {
    pub between: Between,
    pub address: String,
    pub request: Request,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Passed {
    pub status: u16,
    pub fields: Fields,
    pub stale: Option<(Staleness, Duration)>,
}

impl Passed {
    pub fn of(response: Response) -> (Self, Body) {
        let passed = Self {
            status: response.status.as_u16(),
            fields: response.fields,
            stale: response.outcome.staleness(),
        };
        (passed, response.body)
    }

    /// `is_upgrade` says whether the request was one.
    pub fn into_response(mut self, body: Body, is_upgrade: bool) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::BAD_GATEWAY);
        (self.fields).prepare_to_forward(is_upgrade && status == StatusCode::SWITCHING_PROTOCOLS);
        let stale = self.stale.map(|(why, by)| Outcome::Stale { why, by });
        Response {
            status,
            fields: self.fields,
            body,
            outcome: stale.unwrap_or(Outcome::passed(Forward::Bypass, None)),
        }
    }
}

/// A secondary asks another for a body, and is told whether that has it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Borrow {
    pub between: Between,
    pub document: Arc<str>,
    pub digest: Digest,
}

/// A secondary acknowledges what it has applied, and waits for more. Each reply renews its lease.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Follow {
    pub between: Between,
    pub session: u64,
    /// The number of the last notice that it has applied, durably.
    pub applied: u64,
    pub seen: Seen,
    /// The purges that the leader has said it lacks.
    pub purges: Option<Missing>,
    pub evictions: Vec<Eviction>,
    pub crowding: Option<Crowding>,
    /// Whether the primary may hold the reply until there is news or a heartbeat is due.
    pub patient: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct News {
    pub session: u64,
    pub purges: Option<Missing>,
    /// What the leader has seen, if the secondary has purges from elsewhere that it must have first.
    pub lacks: Option<Seen>,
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

/// Asks whether a server would lead the asker now.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Probe(pub Between);

/// A primary that starts asks a standby for the purges that were made without it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CatchUp(pub Between, pub Seen);

/// A secondary has passed requests straight to a service, which changed these documents.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Changed(pub Between, pub Vec<Arc<str>>);

/// A batch of a secondary's log.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub between: Between,
    pub batch: Bytes,
}

/// An administrator's request, which any of our own hosts hands to one of the site's servers.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Administer {
    pub site: String,
    pub leaf: DomainId,
    pub task: Task,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Task {
    Put(Arc<str>),
    Delete(Arc<str>),
    Purge(Vec<Purge>),
    Describe(Arc<str>),
    ListPurges,
    /// The reply's body is the list of files, unless that has this digest. With `is_exact` it is
    /// made anew, however recent the last one is.
    ListFiles {
        known: Option<Digest>,
        is_exact: bool,
    },
    ReadFile(String),
    WriteFile(String),
    /// At a standby: it is to have the files of these puts, the last of which has this position.
    Replicate(Position, Vec<String>),
    /// The server's requests, and at a primary those of all others but these.
    ReadLog(Vec<DomainId>),
    FollowLog,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Done {
    Reached(Reached),
    Described(Description),
    Purges(Vec<Purge>),
    /// With the digest of the manifest.
    Files(Position, Digest),
    File {
        lineage: u64,
        /// `None` if there is no such file.
        modified: Option<std::time::SystemTime>,
    },
    /// There is nothing to say, or only the body.
    Finished,
}

/// How far a folder's history has come. A standby that is at a position has every put up to there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Position {
    /// Names the history. It changes when another server becomes the primary, or that loses its disk.
    pub lineage: u64,
    /// The primary's starts, and its puts since the last.
    pub epoch: u64,
    pub puts: u64,
}

/// Asks a host for its part of a site's overview.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Survey {
    pub site: String,
}

/// Asks a host which of its copies a purge would select.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Match {
    pub site: String,
    pub purge: Purge,
}

/// A host that has a granted leaf asks a peer's host which sites it wants placed, and says what came of the last ones.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Inquiry {
    pub grant: Vec<(String, u64)>,
    pub hosted: Vec<Placement>,
}

/// One of a peer's sites, for one of our leaves.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub site: String,
    pub leaf: String,
    pub disk: u64,
    pub loaded: usize,
    pub url: Option<String>,
    pub description: String,
    /// Of each rule.
    pub marks: Vec<Option<u64>>,
}

/// Asks a host what it knows of the trade with peers.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SurveyPeers {}

macro_rules! mail {
    ($($mail:ty => $reply:ty, $kind:literal, partner: $partner:literal, peer: $peer:literal, bulk: $bulk:literal;)*) => {$(
        impl Mail for $mail {
            const KIND: &'static str = $kind;
            const PARTNER: bool = $partner;
            const PEER: bool = $peer;
            const BULK: bool = $bulk;
            type Reply = $reply;
        }
    )*};
}

mail! {
    Follow => Result<News, Failure>, "documents.news", partner: true, peer: true, bulk: false;
    Report => Result<(), Failure>, "documents.log", partner: true, peer: true, bulk: true;
    Probe => Result<(), Failure>, "documents.probe", partner: true, peer: false, bulk: false;
    CatchUp => Result<Option<Missing>, Failure>, "documents.catch-up", partner: false, peer: false, bulk: true;
    Changed => Result<(), Failure>, "documents.changed", partner: false, peer: false, bulk: true;
    Survey => Overview, "documents.survey", partner: false, peer: false, bulk: true;
    Match => BTreeSet<String>, "documents.match", partner: false, peer: false, bulk: true;
    Inquiry => Vec<Offer>, "documents.inquiry", partner: false, peer: true, bulk: true;
    SurveyPeers => Vec<PeerState>, "documents.peers", partner: false, peer: false, bulk: true;
}

macro_rules! exchanges {
    ($($request:ty => $reply:ty, $kind:literal, partner: $partner:literal, peer: $peer:literal, cancelled: $cancelled:literal;)*) => {$(
        impl Exchange for $request {
            const KIND: &'static str = $kind;
            const PARTNER: bool = $partner;
            const PEER: bool = $peer;
            const IS_CANCELLED: bool = $cancelled;
            type Reply = $reply;
        }
    )*};
}

exchanges! {
    Fetch => Result<Answer, Failure>, "documents.fetch", partner: true, peer: true, cancelled: false;
    Pass => Result<Passed, Failure>, "documents.pass", partner: true, peer: true, cancelled: true;
    Relay => Result<Passed, Failure>, "documents.relay", partner: false, peer: false, cancelled: true;
    Borrow => bool, "documents.borrow", partner: true, peer: false, cancelled: true;
    Administer => Result<Done, AdminError>, "documents.administer", partner: false, peer: false, cancelled: false;
}

/// For all of an administrator's tasks but those that carry a file, which take as long as that does.
const TASK_TIMEOUT: Duration = Duration::from_secs(30);
const FILE_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// Has the server of `site` at `leaf` do a task.
pub(crate) async fn administer(
    mesh: &Mesh,
    (site, leaf): (&str, DomainId),
    task: Task,
    body: Body,
) -> Result<(Done, Body), AdminError> {
    let timeout = match task {
        Task::Put(_) | Task::WriteFile(_) | Task::Replicate(..) | Task::ListFiles { .. } => {
            FILE_TIMEOUT
        }
        _ => TASK_TIMEOUT,
    };
    let host = host_of(&mesh.view(), mesh.host(), leaf).ok_or(AdminError::NoSuchSite)?;
    let site = site.to_owned();
    let called = call(mesh, &host, Administer { site, leaf, task }, body);
    // A refusal too: partners never get this far, so it means that the others have forgotten this host.
    let Ok(Ok((done, body))) = tokio::time::timeout(timeout, called).await else {
        return Err(AdminError::PrimaryUnreachable);
    };
    Ok((done?, body))
}

/// Whether a leaf's servers run on another administrator's host. The ids that stand for peers' are in no tree.
pub(crate) fn is_partner(mesh: &Mesh, leaf: DomainId) -> bool {
    let view = mesh.view();
    let host = host_of(&view, mesh.host(), leaf);
    host.is_none_or(|host| view.topology.host(&host).is_some_and(|host| host.partner))
}
