//! Where a server gets what it does not have: a folder, an origin server, or the primary.

mod folder;
mod origin;
mod origin_client;
mod primary;

use std::sync::Arc;

use worldtree_policies::PolicyId;
use worldtree_topology::Site;

pub(crate) use folder::{Change, FileMonitor, Folder, Monitor, Report, Root, Watchlist};
pub(crate) use origin::Origin;
pub(crate) use origin_client::{BaseUrl, OriginClient};
pub(crate) use primary::PrimaryLink;

use crate::body::Body;
use crate::message::{Failure, Request, Response};
use crate::naming::fixed_policy;

pub(crate) enum Source {
    Folder(Arc<Folder>),
    Origin(Origin),
    Primary(PrimaryLink),
}

impl Source {
    /// How a primary treats its own copy. Of a folder it trusts the monitor, unless the site wants each request checked.
    pub fn own_policy(&self, site: &Site, document: &str) -> PolicyId {
        match (self, fixed_policy(site, document)) {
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
