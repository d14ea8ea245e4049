//! Serves sites in a test. Their servers start with the first call that needs them, so other tests pay nothing.

use std::future::{IntoFuture, ready};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};
use worldtree_documents::{AdminError, Body, Documents, Io, Options, Purge, Reached, Server};
use worldtree_mesh::WallTime;
use worldtree_topology::{HostName, Source, Topology};

use super::error::full_names;
use super::tree::{Hosts, Running};
use super::{Client, Error, ErrorKind, OriginRequest, Page, Tree};
use crate::host::Host;

/// How long the first call waits for secondaries to find their primary, which may be down.
const IN_TOUCH_WITHIN: Duration = Duration::from_secs(10);
const IN_TOUCH_POLL: Duration = Duration::from_millis(50);

type Origin = Box<dyn FnMut(OriginRequest) -> Option<Page> + Send>;

/// What the sites of a tree run on.
pub(super) struct Sites {
    /// It has a folder for each host.
    folder: TempDir,
    io: Io,
    origin: Arc<Mutex<Origin>>,
}

impl Sites {
    pub fn new(now: WallTime) -> Result<Sites, Error> {
        let origin = Arc::new(Mutex::new(Box::new(|_| None) as Origin));
        let shared = origin.clone();
        let answer = move |request: http::Request<Body>| {
            let page = (shared.lock())(OriginRequest::of(&request));
            ready(page.and_then(|page| page.into_response().ok()))
        };
        Ok(Sites {
            folder: tempfile::tempdir().map_err(Error::unavailable)?,
            io: Io::simulated(now, Duration::ZERO, answer),
            origin,
        })
    }

    fn folder_of(&self, host: &HostName) -> PathBuf {
        self.folder.path().join(host.as_str())
    }

    pub fn start(&self, host: &Host) -> Result<Documents, Error> {
        let base = self.folder_of(host.mesh.host());
        self.make_roots(host.mesh.host(), &host.mesh.view().topology)?;
        let options = Options {
            data: base.join(".worldtree"),
            base,
            own_file: None,
            audit_period: None,
            io: self.io.clone(),
        };
        let (mesh, location) = (host.mesh.clone(), host.location.clone());
        Ok(Documents::start(mesh, location, options))
    }

    /// Makes the folders of the sites, unless they would lie outside the host's own.
    pub fn make_roots(&self, host: &HostName, topology: &Topology) -> Result<(), Error> {
        let is_inside = |root: &Path| {
            (root.components()).all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
        };
        for site in topology.sites() {
            let of_rules = site.rules.iter().filter_map(|rule| rule.source.as_ref());
            for source in of_rules.chain([&site.source]) {
                if let Source::Root(root) = source
                    && is_inside(root)
                {
                    std::fs::create_dir_all(self.folder_of(host).join(root))
                        .map_err(Error::unavailable)?;
                }
            }
        }
        Ok(())
    }

    pub fn wipe(&self, host: &HostName) -> Result<(), Error> {
        let folder = self.folder_of(host);
        match folder.exists() {
            true => std::fs::remove_dir_all(folder).map_err(Error::unavailable),
            false => Ok(()),
        }
    }
}

impl Tree {
    /// Has this function answer for every origin of every site. With `None`, as at first, they are down.
    pub async fn origin(
        &self,
        answer: impl FnMut(OriginRequest) -> Option<Page> + Send + 'static,
    ) -> Result<(), Error> {
        *self.hosts.serve_sites().await?.origin.lock() = Box::new(answer);
        Ok(())
    }
}

impl Hosts {
    async fn serve_sites(&self) -> Result<&Sites, Error> {
        if let Some(sites) = self.sites.get() {
            return Ok(sites);
        }
        let new = Sites::new(self.wall())?;
        let sites = self.sites.get_or_init(|| new);
        let started = self.start_sites(sites)?;
        let is_in_touch = |documents: &Documents| {
            documents.is_ready() && documents.stats().iter().all(|server| server.in_touch)
        };
        let deadline = Instant::now() + IN_TOUCH_WITHIN;
        while !started.iter().all(is_in_touch) && Instant::now() < deadline {
            sleep(IN_TOUCH_POLL).await;
        }
        Ok(sites)
    }
}

impl Client {
    /// Writes a file of a site. Gives the full names of the secondaries that have not confirmed it.
    pub async fn put(
        &self,
        site: &str,
        path: &str,
        content: impl Into<Vec<u8>>,
    ) -> Result<Vec<String>, Error> {
        let body = Body::Full(Bytes::from(content.into()));
        let put = async |documents: Documents, site: String, path: String| {
            documents.put(&site, &path, body).await
        };
        self.change(site, path, put).await
    }

