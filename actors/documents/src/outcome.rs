//! How a server came by a response, as `Cache-Status` and the metrics tell it.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_caching::Unstored;

/// Why a request went on to the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forward {
    UriMiss,
    VaryMiss,
    /// Some slices of the body were missing.
    Partial,
    Stale,
    Request,
    Method,
    Bypass,
}

/// Why a stale copy was served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Staleness {
    WhileRevalidating,
    AcceptedByClient,
    UpstreamError,
    PrimaryUnreachable,
}

/// How a server came by a response. It is shown as `Cache-Status` (RFC 9211).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Hit,
    Stale {
        why: Staleness,
        by: Duration,
    },
    Forwarded {
        why: Forward,
        confirmed: bool,
        stored: bool,
        collapsed: bool,
        unstored: Option<Unstored>,
    },
    /// An error that this server made up.
    Own,
}

impl Outcome {
    pub(crate) const HIT: &str = "worldtree; hit";
    /// The values of [`Outcome::kind`], as metrics name them.
    pub const KINDS: [&str; 5] = ["hit", "stale", "validated", "forwarded", "error"];

    pub(crate) fn passed(why: Forward, unstored: Option<Unstored>) -> Self {
        Self::Forwarded {
            why,
            confirmed: false,
            stored: false,
            collapsed: false,
            unstored,
        }
    }

    /// Whether the copy was served on the condition that it is now brought up to date.
    pub(crate) fn wants_revalidation(self) -> bool {
        matches!(self, Self::Stale { why, .. } if why == Staleness::WhileRevalidating)
    }

    /// Why a stale copy was served, and by how much it was.
    pub(crate) fn staleness(self) -> Option<(Staleness, Duration)> {
        match self {
            Self::Stale { why, by } => Some((why, by)),
            _ => None,
        }
    }

    pub(crate) fn kind(self) -> usize {
        match self {
            Self::Hit => 0,
            Self::Stale { .. } => 1,
            Self::Forwarded {
                confirmed: true, ..
            } => 2,
            Self::Forwarded { .. } => 3,
            Self::Own => 4,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Hit => f.write_str(Self::HIT),
            Self::Own => f.write_str("worldtree; detail=error"),
            Self::Stale { why, by } => {
                let (how, detail) = match why {
                    Staleness::WhileRevalidating => ("hit", "stale-while-revalidate"),
                    Staleness::AcceptedByClient => ("hit", "max-stale"),
                    Staleness::UpstreamError => ("fwd=stale", "stale-if-error"),
                    Staleness::PrimaryUnreachable => ("hit", "stale-primary-unreachable"),
                };
                write!(
                    f,
                    "worldtree; {how}; ttl=-{}; detail={detail}",
                    by.as_secs().max(1)
                )
            }
            Self::Forwarded {
                why,
                confirmed,
                stored,
                collapsed,
                unstored,
            } => {
                let why = match why {
                    Forward::UriMiss => "uri-miss",
                    Forward::VaryMiss => "vary-miss",
                    Forward::Partial => "partial",
                    Forward::Stale => "stale",
                    Forward::Request => "request",
                    Forward::Method => "method",
                    Forward::Bypass => "bypass",
                };
                write!(f, "worldtree; fwd={why}")?;
                let notes = [
                    (confirmed, "; fwd-status=304"),
                    (stored, "; stored"),
                    (collapsed, "; collapsed"),
                ];
                notes
                    .into_iter()
                    .filter(|(applies, _)| *applies)
                    .try_for_each(|(_, note)| f.write_str(note))?;
                unstored.map_or(Ok(()), |reason| write!(f, "; detail={}", reason.token()))
            }
        }
    }
}
