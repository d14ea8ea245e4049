//! A service's hold on a shard: its queue of writes, and whether it may still answer reads.

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, oneshot};
use worldtree_mesh::Time;
use worldtree_topology::{DomainId, Role, Slice, Slot};

use super::storage::ReplicaStorage;
use crate::StoreError;
use crate::disk::Table;
use crate::raft::lease::LeaderLease;
use crate::rows::{Change, Rows, Span, Write};

/// Keys are copied into the inner pages of the disk's trees. This is far above any handle or link.
pub const MAX_KEY_BYTES: usize = 64 << 10;

/// One atomic write is one log entry, which must reach the other copies in one message.
pub const MAX_WRITE_BYTES: usize = 16 << 20;

/// What may wait for the disk in one shard: seconds of the heaviest load.
pub const MAX_QUEUED_BYTES: usize = 128 << 20;

/// Waiting writes are merged into one commit up to this size.
const BATCH_BYTES: usize = 1 << 20;

/// One partition of one leaf, for one role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId {
    pub role: Role,
    pub leaf: DomainId,
    pub slice: Slice,
}

/// One unbroken period of being a shard's only writer. It is equal only to its clones.
#[derive(Clone)]
pub struct Tenure(Arc<Shared>);

struct Shared {
    shard: ShardId,
    storage: ReplicaStorage,
    /// A sole copy needs none. The number is the Raft term.
    lease: Option<(Arc<LeaderLease>, u64)>,
    ended: AtomicBool,
    queue: Mutex<Queue>,
    queued: Notify,
}

#[derive(Default)]
struct Queue {
    writes: VecDeque<Queued>,
    bytes: usize,
    /// The service's memory holds a change that was not stored, and later ones may build on it.
    needs_load: bool,
}

struct Queued {
    writes: Vec<Write>,
    bytes: usize,
    done: Done,
}

type Done = oneshot::Sender<Result<(), StoreError>>;

impl Tenure {
    pub fn shard(&self) -> ShardId {
        self.0.shard
    }

    /// True only while no other host can have begun a later tenure. Check it before each read.
    pub fn is_valid(&self) -> bool {
        !self.0.ended.load(Ordering::SeqCst)
            && self
                .0
                .lease
                .as_ref()
                .is_none_or(|(lease, term)| lease.holds(*term))
    }

    /// Until when the service may promise others something that a later tenure must honour, if it
    /// wants to for `length`, which is at most 5 s. Ask before each promise.
    pub fn promise(&self, length: Duration) -> Time {
        let lease = self.0.lease.as_ref();
        lease.map_or(Time::NEVER, |(lease, term)| lease.grant(*term, length))
    }

    /// No promise that was made so far, in any tenure of these slots, runs past this.
    /// A sole copy does not know, and gives [`Time::NEVER`].
    pub fn promised_until(&self) -> Time {
        let lease = self.0.lease.as_ref();
        lease.map_or(Time::NEVER, |(lease, _)| lease.horizon())
    }

    /// Every row in key order, after all writes that were queued before this call.
    pub fn load(&self) -> impl Future<Output = Result<Rows, StoreError>> + Send + use<> {
        self.0.queue.lock().needs_load = false;
        let (flushed, storage) = (self.write(Vec::new()), self.0.storage.clone());
        async move {
            flushed.await?;
            let table = Table::Data(storage.group);
            let read = move |read_view: &crate::disk::ReadView| {
                let rows = read_view.page(table, &Span::ALL, usize::MAX)?.rows;
                Ok(rows
                    .into_iter()
                    .map(|(key, value)| (key.into(), value.into()))
                    .collect())
            };
            storage.read_view()?.read(read).await
        }
    }

