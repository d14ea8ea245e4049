//! Keeps a host's tokens in step with its file and with the other hosts.
//!
//! Each host announces a digest of the tokens that it knows. One that sees another digest exchanges
//! its whole set with that host. Partners take no part: the mesh carries this mail neither to nor from them.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use serde::{Deserialize, Serialize};
use worldtree_mesh::sealed::Unreadable;
use worldtree_mesh::{ActorKey, Binding, Envelope, HostStatus, Mail, Mesh, Time, Undelivered};
use worldtree_topology::{HostName, Protection, Topology, TopologyError};

use super::files::{Saves, off_thread};
use super::{Problems, Settings};
use crate::http::Gate;
use crate::security::tokens::file::{self, TokensFile};
use crate::security::tokens::{Keyring, TokenInbox, TokenSet, TokenState};

const DIGEST_KEY: &str = "tokens";
/// The least time between two exchanges that this host begins.
const EXCHANGE_PAUSE: Duration = Duration::from_millis(500);
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a starting host waits to hear what was revoked while it was down, before it opens its API.
const START_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub(crate) enum TokensError {
    #[error("there is no tokens file {}, and no other host has sent a token; make one with `worldtree token create`", .0.display())]
    NoTokens(PathBuf),
    #[error("{} is gone or empty, so this host refuses the tokens that were in it; put it back, or end them everywhere with `worldtree token revoke`", .0.display())]
    Gone(PathBuf),
    #[error(transparent)]
    Broken(TopologyError),
    #[error("cannot use {}: {cause}; without it, the tokens are those of the tokens file and of the other hosts", path.display())]
    Unreadable { path: PathBuf, cause: Unreadable },
    #[error("cannot store the cluster's tokens: {0}")]
    NotStored(io::Error),
}

/// One host's tokens for another's.
#[derive(Debug, Serialize, Deserialize)]
struct Exchange {
    tokens: Arc<TokenSet>,
}

impl Mail for Exchange {
    const KIND: &'static str = "tokens.exchange";
    type Reply = Arc<TokenSet>;
}

pub(super) struct Tokens {
    mesh: Mesh,
    problems: Problems,
    folder: PathBuf,
    data: PathBuf,
    state: TokenState,
    is_stored: bool,
    inbox: TokenInbox,
    _binding: Binding,
    digest: String,
    next_exchange: Time,
    /// The value of `security.tokens` that `saves` follows.
    named: Option<PathBuf>,
    saves: Saves,
    /// How the file was when it was last read: in use, gone, or broken.
    file: Result<bool, TopologyError>,
    keyring: Arc<Keyring>,
}

impl Tokens {
    /// `first_start` makes a mistake that would keep everyone out an error. Later it is a listed problem.
    pub(super) async fn start(
        settings: &Settings,
        mesh: Mesh,
        problems: Problems,
        inbox: TokenInbox,
        first_start: bool,
    ) -> Result<Self, TokensError> {
        let shared = inbox.clone();
        let binding = mesh.serve(ActorKey::HOST, move |exchange: Envelope<Exchange>| {
            shared.hear(&exchange.mail.tokens);
            exchange.reply.send(shared.known());
        });
        let topology = mesh.view().topology.clone();
        let mut tokens = Self {
            state: load_state(&settings.data, &mesh)?,
            is_stored: true,
            folder: settings.folder().to_owned(),
            data: settings.data.clone(),
            inbox,
            _binding: binding,
            digest: String::new(),
            next_exchange: mesh.clock().now(),
            named: None,
            saves: Saves::default(),
            file: Ok(false),
            keyring: Arc::default(),
            mesh,
            problems,
        };
        tokens.refresh(&topology, true).await;
        let peers = tokens.peers();
        if tokens.named.is_some() && !peers.is_empty() {
            let ask = |peer: &HostStatus| tokens.exchange(&peer.name, START_TIMEOUT).boxed();
            // If nobody answers, what this host has stored is the best there is.
            let _ = select_ok(peers.iter().map(ask)).await;
            tokens.refresh(&topology, false).await;
        }
        match tokens.file_problem() {
            Err(error @ TokensError::Broken(_)) if first_start => Err(error),
            // The snapshot brings them.
            Err(_) if settings.restore => Ok(tokens),
            Err(error) if first_start && peers.is_empty() && settings.api(&topology).is_some() => {
                Err(error)
            }
            _ => Ok(tokens),
        }
    }

    /// Takes in a saved file and what other hosts have sent. True if the gate has changed.
    pub(super) async fn refresh(&mut self, topology: &Topology, force: bool) -> bool {
        let file = self.read_file(topology, force).await;
        let heard = self.inbox.take_heard();
        let changed = file.is_some() || heard.is_some();
        if changed {
            let before = self.state.clone();
            self.take(file.flatten(), heard);
            self.is_stored &= self.state == before;
            self.problems.report("tokens", self.file_problem());
        }
        if !self.is_stored {
            let (state, data) = (self.state.clone(), self.data.clone());
            let saved = off_thread(move || state.save(&data).map_err(TokensError::NotStored)).await;
            self.is_stored = self.problems.report("stored tokens", saved).is_some();
        }
        self.catch_up();
        changed
    }

