//! The requests that have options. Each is sent when it is awaited.

use std::pin::Pin;
use std::time::Duration;

use futures::StreamExt;
use worldtree_location::{Filter, Handle, Prefer, PropertyMap, Query, Registration};

use super::client::parse_handle;
use super::tree::Running;
use super::{Answer, Client, Error, Watch};

type Sent<T> = Pin<Box<dyn Future<Output = Result<T, Error>>>>;

/// An insert or a move.
#[derive(Clone, Debug)]
#[must_use = "a request is sent when it is awaited"]
pub struct Insert {
    client: Client,
    handle: String,
    old: Option<(String, String)>,
    new: (String, String),
    properties: String,
    ttl: Option<Duration>,
}

impl Insert {
    pub(super) fn new(
        client: &Client,
        handle: &str,
        old: Option<(&str, &str)>,
        new: (&str, &str),
    ) -> Insert {
        let owned = |(address, domain): (&str, &str)| (address.to_owned(), domain.to_owned());
        let (client, handle) = (client.clone(), handle.to_owned());
        Insert {
            client,
            handle,
            old: old.map(owned),
            new: owned(new),
            properties: String::new(),
            ttl: None,
        }
    }

    /// Gives the address a lease. Without one it stays until it is deleted.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self {
            ttl: Some(ttl),
            ..self
        }
    }

    /// Gives the address a property map, such as `0100`.
    pub fn properties(self, map: &str) -> Self {
        Self {
            properties: map.to_owned(),
            ..self
        }
    }

    async fn send(self) -> Result<(), Error> {
        let (host, handle) = (self.client.running()?, parse_handle(&self.handle)?);
        let (location, caller) = (&host.host.location, &self.client.caller);
        let place = |(address, domain): &(String, String)| host.place(address, domain);
        let new = Registration {
            place: place(&self.new)?,
            properties: parse_map(&self.properties)?,
            ttl: self.ttl,
            check: None,
            labels: None,
        };
        match &self.old {
            None => host.call(location.insert(caller, handle, new)).await?,
            Some(old) => {
                host.call(location.move_completed(caller, handle, place(old)?, new))
                    .await?
            }
        };
        Ok(())
    }
}

impl IntoFuture for Insert {
    type Output = Result<(), Error>;
    type IntoFuture = Sent<()>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}

/// A lookup.
#[derive(Clone, Debug)]
#[must_use = "a request is sent when it is awaited"]
pub struct Lookup {
    client: Client,
    handle: String,
    from: Option<String>,
    mask: String,
    want: String,
    prefer: Prefer,
    limit: usize,
}

impl Lookup {
    pub(super) fn new(client: &Client, handle: &str) -> Lookup {
        let (client, handle) = (client.clone(), handle.to_owned());
        Lookup {
            client,
            handle,
            from: None,
            mask: String::new(),
            want: String::new(),
            prefer: Prefer::Nearest,
            limit: 1,
        }
    }

    /// Asks from this domain, and not from the host's first leaf.
    pub fn from(self, domain: &str) -> Self {
        Self {
            from: Some(domain.to_owned()),
            ..self
        }
    }

    /// Takes only addresses whose properties equal `want` wherever `mask` has a 1.
    pub fn matching(self, mask: &str, want: &str) -> Self {
        Self {
            mask: mask.to_owned(),
            want: want.to_owned(),
            ..self
        }
    }

    /// Widens the search until this many addresses are found.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Picks among subdomains by age alone, and not by distance first.
    pub fn prefer_stable(self) -> Self {
        Self {
            prefer: Prefer::Stable,
            ..self
        }
    }

    /// Follows the answer as it changes.
    pub async fn watch(self) -> Result<Watch, Error> {
        let host = self.client.running()?;
        let query = Query {
            trace: false,
            ..self.query(&host)?
        };
        let answers = host.call(async { host.host.location.watch(query) }).await?;
        let mesh = host.host.mesh.clone();
        let answers = answers.map(move |answer| {
            let topology = &mesh.view().topology;
            answer
                .map(|answer| Answer::new(answer, topology))
                .map_err(|error| Error::of_location(error, topology))
        });
        Ok(Watch(
            answers
                .take_until(host.crashed.clone().cancelled_owned())
                .fuse()
                .boxed_local(),
        ))
    }

    fn query(&self, host: &Running) -> Result<Query, Error> {
        let (mesh, view) = (&host.host.mesh, host.host.mesh.view());
        let from = match &self.from {
            Some(name) => view.topology.resolve(name).map_err(Error::invalid)?,
            None => view.topology.first_leaf_of(mesh.host()),
        };
        Ok(Query {
            handle: Handle::parse(&self.handle).map_err(Error::invalid)?,
            from: from.id,
            filter: Filter {
                mask: parse_map(&self.mask)?,
                want: parse_map(&self.want)?,
            },
            prefer: self.prefer,
            limit: self.limit,
            trace: true,
            draw: None,
            within: None,
        })
    }

    async fn send(self) -> Result<Answer, Error> {
        let host = self.client.running()?;
        let answer = host
            .call(host.host.location.lookup(self.query(&host)?))
            .await?;
        Ok(Answer::new(answer, &host.host.mesh.view().topology))
    }
}

impl IntoFuture for Lookup {
    type Output = Result<Answer, Error>;
    type IntoFuture = Sent<Answer>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}

fn parse_map(text: &str) -> Result<PropertyMap, Error> {
    text.parse().map_err(Error::invalid)
}
