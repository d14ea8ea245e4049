//! Snapshots of the whole cluster: the store's rows, and all else as attachments to them.

mod contents;
mod restore;
mod save;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use worldtree_acme::{Acme, TransferError};
use worldtree_documents::{AdminError, Documents};
use worldtree_store::{SnapshotError, Store};

pub(crate) use contents::Contents;
pub(crate) use restore::{Changes, SiteChanges};

use crate::security::tokens::TokenInbox;

/// All that has a part in a snapshot.
#[derive(Clone)]
pub(crate) struct Snapshots {
    pub store: Store,
    pub documents: Documents,
    pub acme: Acme,
    pub tokens: TokenInbox,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Store(#[from] SnapshotError),
    #[error(transparent)]
    Certificates(#[from] TransferError),
    #[error("{site}: {cause}")]
    Site { site: String, cause: AdminError },
    #[error("the snapshot's `{name}` cannot be read: {cause}")]
    Unreadable { name: String, cause: String },
    #[error("the restore broke off with only part of it in, because {0}; run it again")]
    BrokeOff(Box<Error>),
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Store(error.into())
    }
}

fn of_site(site: &str) -> impl Fn(AdminError) -> Error {
    move |cause| Error::Site {
        site: site.to_owned(),
        cause,
    }
}

/// What a snapshot holds.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Snapshot {
    pub leaves: u64,
    /// Stored records of all services.
    pub records: u64,
    /// Files of sites.
    pub files: u64,
    /// The size of the snapshot.
    pub bytes: u64,
}

/// An attachment. Its name is part of the format.
#[derive(Debug, PartialEq)]
enum Item<'a> {
    Topology,
    Tokens,
    Certificates,
    Purges { site: &'a str },
    File { site: &'a str, name: &'a str },
}

impl<'a> Item<'a> {
    fn name(&self) -> String {
        match self {
            Self::Topology => "topology".into(),
            Self::Tokens => "tokens".into(),
            Self::Certificates => "certificates".into(),
            Self::Purges { site } => format!("purges {site}"),
            Self::File { site, name } => format!("file {site} {name}"),
        }
    }

    fn named(name: &'a str) -> Option<Self> {
        Some(match name.splitn(3, ' ').collect::<Vec<_>>()[..] {
            ["topology"] => Self::Topology,
            ["tokens"] => Self::Tokens,
            ["certificates"] => Self::Certificates,
            ["purges", site] => Self::Purges { site },
            ["file", site, name] => Self::File { site, name },
            _ => return None,
        })
    }
}