    /// Deletes a file of a site, and gives the same as [`Client::put`].
    pub async fn remove(&self, site: &str, path: &str) -> Result<Vec<String>, Error> {
        let remove = async |documents: Documents, site: String, path: String| {
            documents.delete(&site, &path).await
        };
        self.change(site, path, remove).await
    }

    /// Drops every copy of a document, and gives the same as [`Client::put`].
    pub async fn purge(&self, site: &str, path: &str) -> Result<Vec<String>, Error> {
        let purge = async |documents: Documents, site: String, path: String| {
            documents.purge(&site, Purge::Paths([path].into())).await
        };
        self.change(site, path, purge).await
    }

    /// Asks one of this host's servers for a document, as the `web` listener would.
    pub fn get(&self, site: &str, target: &str) -> Get {
        Get {
            client: self.clone(),
            site: site.to_ascii_lowercase(),
            leaf: None,
            request: http::Request::get(target).header(http::header::HOST, site),
        }
    }

    async fn change(
        &self,
        site: &str,
        path: &str,
        change: impl AsyncFnOnce(Documents, String, String) -> Result<Reached, AdminError> + 'static,
    ) -> Result<Vec<String>, Error> {
        let (running, documents) = self.documents().await?;
        let (site, path) = (site.to_owned(), path.to_owned());
        let change = async move { change(documents, site, path).await };
        let reached = running.at_host(change).await?.map_err(of_admin)?;
        let view = running.host.mesh.view();
        Ok(full_names(&view.topology, &reached.unreachable))
    }

    async fn documents(&self) -> Result<(Running, Documents), Error> {
        self.hosts.serve_sites().await?;
        let running = self.running()?;
        let documents = running.documents.clone();
        let documents = documents.ok_or_else(|| Error::unavailable("the host serves no sites"))?;
        Ok((running, documents))
    }
}

impl Running {
    /// Runs a request as a task of this host, so that it pauses and ends with it.
    async fn at_host<T: 'static>(
        &self,
        request: impl Future<Output = T> + 'static,
    ) -> Result<T, Error> {
        let (mesh, (reply, replied)) = (&self.host.mesh, oneshot::channel());
        mesh.spawn(async move { drop(reply.send(request.await)) });
        let crashed = |_| Error::unavailable(format!("the host {} crashed", mesh.host()));
        replied.await.map_err(crashed)
    }
}

fn of_admin(error: AdminError) -> Error {
    use AdminError as E;
    let kind = match error {
        E::NoSuchFile => ErrorKind::NotFound,
        E::OtherAdministrator => ErrorKind::Forbidden,
        E::Storage(_) | E::NoStandby | E::NotReplicated | E::PrimaryUnreachable | E::CutShort => {
            ErrorKind::Unavailable
        }
        _ => ErrorKind::Invalid,
    };
    Error::new(kind, error)
}

/// A request for a document, which is sent when it is awaited.
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct Get {
    client: Client,
    site: String,
    leaf: Option<String>,
    request: http::request::Builder,
}

impl Get {
    /// Asks the server in this leaf, in place of the host's first one.
    pub fn at(self, leaf: &str) -> Get {
        Get {
            leaf: Some(leaf.to_owned()),
            ..self
        }
    }

    /// Adds a header to the request.
    pub fn header(self, name: &str, value: &str) -> Get {
        Get {
            request: self.request.header(name, value),
            ..self
        }
    }

    fn server(&self, running: &Running, documents: &Documents) -> Result<Arc<Server>, Error> {
        let leaf = self.leaf.as_deref().map(|leaf| running.leaf(leaf));
        let (leaf, servers) = (leaf.transpose()?, documents.servers());
        let mut named = servers.named(&self.site).iter();
        let found = named.find(|server| leaf.is_none_or(|leaf| leaf == server.leaf()));
        found.cloned().ok_or_else(|| {
            let (host, site) = (running.host.mesh.host(), &self.site);
            let place = self.leaf.as_ref().map(|leaf| format!(" in {leaf}"));
            let place = place.unwrap_or_default();
            Error::invalid(format!("the host {host} has no server of {site}{place}"))
        })
    }
}

impl IntoFuture for Get {
    type Output = Result<Page, Error>;
    type IntoFuture = LocalBoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (running, documents) = self.client.documents().await?;
            let server = self.server(&running, &documents)?;
            let request = self.request.body(Body::EMPTY).map_err(Error::invalid)?;
            let page = async move {
                let client = worldtree_documents::Client::default();
                Page::read(server.serve(request, client).await).await
            };
            running.at_host(page).await?
        })
    }
}