    /// Queues an atomic write at the call. `Ok` means that it is on disk at a majority of the copies.
    /// After an error no later write succeeds until [`Tenure::load`] is called again.
    pub fn write(
        &self,
        writes: Vec<Write>,
    ) -> impl Future<Output = Result<(), StoreError>> + Send + use<> {
        let (done, outcome) = oneshot::channel();
        let bytes = writes.iter().map(Write::weight).sum();
        let mut queue = self.0.queue.lock();
        match self.admit(&queue, &writes, bytes) {
            Ok(()) => {
                queue.bytes += bytes;
                queue.writes.push_back(Queued {
                    writes,
                    bytes,
                    done,
                });
                self.0.queued.notify_one();
            }
            Err(error) => {
                queue.needs_load = true;
                let _ = done.send(Err(error));
            }
        }
        async { outcome.await.unwrap_or(Err(StoreError::Ended)) }
    }

    fn admit(&self, queue: &Queue, writes: &[Write], bytes: usize) -> Result<(), StoreError> {
        let within = |what, bytes, limit| {
            if bytes > limit {
                Err(StoreError::TooLarge { what, bytes, limit })
            } else {
                Ok(())
            }
        };
        if self.0.ended.load(Ordering::SeqCst) {
            return Err(StoreError::Ended);
        }
        if queue.needs_load {
            return Err(StoreError::NeedsLoad);
        }
        within("a write", bytes, MAX_WRITE_BYTES)?;
        for key in writes.iter().map(Write::key) {
            within("a key", key.len(), MAX_KEY_BYTES)?;
            if !key
                .first()
                .is_some_and(|&slot| self.0.shard.slice.contains(Slot(slot)))
            {
                return Err(StoreError::ForeignKey);
            }
        }
        if queue.bytes + bytes > MAX_QUEUED_BYTES {
            Err(StoreError::Busy)
        } else {
            Ok(())
        }
    }
}

/// The store's side.
impl Tenure {
    pub(crate) fn new(
        shard: ShardId,
        storage: ReplicaStorage,
        lease: Option<(Arc<LeaderLease>, u64)>,
    ) -> Self {
        let (ended, queue, queued) = Default::default();
        Self(Arc::new(Shared {
            shard,
            storage,
            lease,
            ended,
            queue,
            queued,
        }))
    }

    /// Refuses reads and further writes. Those in the queue can still be stored.
    pub(crate) fn end(&self) {
        let _queue = self.0.queue.lock();
        self.0.ended.store(true, Ordering::SeqCst);
        self.0.queued.notify_one();
    }

    /// Fails every queued write.
    pub(crate) fn fail(&self, error: &StoreError) {
        let failed = std::mem::replace(
            &mut *self.0.queue.lock(),
            Queue {
                needs_load: true,
                ..Queue::default()
            },
        );
        for queued in failed.writes {
            let _ = queued.done.send(Err(error.clone()));
        }
    }

    /// The next writes to commit as one, or `None` once the tenure has ended and none is left.
    pub(crate) async fn next_batch(&self) -> Option<(Vec<Change>, Vec<Done>)> {
        loop {
            {
                let mut queue = self.0.queue.lock();
                if !queue.writes.is_empty() {
                    return Some(queue.take_batch());
                }
                if self.0.ended.load(Ordering::SeqCst) {
                    return None;
                }
            }
            self.0.queued.notified().await;
        }
    }
}

impl Queue {
    fn take_batch(&mut self) -> (Vec<Change>, Vec<Done>) {
        let (mut changes, mut waiting, mut bytes) = (Vec::new(), Vec::new(), 0);
        while let Some(next) = self
            .writes
            .pop_front_if(|next| bytes == 0 || bytes + next.bytes <= BATCH_BYTES)
        {
            bytes += next.bytes;
            changes.extend(next.writes.into_iter().map(Change::from));
            waiting.push(next.done);
        }
        self.bytes -= bytes;
        (changes, waiting)
    }
}

impl PartialEq for Tenure {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for Tenure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tenure")
            .field("shard", &self.0.shard)
            .finish()
    }
}
