//! What a replica does while it leads its group: fill it, serve it, and seal it.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::join;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::group_state::{Command, Phase};
use super::tenure::{ShardId, Tenure};
use super::{Replica, RestoreMode, RestorePage, copy};
use crate::StoreError;
use crate::host::LocalStore;
use crate::host::leaf::Leaf;
use crate::raft::Consensus;
use crate::rows::{Change, Row, Span};

/// How long a service keeps a tenure that was withdrawn on purpose, to answer the mail it has.
const NOTICE: Duration = Duration::from_millis(20);

/// How long a shard stays out of service for the next page of a restore.
const RESTORE_PATIENCE: Duration = Duration::from_secs(5);

/// The pause after a failure, so that a broken disk is not tried in a tight loop.
const RETRY: Duration = Duration::from_millis(250);

type Inbox = mpsc::Receiver<RestorePage>;

/// Why a tenure was withdrawn.
enum Ending {
    Replaced,
    Restore(RestorePage),
    Leaving,
}

pub(super) struct Driver {
    pub local: Arc<LocalStore>,
    pub leaf: Arc<Leaf>,
    pub replica: Arc<Replica>,
}

impl Driver {
    pub async fn run(self, mut inbox: Inbox) {
        let mut stopped = self.replica.stopped.subscribe();
        tokio::select! {
            biased;
            _ = stopped.wait_for(|stopped| *stopped) => {}
            Err(error) = self.work(&mut inbox) => {
                tracing::error!(leaf = self.local.name_of(self.leaf.key), "a copy has stopped: {error}");
            }
        }
        if let Some(consensus) = self.replica.consensus.get() {
            consensus.shut_down().await;
        }
    }

    async fn work(&self, inbox: &mut Inbox) -> Result<(), StoreError> {
        if self.replica.is_sole() {
            // No other copy could say that this one has gone back in time, but a newer layout may.
            let _ = (self.local.introduced.subscribe())
                .wait_for(|done| *done)
                .await;
            loop {
                self.lead(0, inbox).await;
            }
        }
        let consensus = Consensus::start(&self.local, &self.replica).await?;
        let consensus = self.replica.consensus.get_or_init(|| consensus);
        let lead_when_elected = async {
            while let Some(term) = consensus.elected().await {
                tokio::select! {
                    biased;
                    () = consensus.deposed(term) => {}
                    () = self.lead(term, inbox) => {}
                }
            }
        };
        let leaf = self.local.name_of(self.leaf.key);
        let beside = async {
            join(
                self.inherit_from_sources(consensus),
                consensus.inquire(&leaf),
            )
            .await;
            pending().await
        };
        tokio::select! {
            biased;
            () = beside => {}
            () = lead_when_elected => {}
            () = consensus.keep_a_leader() => {}
        }
        Err(StoreError::Disk("its Raft log cannot be kept".into()))
    }

    /// The services of the groups that this one replaces could promise until their seals, which come
    /// before the filling ends. This is polled before the lead, so no tenure begins without it.
    async fn inherit_from_sources(&self, consensus: &Consensus) {
        let mut group_state = self.replica.machine.group_state.subscribe();
        if group_state.borrow().phase == Phase::Filling {
            let _ = group_state
                .wait_for(|group_state| group_state.phase != Phase::Filling)
                .await;
            consensus.lease.extend_horizon(None);
        }
    }

    /// Returns only after a failure.
    async fn lead(&self, term: u64, inbox: &mut Inbox) {
        let Err(error) = self.go_through_phases(term, inbox).await;
        tracing::debug!(
            leaf = self.local.name_of(self.leaf.key),
            "no longer leading: {error}"
        );
        sleep(RETRY).await;
    }

    async fn go_through_phases(
        &self,
        term: u64,
        inbox: &mut Inbox,
    ) -> Result<std::convert::Infallible, StoreError> {
        let replica = &self.replica;
        if !replica.is_sole() {
            replica.commit(term, Command::Barrier).await?;
        }
        let _leading = Leading::begin(self, term);
        if replica.machine.phase() == Phase::Filling {
            copy::fill(&self.local, &self.leaf, replica, term).await;
        }
        if replica.machine.phase() != Phase::Sealed {
            replica.commit(term, Command::Begin).await?;
        }
        while replica.machine.phase() == Phase::Serving {
            match self.serve(term, inbox).await {
                Ending::Replaced => replica.commit(term, Command::Seal).await?,
                Ending::Leaving => {
                    let consensus = replica.consensus.get();
                    consensus.inspect(|consensus| consensus.tenure_over.notify_one());
                    break;
                }
                Ending::Restore(first) => {
                    self.restore(term, first, inbox).await?;
                    replica.commit(term, Command::Begin).await?;
                }
            }
        }
        pending().await
    }

