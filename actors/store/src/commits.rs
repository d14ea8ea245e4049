//! How a service's actor writes to its shard and learns when that is on disk, without waiting.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use futures::future::try_join_all;
use worldtree_mesh::Mesh;

use crate::{StoreError, Tenure, Write};

/// One atomic write is closed at this size. With the largest row it stays under the store's limit.
const WRITE_BYTES: usize = 1 << 20;

/// The writes of one actor in one tenure, and the *waiters* (replies, say) that are held until they are stored.
///
/// A waiter is held for every write that was added before it, not only for its own. An update that
/// changes nothing may repeat one that is still on its way, and must not be acknowledged before that is.
pub struct Commits<W> {
    mesh: Mesh,
    tenure: Tenure,
    shared: Rc<Shared<W>>,
    /// What has been added and not yet submitted.
    writes: Vec<Vec<Write>>,
    /// The size of the last of `writes`, and of all.
    bytes: (usize, usize),
    /// Submissions are numbered from 1, and stored in order. This is the last one.
    submitted: u64,
    /// The submission that a new waiter is held for. It may be the next.
    awaited: u64,
}

type Release<W> = Box<dyn Fn(Vec<W>, Result<(), StoreError>)>;

struct Shared<W> {
    release: Release<W>,
    progress: RefCell<Progress<W>>,
}

struct Progress<W> {
    stored: u64,
    queued_bytes: usize,
    failure: Option<StoreError>,
    waiters: VecDeque<(u64, W)>,
}

impl<W: 'static> Commits<W> {
    /// `release` is called on this thread after each submission, with the waiters that it frees, even
    /// if the actor has ended by then. After an error it gets all of them, and the actor must load its shard again.
    pub fn new(
        mesh: Mesh,
        tenure: Tenure,
        release: impl Fn(Vec<W>, Result<(), StoreError>) + 'static,
    ) -> Self {
        let progress = Progress {
            stored: 0,
            queued_bytes: 0,
            failure: None,
            waiters: VecDeque::new(),
        };
        Self {
            mesh,
            tenure,
            shared: Rc::new(Shared {
                release: Box::new(release),
                progress: progress.into(),
            }),
            writes: Vec::new(),
            bytes: (0, 0),
            submitted: 0,
            awaited: 0,
        }
    }

    /// Adds writes that must stay together.
    pub fn add(&mut self, writes: Vec<Write>) {
        if !writes.is_empty() {
            self.awaited = self.submitted + 1;
        }
        self.add_unawaited(writes);
    }

    /// The same for writes that no reply rests on, so that none is held for them.
    pub fn add_unawaited(&mut self, writes: Vec<Write>) {
        let bytes: usize = writes.iter().map(Write::weight).sum();
        match self.writes.last_mut() {
            _ if writes.is_empty() => {}
            Some(open) if self.bytes.0 < WRITE_BYTES => open.extend(writes),
            _ => {
                self.writes.push(writes);
                self.bytes.0 = 0;
            }
        }
        self.bytes = (self.bytes.0 + bytes, self.bytes.1 + bytes);
    }

    /// Whether a new waiter would be released at once, and without an error.
    pub fn is_stored(&self) -> bool {
        let progress = self.shared.progress.borrow();
        self.awaited <= progress.stored && progress.failure.is_none()
    }

    /// Holds `waiter` until all that has been added so far is on disk.
    pub fn wait(&mut self, waiter: W) {
        match self.failure() {
            None if !self.is_stored() => {
                let waiters = &mut self.shared.progress.borrow_mut().waiters;
                waiters.push_back((self.awaited, waiter));
            }
            failure => (self.shared.release)(vec![waiter], failure.map_or(Ok(()), Err)),
        }
    }

    /// How much has been added and is not yet on disk.
    pub fn queued_bytes(&self) -> usize {
        self.shared.progress.borrow().queued_bytes + self.bytes.1
    }

    /// After a failure the actor holds what the disk does not.
    pub fn failure(&self) -> Option<StoreError> {
        self.shared.progress.borrow().failure.clone()
    }

    /// Hands what has been added to the store.
    pub fn submit(&mut self) {
        if self.writes.is_empty() {
            return;
        }
        self.submitted += 1;
        let (number, bytes) = (self.submitted, std::mem::take(&mut self.bytes).1);
        let written = try_join_all(self.writes.drain(..).map(|some| self.tenure.write(some)));
        let shared = self.shared.clone();
        shared.progress.borrow_mut().queued_bytes += bytes;
        self.mesh.spawn(async move {
            let outcome = written.await.map(drop);
            let mut progress = shared.progress.borrow_mut();
            progress.queued_bytes -= bytes;
            let freed = match &outcome {
                Ok(()) => {
                    progress.stored = progress.stored.max(number);
                    (progress.waiters).partition_point(|(awaited, _)| *awaited <= number)
                }
                Err(error) => {
                    progress.failure = Some(error.clone());
                    progress.waiters.len()
                }
            };
            let freed = Vec::from_iter(progress.waiters.drain(..freed).map(|(_, waiter)| waiter));
            drop(progress);
            (shared.release)(freed, outcome);
        });
    }
}
