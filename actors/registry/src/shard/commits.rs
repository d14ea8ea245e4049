//! Hands a shard's writes to the store, and acknowledges publications once they are on disk.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::Waker;

use futures::future::try_join_all;
use futures::task::AtomicWaker;
use worldtree_mesh::{Mesh, Responder};
use worldtree_store::{StoreError, Tenure, Write};

use super::mail::Rejection;
use crate::api::RegistryError;

/// One atomic write is closed at this size. With the largest row it stays under the store's limit.
const WRITE_BYTES: usize = 1 << 20;
/// With this much on its way to the disk, the shard takes no further publications.
const MAX_QUEUED_BYTES: usize = 16 << 20;

pub(super) type Acknowledgement = Responder<Result<(), Rejection>>;

#[derive(Default)]
struct Progress {
    durable: Cell<u64>,
    queued_bytes: Cell<usize>,
    failure: RefCell<Option<StoreError>>,
    shard: AtomicWaker,
}

/// Commits are numbered from 1, and complete in order.
pub(super) struct Commits {
    mesh: Mesh,
    tenure: Tenure,
    progress: Rc<Progress>,
    last: u64,
    writes: Vec<Vec<Write>>,
    /// The size of the last of `writes`, and of all.
    bytes: (usize, usize),
    waiting: Vec<Acknowledgement>,
}

impl Commits {
    pub fn new(mesh: Mesh, tenure: Tenure) -> Self {
        Self {
            mesh,
            tenure,
            progress: Rc::default(),
            last: 0,
            writes: Vec::new(),
            bytes: (0, 0),
            waiting: Vec::new(),
        }
    }

    /// Adds writes that must stay together.
    pub fn add(&mut self, writes: Vec<Write>) {
        let weight = |write: &Write| match write {
            Write::Put(key, value) => key.len() + value.len(),
            Write::Delete(key) => key.len(),
        };
        let bytes: usize = writes.iter().map(weight).sum();
        match self
            .writes
            .last_mut()
            .filter(|_| self.bytes.0 < WRITE_BYTES)
        {
            Some(open) => open.extend(writes),
            None => {
                self.writes.push(writes);
                self.bytes.0 = 0;
            }
        }
        self.bytes = (self.bytes.0 + bytes, self.bytes.1 + bytes);
    }

    /// Sends `reply` once all that has been added so far is on disk.
    pub fn acknowledge(&mut self, reply: Acknowledgement) {
        if self.writes.is_empty() && self.last <= self.progress.durable.get() {
            reply.send(Ok(()));
        } else {
            self.waiting.push(reply);
        }
    }

    pub fn is_congested(&self) -> bool {
        self.progress.queued_bytes.get() + self.bytes.1 > MAX_QUEUED_BYTES
    }

    /// After a failure the shard holds what the disk does not, and must load again.
    pub fn failure(&self, shard: &Waker) -> Option<StoreError> {
        self.progress.shard.register(shard);
        self.progress.failure.borrow().clone()
    }

    /// Queues what has been added. The replies are sent even if the shard ends first.
    pub fn submit(&mut self) {
        if self.writes.is_empty() && self.waiting.is_empty() {
            return;
        }
        if self.writes.is_empty() {
            self.writes.push(Vec::new());
        }
        self.last += 1;
        let (number, progress, bytes) = (
            self.last,
            self.progress.clone(),
            std::mem::take(&mut self.bytes).1,
        );
        progress.queued_bytes.update(|queued| queued + bytes);
        let written = try_join_all(
            self.writes
                .drain(..)
                .map(|writes| self.tenure.write(writes)),
        );
        let waiting = std::mem::take(&mut self.waiting);
        self.mesh.spawn(async move {
            let failure = written.await.err();
            let outcome = || {
                failure.as_ref().map_or(Ok(()), |error| {
                    Err(Rejection::Refused(RegistryError::Storage(
                        error.to_string(),
                    )))
                })
            };
            waiting.into_iter().for_each(|reply| reply.send(outcome()));
            match failure {
                None => progress.durable.update(|durable| durable.max(number)),
                failure => drop(progress.failure.replace(failure)),
            }
            progress.queued_bytes.update(|queued| queued - bytes);
            progress.shard.wake();
        });
    }
}
