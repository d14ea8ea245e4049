//! Keeps connections to origins between requests.
//!
//! Each runtime has connections of its own, so that a request and its connection share a thread.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use tokio::runtime::{self, Handle};
use tokio::time::Instant;

use super::Origin;
use super::connect::{Http1, Http2};

/// How long an unused connection is kept. Many origins spend a thread or a process on each.
pub(super) const IDLE: Duration = Duration::from_secs(4);
/// Origins keep an idle connection for a second at least, so one that was used this recently is not about to close.
pub(super) const JUST_USED: Duration = Duration::from_millis(500);
/// How long an upload may go on after its response has ended.
const LINGER: Duration = Duration::from_secs(30);
/// Calls on one HTTP/2 connection. RFC 9113, 6.5.2, asks servers to allow this many.
pub(super) const MAX_STREAMS: usize = 100;
/// Sign-ins that wait for their client's next step. With more, the oldest has to start again.
const MAX_SIGN_INS: usize = 256;

type Key = (runtime::Id, Origin);

#[derive(Default)]
pub(super) struct Pool {
    open: Mutex<HashMap<Key, Open>>,
    /// The connections on which a sign-in is half done, by the client's own connection.
    sign_ins: Mutex<LinkedHashMap<(Origin, SocketAddr), Http1>>,
}

/// One runtime's connections to one origin, each with the time of its last use.
#[derive(Default)]
struct Open {
    /// The most recent is last.
    idle: VecDeque<(Http1, Instant)>,
    /// Each call under way holds a clone.
    multiplexed: Vec<(Arc<Http2>, Instant)>,
}

fn key(origin: &Origin) -> Key {
    (Handle::current().id(), origin.clone())
}

impl Pool {
    /// The connection that was used last, if that was at most `within` ago.
    pub fn take(&self, origin: &Origin, within: Duration) -> Option<Http1> {
        let mut open = self.open.lock();
        let idle = &mut open.get_mut(&key(origin))?.idle;
        std::iter::from_fn(|| idle.pop_back_if(|(_, used)| used.elapsed() <= within))
            .map(|(connection, _)| connection)
            .find(|connection| connection.sender.is_ready())
    }

    /// An HTTP/2 connection with room for another call.
    pub fn share(&self, origin: &Origin) -> Option<Arc<Http2>> {
        let mut open = self.open.lock();
        let (connection, used) = (open.get_mut(&key(origin))?.multiplexed.iter_mut())
            .find(|(it, _)| !it.is_closed() && Arc::strong_count(it) <= MAX_STREAMS)?;
        *used = Instant::now();
        Some(connection.clone())
    }

    pub fn add(self: &Arc<Self>, origin: &Origin, connection: Arc<Http2>) {
        self.change(&Handle::current(), origin, |open| {
            open.multiplexed.push((connection, Instant::now()));
        });
    }

    pub fn resume_sign_in(&self, origin: &Origin, client: SocketAddr) -> Option<Http1> {
        self.sign_ins.lock().remove(&(origin.clone(), client))
    }

    fn change(self: &Arc<Self>, runtime: &Handle, origin: &Origin, change: impl FnOnce(&mut Open)) {
        let key = (runtime.id(), origin.clone());
        let mut open = self.open.lock();
        let is_new = !open.contains_key(&key);
        change(open.entry(key.clone()).or_default());
        // A runtime that is shutting down drops the sweeper at once, and that takes the lock.
        drop(open);
        if is_new {
            let pool = Arc::downgrade(self);
            runtime.spawn(Sweeper { pool, key }.run());
        }
    }
}

/// Closes the unused connections of one entry. The entry goes with it, also when its runtime ends.
struct Sweeper {
    pool: Weak<Pool>,
    key: Key,
}

impl Sweeper {
    async fn run(mut self) {
        loop {
            tokio::time::sleep(IDLE / 4).await;
            let Some(pool) = self.pool.upgrade() else {
                return;
            };
            let mut all = pool.open.lock();
            let open = all.entry(self.key.clone()).or_default();
            open.idle.retain(|(_, used)| used.elapsed() < IDLE);
            open.multiplexed.retain(|(connection, used)| {
                !connection.is_closed()
                    && (Arc::strong_count(connection) > 1 || used.elapsed() < IDLE)
            });
            if open.idle.is_empty() && open.multiplexed.is_empty() {
                all.remove(&self.key);
                // The next entry under this key has a sweeper of its own.
                self.pool = Weak::new();
                return;
            }
        }
    }
}

impl Drop for Sweeper {
    fn drop(&mut self) {
        if let Some(pool) = self.pool.upgrade() {
            pool.open.lock().remove(&self.key);
        }
    }
}

/// A connection while a response is read from it. Dropping it gives the exchange up.
pub(super) enum Lease {
    Shared {
        connection: Http1,
        pool: Arc<Pool>,
        origin: Origin,
        runtime: Handle,
    },
    /// No other request may ever use it.
    Own {
        _connection: Http1,
    },
    Stream {
        _connection: Arc<Http2>,
    },
    /// It is in the pool's care already.
    SigningIn,
}

impl Lease {
    pub fn shared(pool: &Arc<Pool>, origin: &Origin, connection: Http1) -> Self {
        Self::Shared {
            connection,
            pool: pool.clone(),
            origin: origin.clone(),
            runtime: Handle::current(),
        }
    }

    /// Keeps the connection for the next request of `client`, which may come before the response is read to its end.
    pub fn signing_in(pool: &Pool, origin: &Origin, client: SocketAddr, connection: Http1) -> Self {
        let mut waiting = pool.sign_ins.lock();
        waiting.insert((origin.clone(), client), connection);
        if waiting.len() > MAX_SIGN_INS {
            waiting.pop_front();
        }
        Self::SigningIn
    }

    /// The response has been read to its end.
    pub fn finish(self) {
        let Self::Shared {
            mut connection,
            pool,
            origin,
            runtime,
        } = self
        else {
            return;
        };
        let spawner = runtime.clone();
        let keep = move |connection| {
            pool.change(&runtime, &origin, |open| {
                open.idle.push_back((connection, Instant::now()));
            });
        };
        if connection.sender.is_ready() {
            keep(connection);
        } else if !connection.sender.is_closed() {
            spawner.spawn(async move {
                if let Ok(Ok(())) = tokio::time::timeout(LINGER, connection.sender.ready()).await {
                    keep(connection);
                }
            });
        }
    }
}
