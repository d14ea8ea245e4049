//! Talks to one host of a tree, as the HTTP API would.

use std::fmt;
use std::rc::Rc;

use worldtree_location::{Address, Caller, Handle, LocationError, Place};
use worldtree_topology::{DomainId, HostName};

use super::tree::{Hosts, Running};
use super::{Error, Insert, Lookup};

/// A client of one host. It goes on working after that host has restarted.
///
/// Domains are named as in the API: a leaf's name, or any unambiguous tail of a path.
#[derive(Clone)]
pub struct Client {
    pub(super) hosts: Rc<Hosts>,
    host: HostName,
    pub(super) caller: Caller,
}

impl Client {
    pub(super) fn new(hosts: Rc<Hosts>, host: HostName) -> Client {
        Client {
            hosts,
            host,
            caller: Caller {
                identity: None,
                admin: true,
            },
        }
    }

    /// A client with the rights of a `write` token for `identity`. Otherwise a client is an administrator.
    #[must_use]
    pub fn with_identity(&self, identity: &str) -> Client {
        Client {
            caller: Caller {
                identity: Some(identity.into()),
                admin: false,
            },
            ..self.clone()
        }
    }

    /// Inserts an address in a leaf, or renews it.
    pub fn insert(&self, handle: &str, address: &str, domain: &str) -> Insert {
        Insert::new(self, handle, None, (address, domain))
    }

    /// Deletes an address.
    pub async fn delete(&self, handle: &str, address: &str, domain: &str) -> Result<(), Error> {
        let host = self.running()?;
        let place = host.place(address, domain)?;
        host.call(
            host.host
                .location
                .delete(&self.caller, parse_handle(handle)?, place),
        )
        .await
    }

    /// Disables an address that is about to move.
    pub async fn will_move(&self, handle: &str, address: &str, domain: &str) -> Result<(), Error> {
        let host = self.running()?;
        let place = host.place(address, domain)?;
        host.call(
            host.host
                .location
                .will_move(&self.caller, parse_handle(handle)?, place),
        )
        .await
    }

    /// Replaces an address by another. Each is given as `(address, domain)`.
    pub fn move_completed(&self, handle: &str, old: (&str, &str), new: (&str, &str)) -> Insert {
        Insert::new(self, handle, Some(old), new)
    }

    /// Finds the nearest address of an object.
    pub fn lookup(&self, handle: &str) -> Lookup {
        Lookup::new(self, handle)
    }

    pub(super) fn running(&self) -> Result<Running, Error> {
        self.hosts.running(&self.host)
    }
}

/// For updates, which may not use the product's own handles.
pub(super) fn parse_handle(text: &str) -> Result<Handle, Error> {
    match Handle::parse(text).map_err(Error::invalid)? {
        handle if handle.is_reserved() => Err(Error::invalid(
            "only worldtree itself writes handles that start with `worldtree:`",
        )),
        handle => Ok(handle),
    }
}

impl Running {
    pub(super) fn leaf(&self, domain: &str) -> Result<DomainId, Error> {
        let view = self.host.mesh.view();
        Ok(view
            .topology
            .resolve_leaf(domain)
            .map_err(Error::invalid)?
            .id)
    }

    pub(super) fn place(&self, address: &str, domain: &str) -> Result<Place, Error> {
        Ok(Place {
            leaf: self.leaf(domain)?,
            address: Address::parse(address).map_err(Error::invalid)?,
        })
    }

    /// Waits for a request, which ends with its host as a connection would.
    pub(super) async fn call<T>(
        &self,
        request: impl Future<Output = Result<T, LocationError>>,
    ) -> Result<T, Error> {
        let mesh = &self.host.mesh;
        tokio::select! {
            biased;
            () = self.crashed.cancelled() => Err(Error::unavailable(format!("the host {} crashed", mesh.host()))),
            outcome = request => outcome.map_err(|error| Error::of_location(error, &mesh.view().topology)),
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.host).finish()
    }
}
