//! How a step of a test fails.

use std::fmt::Display;

use worldtree_location::LocationError;
use worldtree_registry::RegistryError;
use worldtree_topology::{DomainId, Topology};

/// Why a step was not carried out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    unreachable: Vec<String>,
}

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A topology, name, value, tuple or query is not valid.
    Invalid,
    /// The address to change is known not to be there.
    NotFound,
    /// The address or tuple belongs to another identity, or a rule refuses the push.
    Forbidden,
    /// A host or domain did not answer. An update that ends so may still take effect.
    Unavailable,
    /// An edit would drop stored data, and `drop` does not confirm it.
    Refused,
    /// A query would read content that is older than it allows.
    NotFresh,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The full names of the domains that did not answer.
    pub fn unreachable(&self) -> &[String] {
        &self.unreachable
    }

    pub(super) fn new(kind: ErrorKind, message: impl Display) -> Error {
        Error {
            kind,
            message: message.to_string(),
            unreachable: Vec::new(),
        }
    }

    pub(super) fn invalid(message: impl Display) -> Error {
        Error::new(ErrorKind::Invalid, message)
    }

    pub(super) fn unavailable(message: impl Display) -> Error {
        Error::new(ErrorKind::Unavailable, message)
    }

    pub(super) fn of_registry(error: RegistryError, topology: &Topology) -> Error {
        match error {
            RegistryError::Unreachable(leaves) => {
                Error::of_location(LocationError::Unreachable(leaves), topology)
            }
            RegistryError::Query(raised) => Error::invalid(format!("{}: {raised}", raised.code)),
            RegistryError::NotOwner(_) | RegistryError::PushRefused(_) => {
                Error::new(ErrorKind::Forbidden, error)
            }
            RegistryError::Busy | RegistryError::Storage(_) => Error::unavailable(error),
            RegistryError::NotFresh(_) => Error::new(ErrorKind::NotFresh, error),
            _ => Error::invalid(error),
        }
    }

    pub(super) fn of_location(error: LocationError, topology: &Topology) -> Error {
        match &error {
            LocationError::NotFound => Error::new(ErrorKind::NotFound, error),
            LocationError::NotOwner => Error::new(ErrorKind::Forbidden, error),
            LocationError::NotALeaf | LocationError::Limit(_) => Error::invalid(error),
            LocationError::Unreachable(domains) => {
                let unreachable = full_names(topology, domains);
                let message = format!("{error}: {}", unreachable.join(", "));
                Error {
                    unreachable,
                    ..Error::unavailable(message)
                }
            }
            _ => Error::unavailable(error),
        }
    }
}

pub(super) fn full_names(topology: &Topology, domains: &[DomainId]) -> Vec<String> {
    domains
        .iter()
        .map(|&id| crate::http::path_of(topology, id))
        .collect()
}