    /// Runs one tenure, until the group is replaced, a restore begins or the host is stopped.
    async fn serve(&self, term: u64, inbox: &mut Inbox) -> Ending {
        let group = self.replica.group();
        if self
            .leaf
            .layout()
            .is_some_and(|layout| layout.sources.contains(group))
        {
            return Ending::Replaced;
        }
        let leaving = async {
            match self.replica.consensus.get() {
                Some(consensus) => consensus.until_leaving().await,
                None => pending().await,
            }
        };
        let guard = TenureGuard::make(self, term);
        let until_ended = async {
            let ending = tokio::select! {
                biased;
                () = self.leaf.until(|layout| layout.sources.contains(group)) => Ending::Replaced,
                () = leaving => Ending::Leaving,
                Some(page) = next_page(inbox) => Ending::Restore(page),
            };
            guard.withdraw();
            sleep(NOTICE).await;
            guard.tenure.end();
            ending
        };
        join(until_ended, self.store_writes(term, &guard.tenure))
            .await
            .0
    }

    /// One commit at a time, so none can overtake another that fails.
    async fn store_writes(&self, term: u64, tenure: &Tenure) {
        while let Some((changes, waiting)) = tenure.next_batch().await {
            let outcome = if changes.is_empty() {
                Ok(())
            } else {
                self.replica.commit(term, Command::Write(changes)).await
            };
            if let Err(error) = &outcome {
                tenure.fail(error);
            }
            for done in waiting {
                let _ = done.send(outcome.clone());
            }
        }
    }

    async fn restore(
        &self,
        term: u64,
        first: RestorePage,
        inbox: &mut Inbox,
    ) -> Result<(), StoreError> {
        let end = Span::of(self.replica.group().slice).to;
        let mut next = Some(first);
        while let Some(RestorePage {
            mode,
            span,
            rows,
            done,
        }) = next
        {
            let is_last = span.to == end;
            let changes = match mode {
                RestoreMode::Replace => Change::replacing(span, rows).collect(),
                RestoreMode::Merge => self.additions(rows).await?,
            };
            self.replica.commit(term, Command::Write(changes)).await?;
            let _ = done.send(());
            next = if is_last {
                None
            } else {
                timeout(RESTORE_PATIENCE, next_page(inbox))
                    .await
                    .ok()
                    .flatten()
            };
        }
        Ok(())
    }

    /// The rows whose keys the shard lacks. No tenure runs, so none can appear before they are written.
    async fn additions(&self, rows: Vec<Row>) -> Result<Vec<Change>, StoreError> {
        let machine = &self.replica.machine;
        let (view, table) = (machine.storage.read_view()?, machine.table());
        view.read(move |view| {
            let mut changes = Vec::new();
            for (key, value) in rows {
                if view.get(table, &key)?.is_none() {
                    changes.push(Change::Put(key, value));
                }
            }
            Ok(changes)
        })
        .await
    }
}

/// Skips pages whose sender has given up: carried out later, they would undo newer writes.
async fn next_page(inbox: &mut Inbox) -> Option<RestorePage> {
    loop {
        let page = inbox.recv().await?;
        if !page.done.is_closed() {
            return Some(page);
        }
    }
}

/// Marks the replica as leading for as long as it lives.
struct Leading<'a>(&'a Replica);

impl<'a> Leading<'a> {
    fn begin(driver: &'a Driver, term: u64) -> Self {
        *driver.replica.leading.lock() = Some(term);
        driver.leaf.wake();
        Self(&driver.replica)
    }
}

impl Drop for Leading<'_> {
    fn drop(&mut self) {
        *self.0.leading.lock() = None;
        self.0.caught_up.store(false, Ordering::Relaxed);
    }
}

/// A tenure on offer to the service. Dropping it ends the tenure at once.
struct TenureGuard<'a> {
    leaf: &'a Leaf,
    tenure: Tenure,
}

impl<'a> TenureGuard<'a> {
    fn make(
        Driver {
            local,
            leaf,
            replica,
        }: &'a Driver,
        term: u64,
    ) -> Self {
        let group = replica.group();
        let shard = ShardId {
            role: leaf.key.role,
            leaf: leaf.key.leaf,
            slice: group.slice,
        };
        let lease = replica
            .consensus
            .get()
            .map(|consensus| (consensus.lease.clone(), term));
        let tenure = Tenure::new(shard, replica.machine.storage.clone(), lease);
        tracing::debug!(leaf = local.name_of(leaf.key), term, "a tenure begins");
        leaf.tenures
            .send_modify(|tenures| tenures.push(tenure.clone()));
        leaf.wake();
        local.progress.send_replace(());
        Self { leaf, tenure }
    }

    fn withdraw(&self) {
        self.leaf.tenures.send_if_modified(|tenures| {
            let before = tenures.len();
            tenures.retain(|tenure| *tenure != self.tenure);
            tenures.len() < before
        });
    }
}

impl Drop for TenureGuard<'_> {
    fn drop(&mut self) {
        self.tenure.end();
        self.tenure.fail(&StoreError::Ended);
        self.withdraw();
    }
}
