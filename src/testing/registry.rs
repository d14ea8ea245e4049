//! Publishes tuples and runs queries in a test.

use std::future::IntoFuture;
use std::time::Duration;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use futures::stream::LocalBoxStream;
use futures::{FutureExt, StreamExt};
use serde_json::value::RawValue;
use worldtree_registry::{
    Answer, DEFAULT_TIMEOUT, Form, Read, RegistryError, Request, read_tuples,
};
use worldtree_topology::Topology;

use super::error::full_names;
use super::tree::Running;
use super::{Client, Error};

impl Client {
    /// Publishes a tuple set, as XML or JSON, in a leaf. Gives the number of its tuples.
    pub async fn publish(&self, tuples: impl AsRef<[u8]>, domain: &str) -> Result<usize, Error> {
        let running = self.running()?;
        let leaf = running.leaf(domain)?;
        let tuples =
            read_tuples(&Bytes::copy_from_slice(tuples.as_ref()), None).map_err(Error::invalid)?;
        running
            .ask_registry(running.host.registry.publish(&self.caller, leaf, tuples))
            .await
    }

    /// Runs an XQuery over the tuples of the whole tree.
    pub fn query(&self, text: &str) -> Query {
        let request = Request {
            text: text.into(),
            variables: Vec::new(),
            form: Form::Json,
        };
        Query {
            client: self.clone(),
            request,
            scope: None,
            from: None,
            partial: false,
            fresh: None,
        }
    }
}

impl Running {
    async fn ask_registry<T>(
        &self,
        request: impl Future<Output = Result<T, RegistryError>>,
    ) -> Result<T, Error> {
        let outcome = self.call(request.map(Ok)).await?;
        outcome.map_err(|error| Error::of_registry(error, &self.host.mesh.view().topology))
    }
}

/// A query, which runs when it is awaited.
#[derive(Clone, Debug)]
#[must_use = "a query does nothing until it is awaited"]
pub struct Query {
    client: Client,
    request: Request,
    scope: Option<String>,
    from: Option<String>,
    partial: bool,
    fresh: Option<Duration>,
}

impl Query {
    /// Reads only the leaves under this domain.
    pub fn scope(self, domain: &str) -> Query {
        Query {
            scope: Some(domain.to_owned()),
            ..self
        }
    }

    /// Puts the leaves nearest to this domain first, in place of those nearest to the host.
    pub fn from(self, domain: &str) -> Query {
        Query {
            from: Some(domain.to_owned()),
            ..self
        }
    }

    /// Binds `$name` to untyped text.
    pub fn variable(mut self, name: &str, value: &str) -> Query {
        self.request
            .variables
            .push((name.to_owned(), value.to_owned()));
        self
    }

    /// Leaves out the leaves that do not answer, in place of failing.
    pub fn partial(self) -> Query {
        Query {
            partial: true,
            ..self
        }
    }

    /// Fails, naming the tuples, if it would read content that was cached longer ago.
    pub fn fresh(self, age: Duration) -> Query {
        Query {
            fresh: Some(age),
            ..self
        }
    }

    /// Follows the result.
    pub async fn watch(self) -> Result<QueryWatch, Error> {
        let running = self.client.running()?;
        let answers = running
            .ask_registry(
                running
                    .host
                    .registry
                    .watch(self.read(&running)?, self.request),
            )
            .await?;
        Ok(QueryWatch {
            running,
            answers: answers.boxed_local(),
        })
    }

    fn read(&self, running: &Running) -> Result<Read, Error> {
        let (mesh, view) = (&running.host.mesh, running.host.mesh.view());
        let named = |name: &Option<String>| {
            name.as_deref()
                .map(|name| view.topology.resolve(name))
                .transpose()
                .map_err(Error::invalid)
        };
        Ok(Read {
            caller: self.client.caller.clone(),
            scope: named(&self.scope)?.unwrap_or(view.topology.root()).id,
            from: named(&self.from)?
                .unwrap_or_else(|| view.topology.first_leaf_of(mesh.host()))
                .id,
            confined: false,
            domains: Vec::new(),
            partial: self.partial,
            fresh: self.fresh,
            timeout: DEFAULT_TIMEOUT,
        })
    }
}

impl IntoFuture for Query {
    type Output = Result<Items, Error>;
    type IntoFuture = LocalBoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let running = self.client.running()?;
            let answer = running
                .ask_registry(
                    running
                        .host
                        .registry
                        .query(self.read(&running)?, self.request),
                )
                .await?;
            Items::of(&answer, &running.host.mesh.view().topology)
        })
    }
}

/// The result of a query.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Items {
    /// Nodes as XML, atomic values as plain text, maps and arrays as JSON.
    pub items: Vec<String>,
    /// With [`Query::partial`]: the full names of the leaves that were left out.
    pub unreachable: Vec<String>,
}

impl Items {
    fn of(answer: &Answer, topology: &Topology) -> Result<Items, Error> {
        let items: Vec<&RawValue> = serde_json::from_str(&answer.body).map_err(Error::invalid)?;
        let text = |item: &RawValue| {
            serde_json::from_str(item.get()).unwrap_or_else(|_| item.get().to_owned())
        };
        Ok(Items {
            items: items.into_iter().map(text).collect(),
            unreachable: full_names(topology, &answer.unreachable),
        })
    }
}

/// The results of a watched query: the present one, and then each different one.
pub struct QueryWatch {
    running: Running,
    answers: LocalBoxStream<'static, Result<Answer, RegistryError>>,
}

impl QueryWatch {
    /// The next result, or `None` if this much time passes without one. It can be called again.
    pub async fn next_within(&mut self, time: Duration) -> Option<Result<Items, Error>> {
        let next = tokio::time::timeout(time, self.answers.next())
            .map(|next| next.ok().flatten().transpose());
        let answer = self.running.ask_registry(next).await.transpose()?;
        Some(answer.and_then(|answer| Items::of(&answer, &self.running.host.mesh.view().topology)))
    }
}

impl std::fmt::Debug for QueryWatch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("QueryWatch").finish_non_exhaustive()
    }
}
