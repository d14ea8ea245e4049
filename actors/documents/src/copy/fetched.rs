//! A response as a source gives it to a replica, and as the replica gives it to a request.

use std::sync::Arc;
use std::time::Duration;

use worldtree_caching::Fields;

use super::{Content, Digest, Grant, Readable, StoredCopy};
use crate::body::Body;
use crate::message::Response;
use crate::outcome::{Outcome, Staleness};

/// With fields that are ready to be stored. Its status is 206 if only a range was asked for and given.
pub(crate) struct Fetched {
    pub status: u16,
    pub fields: Fields,
    pub age: Duration,
    /// `None` if it must not be kept.
    pub grant: Option<Grant>,
    pub digest: Option<Digest>,
    /// Why the primary gave a stale copy, and by how much it is.
    pub stale: Option<(Staleness, Duration)>,
    pub body: Incoming,
}

pub(crate) enum Incoming {
    /// The body of the copy that was validated.
    Same,
    /// A file of the site's folder. It needs no room in the pool, and is never evicted.
    Local(Content),
    Remote(Body),
}

impl From<Response> for Fetched {
    fn from(response: Response) -> Self {
        Self {
            status: response.status.as_u16(),
            fields: response.fields,
            age: Duration::ZERO,
            grant: None,
            digest: None,
            stale: None,
            body: Incoming::Remote(response.body),
        }
    }
}

/// Before a request's conditions and ranges are applied to it. It is whole, unless it is a 206 that is not kept.
pub(crate) struct Obtained<B = Readable> {
    pub status: u16,
    pub fields: Fields,
    pub age: Duration,
    pub body: B,
    pub outcome: Outcome,
    /// What it came from, if others may have it too.
    pub copy: Option<Arc<StoredCopy>>,
}

impl<B> Obtained<B> {
    /// The same with another body, and the one that it had.
    pub fn with_body<N>(self, body: N) -> (Obtained<N>, B) {
        let obtained = Obtained {
            status: self.status,
            fields: self.fields,
            age: self.age,
            body,
            outcome: self.outcome,
            copy: self.copy,
        };
        (obtained, self.body)
    }
}
