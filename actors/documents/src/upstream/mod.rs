//! Where a server gets what it does not have: a folder, an origin server, or the primary.

mod connections;
mod origin;
mod primary;

use std::sync::Arc;
use std::time::Duration;

pub use connections::http_client;
pub(crate) use origin::Origin;
pub(crate) use origin::{from_reqwest, to_reqwest};
pub(crate) use primary::{MAX_BORROWED, PrimaryLink};

use crate::folder::Folder;
use crate::http::Fields;
use crate::message::{Body, Failure, Request, Response};
use crate::replica::{Content, Digest, Grant, StoredCopy};
use crate::server::Server;

pub(crate) enum Upstream {
    Folder(Arc<Folder>),
    Origin(Origin),
    Primary(PrimaryLink),
}

/// A whole response, with fields that are ready to be stored.
pub(crate) struct Fetched {
    pub status: u16,
    pub fields: Fields,
    pub age: Duration,
    /// `None` if it must not be kept.
    pub grant: Option<Grant>,
    pub digest: Option<Digest>,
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
    fn from(
        Response {
            status,
            fields,
            body,
            ..
        }: Response,
    ) -> Self {
        Self {
            status: status.as_u16(),
            fields,
            age: Duration::ZERO,
            grant: None,
            digest: None,
            body: Incoming::Remote(body),
        }
    }
}

impl Upstream {
    /// Gets the response to a GET, or learns that `held` is still right.
    pub async fn fetch(
        &self,
        server: &Server,
        request: Request,
        held: Option<&StoredCopy>,
        ticket: u64,
    ) -> Result<Fetched, Failure> {
        // A primary's own grant names the purges before the fetch, so that one during it catches the response.
        let grant = |policy| Grant {
            policy,
            session: server.standing.session(),
            purges: server.purges.load().mark(),
            cache: server.caching(&request.document),
        };
        match self {
            Self::Folder(folder) => {
                folder
                    .fetch(
                        &request,
                        held,
                        grant(folder.own_policy(&server.site, &request.document)),
                    )
                    .await
            }
            Self::Origin(origin) => {
                origin
                    .fetch(server, &request, held, grant(crate::PolicyId::Invalidate))
                    .await
            }
            Self::Primary(primary) => primary.fetch(server, request, held, ticket).await,
        }
    }

    /// Hands on a request as it is.
    pub async fn pass(
        &self,
        server: &Server,
        request: Request,
        body: Body,
    ) -> Result<Response, Failure> {
        match self {
            Self::Folder(_) => Ok(Folder::refuse(&request)),
            Self::Origin(origin) => {
                origin
                    .send(server, &request, request.fields.clone(), body)
                    .await
            }
            Self::Primary(primary) => primary.pass(server, request, body).await,
        }
    }
}
