//! Where a server gets what it does not have: a folder, origins, or the primary.

mod folder;
mod origin;
mod primary;

use std::sync::Arc;

use worldtree_policies::PolicyId;

pub(crate) use folder::{
    Change, FileMonitor, Folder, Found, Monitor, NOT_FOUND_PAGE, Report, Root, Watchlist,
};
pub(crate) use origin::{BaseUrl, Origin, OriginClient};
pub(crate) use primary::PrimaryLink;

use crate::body::Body;
use crate::message::{Failure, Request, Response};

#[derive(Clone)]
pub(crate) enum Source {
    Folder(Arc<Folder>),
    Origin(Arc<Origin>),
    Primary(Arc<PrimaryLink>),
}

impl Source {
    /// How a server treats a copy that it has fetched itself, if the topology gives the document this policy.
    /// Of a folder it trusts the monitor, unless the site wants each request checked.
    pub fn own_policy(&self, fixed: Option<PolicyId>) -> PolicyId {
        match (self, fixed) {
            (Self::Folder(_), Some(PolicyId::Proxy | PolicyId::Validate)) => PolicyId::Validate,
            _ => PolicyId::Invalidate,
        }
    }

    /// Hands on a request as it is.
    pub async fn pass(&self, request: Request, body: Body) -> Result<Response, Failure> {
        match self {
            Self::Folder(_) => Ok(Folder::refuse(&request)),
            Self::Origin(origin) => origin.send(request, body).await,
            Self::Primary(primary) => primary.pass(request, body).await,
        }
    }

    /// The failure for a source that breaks off.
    pub fn unreachable(&self) -> Failure {
        match self {
            Self::Folder(_) => Failure::Unreadable,
            Self::Origin(_) => Failure::OriginDown,
            Self::Primary(_) => Failure::PrimaryUnreachable,
        }
    }
}