    /// An edit from another host can leave a listener exposed without tokens. Then nobody gets in.
    pub(super) fn gate(&self, protection: &Protection, exposed: bool) -> Gate {
        match protection {
            Protection::Path(_) => Gate::Tokens(self.keyring.clone()),
            Protection::Unset if exposed => Gate::default(),
            Protection::Unset | Protection::Waived => Gate::Open,
        }
    }

    /// Reads the file if it is another one, was saved, or `force` is set. `None`: there was no need.
    async fn read_file(&mut self, topology: &Topology, force: bool) -> Option<Option<TokensFile>> {
        let named = topology.security().tokens.path().map(Path::to_owned);
        let path = named.as_ref().map(|named| self.folder.join(named));
        let paths = Vec::from_iter(path.clone());
        if self.named == named && !force && !self.saves.settled(paths.clone()).await {
            return None;
        }
        self.named = named;
        self.saves.mark_read(paths).await;
        // A copy onto a full disk leaves an empty file, and that must not revoke every token.
        let is_there = |path: &PathBuf| match path.metadata() {
            Ok(file) => file.len() > 0,
            Err(error) => error.kind() != io::ErrorKind::NotFound,
        };
        let loaded = off_thread(move || {
            path.filter(is_there)
                .map(|path| file::load(&path))
                .transpose()
        })
        .await;
        self.file = loaded.as_ref().map(Option::is_some).map_err(Clone::clone);
        Some(loaded.unwrap_or_default())
    }

    fn take(&mut self, file: Option<TokensFile>, heard: Option<TokenSet>) {
        heard.inspect(|heard| self.state.cluster.merge(heard));
        if let Some((named, file)) = self.named.as_ref().zip(file) {
            for token in self.state.read(named, &file, self.mesh.clock().wall()) {
                let (id, identity) = (token.id(), &token.identity);
                tracing::warn!(
                    "token {id} of {identity:?} is no longer in the file, and so is revoked"
                );
            }
        }
        self.keyring = Arc::new(self.state.keyring(self.file == Ok(false)));
        let digest = self.state.cluster.digest();
        if digest == self.digest {
            return;
        }
        if self.named.is_some() {
            tracing::info!(
                tokens = self.state.cluster.tokens().count(),
                "took the API's tokens"
            );
        }
        self.inbox.publish(self.state.cluster.clone());
        if let Err(error) = self.mesh.announce(DIGEST_KEY, &digest) {
            tracing::error!("the other hosts cannot be told of changed tokens: {error}");
        }
        self.digest = digest;
    }

    fn file_problem(&self) -> Result<(), TokensError> {
        let Some(path) = self.named.as_ref().map(|named| self.folder.join(named)) else {
            return Ok(());
        };
        match &self.file {
            Err(error) => Err(TokensError::Broken(error.clone())),
            Ok(false) if self.state.cluster.tokens().next().is_none() => {
                Err(TokensError::NoTokens(path))
            }
            Ok(false) if self.state.has_listed() => Err(TokensError::Gone(path)),
            Ok(_) => Ok(()),
        }
    }

    /// The hosts that share their tokens with this one.
    fn peers(&self) -> Vec<HostStatus> {
        if self.mesh.view().solo() {
            return Vec::new();
        }
        let (own, mut others): (Vec<_>, Vec<_>) =
            (self.mesh.hosts().into_iter()).partition(|host| host.name == *self.mesh.host());
        others.retain(|host| !host.partner && own.iter().all(|own| !own.partner));
        others
    }

    fn catch_up(&mut self) {
        let now = self.mesh.clock().now();
        if now < self.next_exchange {
            return;
        }
        self.next_exchange = now + EXCHANGE_PAUSE;
        let mut peers = self.peers();
        peers.retain(|peer| {
            peer.up
                && peer
                    .values
                    .get(DIGEST_KEY)
                    .is_some_and(|theirs| *theirs != self.digest)
        });
        if let Some(peer) = peers.get(self.mesh.random() as usize % peers.len().max(1)) {
            self.mesh
                .spawn(self.exchange(&peer.name, EXCHANGE_TIMEOUT).map(drop));
        }
    }

    fn exchange(
        &self,
        peer: &HostName,
        timeout: Duration,
    ) -> impl Future<Output = Result<(), Undelivered>> + Send + use<> {
        let (inbox, tokens) = (self.inbox.clone(), self.inbox.known());
        let reply = (self.mesh.address(peer, ActorKey::HOST)).ask(Exchange { tokens }, timeout);
        async move { reply.await.map(|theirs| inbox.hear(&theirs)) }
    }
}

/// Damaged state is mended from the other hosts. A sole copy may hold revocations that nothing else has.
fn load_state(data: &Path, mesh: &Mesh) -> Result<TokenState, TokensError> {
    let path = TokenState::path(data);
    match TokenState::load(data) {
        Ok(state) => Ok(state.unwrap_or_default()),
        Err(cause @ Unreadable::Damaged(_)) if !mesh.view().solo() => {
            tracing::warn!("{}", TokensError::Unreadable { path, cause });
            Ok(TokenState::default())
        }
        Err(cause) => Err(TokensError::Unreadable { path, cause }),
    }
}
