//! The messages between a partition and the partitions of its parent and children.
//!
//! Any of them may be lost, repeated, delayed or overtaken.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_mesh::{ActorKey, Mail, Time};
use worldtree_topology::{DomainId, HostName};

use super::Cover;
use super::record::Contact;
use crate::values::{Handle, Maps};

/// A partition on a host.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub host: HostName,
    pub key: ActorKey,
}

/// One unbroken attachment of a child partition to a parent partition. The child names it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Session {
    /// Random, and new each time the child's actor starts.
    pub instance: u64,
    pub number: u64,
    /// The leaves for which the child reports and vouches.
    pub cover: Cover,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Signal {
    pub from: ActorKey,
    pub session: Session,
    pub body: Body,
}

impl Mail for Signal {
    const KIND: &'static str = "location.signal";
    type Reply = ();
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Body {
    Up(Up),
    Down(Down),
}

impl Body {
    /// Whether it is caused by an update to one object, rather than by upkeep of the link.
    pub fn is_update(&self) -> bool {
        matches!(
            self,
            Self::Up(Up::Report(_))
                | Self::Down(Down::Verdict { .. } | Down::TakeOver { .. } | Down::StoredAt { .. })
        )
    }
}

/// From a child to its parent.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Up {
    /// Begins a session. The child has taken back all that was stored above it.
    Open,
    Chunk(Chunk),
    Report(Report),
    Vouch(Vouch),
}

/// From a parent to its child.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Down {
    /// The parent has just started, and knows no session.
    Hello,
    /// The parent's digests of the child, one for each slot that the two share.
    Opened {
        digests: Vec<u64>,
        /// Differs each time that the parent takes a session up, across its restarts too.
        admission: u64,
    },
    ChunkTaken {
        seq: u64,
    },
    Verdict {
        handle: Handle,
        seq: u64,
        verdict: Verdict,
    },
    /// The object has settled in the child's domain (section 3.2.2).
    TakeOver {
        handle: Handle,
        contacts: Vec<Contact>,
    },
    /// The addresses that the child passed up have a new stable location.
    StoredAt {
        handle: Handle,
        holder: DomainId,
    },
    /// Asks for a vouch. `answered` is the number of the last one that arrived.
    Poll {
        at: Time,
        answered: u64,
        /// How long a promise is of use. Version 0.1 does not say, and gets the longest.
        wanted: Option<Duration>,
    },
    /// No node above rests on a standing promise from before this vouch. It never leaves the process.
    Withdrawn {
        vouch: u64,
    },
    /// The parent does not know the session, or no longer believes it.
    Unknown,
}

/// All that a child has of one object. It replaces what the parent's field held.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Report {
    pub handle: Handle,
    pub seq: u64,
    /// Every report numbered below this has had its verdict, so the parent can forget those.
    pub floor: u64,
    pub state: State,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum State {
    Gone,
    Pointer(Maps),
    /// The child has no contact record, and asks for permission to store these.
    Offer(Vec<Contact>),
    /// As `Offer`, but in answer to a take-over: it fails unless the parent still stores them.
    Reinsert(Vec<Contact>),
}

/// The answer to a report, sent once every node above that it concerns has taken it in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    /// The parent has a forwarding pointer.
    Granted,
    /// That ancestor stores the addresses.
    Kept(DomainId),
    /// The parent's field is empty.
    Empty,
}

/// Part of a child's objects, sent where the digests of the two differ.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Chunk {
    /// That of the digests with which the child compared its own.
    pub admission: u64,
    pub seq: u64,
    pub spans: Vec<Span>,
    pub last: bool,
}

/// Every object of a stretch of one slot, in order.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Span {
    pub slot: u8,
    /// The stretch begins behind this handle, or else at the start of the slot.
    pub after: Option<Handle>,
    pub pointers: Vec<(Handle, Maps)>,
    /// It ends with the slot, or else with the last of `pointers`.
    pub to_end: bool,
}

/// A child's promise that its subtree acknowledges no update behind the parent's back.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Vouch {
    pub number: u64,
    pub promise: Promise,
    /// If no report is under way: the number of the last one, and the digest of all shared slots.
    pub digest: Option<(u64, u64)>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Promise {
    /// Counted from the parent's own reading of its clock, so that delay can only shorten it.
    For { polled_at: Time, lasts: Duration },
    /// Where all actors share a process and no mail is lost, a promise lasts until withdrawn.
    Standing(bool),
}
