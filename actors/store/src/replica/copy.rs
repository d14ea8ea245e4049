//! How a new group copies the rows of the groups it replaces, while those keep serving.
//!
//! The new leader pulls, and commits what it gets under its own term, so a late message can
//! overwrite nothing. Each pull brings a page of rows and the rows that changed since the last one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use worldtree_mesh::{Backoff, Mail};
use worldtree_topology::HostName;

use super::Replica;
use super::change_log::ChangeLog;
use super::group_state::{Command, Phase};
use crate::StoreError;
use crate::disk::{ReadView, Table};
use crate::host::LocalStore;
use crate::host::leaf::Leaf;
use crate::host::rpc::Rpc;
use crate::host::survey::GroupHealth;
use crate::layout::{Group, GroupId, Layout, LeafKey};
use crate::rows::{Change, PAGE_BYTES, Span, weight};

/// The waits for a page. They grow for slow links and huge rows.
const PULL_TIMEOUTS: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(32));

/// The pause between pulls once the copy has caught up, or while the source has no leader.
const IDLE: Duration = Duration::from_millis(100);

/// The pause while waiting for the seal. It adds to the time that nobody serves.
const EAGER: Duration = Duration::from_millis(5);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pull {
    key: LeafKey,
    group: GroupId,
    span: Span,
    cursor: Option<Cursor>,
    /// The group will never have a leader again, so this copy is the best there is.
    salvage: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Cursor {
    #[serde(rename = "journal")]
    change_log: u64,
    position: u64,
    unread: Option<Span>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Pulled {
    changes: Vec<Change>,
    cursor: Cursor,
    /// With these changes the puller has all that the source had when it was asked.
    complete: bool,
    sealed: bool,
}

impl Mail for Pull {
    const KIND: &'static str = "store.pull";
    const BULK: bool = true;
    type Reply = Pulled;
}

impl Rpc for Pull {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Pulled> {
        let replica = local.replica(self.key, self.group)?;
        let machine = &replica.machine;
        // Read in this order, the seal implies a full change log, and the change log a read view with its rows.
        let sealed = machine.phase() == Phase::Sealed;
        if !(sealed || self.salvage || replica.term().is_some()) {
            return None;
        }
        let (cursor, keys, end) = {
            let mut change_log = machine.change_log.lock();
            let change_log = change_log.get_or_insert_with(|| ChangeLog::new(local.mesh.random()));
            let known = self
                .cursor
                .filter(|cursor| cursor.change_log == change_log.id);
            let resumed =
                known.and_then(|cursor| Some((change_log.since(cursor.position)?, cursor)));
            let (keys, cursor) = resumed.unwrap_or_else(|| {
                let unread = Some(self.span.clone());
                (
                    Vec::new(),
                    Cursor {
                        change_log: change_log.id,
                        position: change_log.end(),
                        unread,
                    },
                )
            });
            (cursor, keys, change_log.end())
        };
        let (read_view, table) = (machine.storage.read_view().ok()?, machine.table());
        let (changes, cursor) = read_view
            .read(move |read_view| gather(read_view, table, &self.span, keys, cursor))
            .await
            .ok()?;
        Some(Pulled {
            complete: cursor.unread.is_none() && cursor.position == end,
            changes,
            cursor,
            sealed,
        })
    }
}

fn gather(
    read_view: &ReadView,
    table: Table,
    span: &Span,
    keys: Vec<Bytes>,
    mut cursor: Cursor,
) -> Result<(Vec<Change>, Cursor), StoreError> {
    let (mut changes, mut bytes) = (Vec::new(), 0);
    for key in keys {
        // More room than for the page, so that the change log is read faster than it grows.
        if bytes > 4 * PAGE_BYTES {
            break;
        }
        cursor.position += 1;
        if span.contains(&key) {
            let value = read_view.get(table, &key)?;
            bytes += weight(&key, value.as_deref().unwrap_or_default());
            changes.push(match value {
                Some(value) => Change::Put(key, value),
                None => Change::Delete(key),
            });
        }
    }
    if let Some(unread) = cursor.unread.take() {
        let page = read_view.page(table, &unread, PAGE_BYTES)?;
        let (read, rest) = unread.split(page.next);
        // Replacing the range also clears what an earlier, broken-off copy left there.
        changes.extend(Change::replacing(read, page.rows));
        cursor.unread = rest;
    }
    Ok((changes, cursor))
}

/// Returns once the group may serve: its layout is decided, and it has the final rows of every source.
pub(super) async fn fill(local: &Arc<LocalStore>, leaf: &Leaf, replica: &Replica, term: u64) {
    let sources = &replica.spec.sources;
    let filling = Filling {
        local,
        leaf,
        replica,
        term,
        behind: sources.len().into(),
    };
    join_all(sources.iter().map(|source| filling.drain(source))).await;
    leaf.until(|layout| filling.is_in(layout)).await;
}

struct Filling<'a> {
    local: &'a Arc<LocalStore>,
    leaf: &'a Leaf,
    replica: &'a Replica,
    term: u64,
    /// How many sources have not been caught up with yet.
    behind: AtomicUsize,
}

/// How far the copy from one source has come.
struct SourceCopy {
    cursor: Option<Cursor>,
    /// The member that answered last.
    seat: usize,
    /// How many pulls have timed out since one brought a small page.
    timeouts: u32,
    /// The cursor is from a salvage.
    salvaged: bool,
}

enum PullOutcome {
    Behind,
    CaughtUp,
    Final,
    /// The source has lost its disks. What could be saved is here.
    Ruined,
    Stuck,
}

impl Filling<'_> {
    fn is_in(&self, layout: &Layout) -> bool {
        layout
            .all_groups()
            .any(|group| group.id == self.replica.group().id)
    }

    async fn drain(&self, source: &Group) {
        let mut copy = SourceCopy {
            cursor: None,
            seat: 0,
            timeouts: 0,
            salvaged: false,
        };
        let mut counted = false;
        loop {
            let decided = self.leaf.layout().is_some_and(|layout| self.is_in(&layout));
            let progress = self.advance(source, &mut copy).await;
            if !counted && !matches!(progress, PullOutcome::Behind | PullOutcome::Stuck) {
                counted = true;
                if self.behind.fetch_sub(1, Ordering::Relaxed) == 1 {
                    self.replica.caught_up.store(true, Ordering::Relaxed);
                    self.leaf.wake();
                }
            }
            match progress {
                PullOutcome::Behind => {}
                PullOutcome::Final => return,
                PullOutcome::Ruined if decided => {
                    let (leaf, partition) = (self.local.name_of(self.leaf.key), source.slice);
                    tracing::warn!(leaf, %partition, "most copies are gone for good; going on with what is left");
                    return;
                }
                PullOutcome::CaughtUp if decided => sleep(EAGER).await,
                _ if decided => sleep(IDLE).await,
                _ => drop(timeout(IDLE, self.leaf.until(|layout| self.is_in(layout))).await),
            }
        }
    }

    async fn advance(&self, source: &Group, copy: &mut SourceCopy) -> PullOutcome {
        for _ in &source.members {
            if let Some(progress) = self
                .pull(source, &source.members[copy.seat].host, copy, false)
                .await
            {
                return progress;
            }
            copy.seat = (copy.seat + 1) % source.members.len();
        }
        let reports = self
            .local
            .survey(self.leaf, source.hosts().cloned().collect(), None)
            .await;
        match self.local.condition(self.leaf.key, source, &reports) {
            GroupHealth::Viable => PullOutcome::Stuck,
            GroupHealth::Lost => PullOutcome::Ruined,
            GroupHealth::Salvageable(host) => {
                (self.salvage(source, &host, copy).await).unwrap_or(PullOutcome::Stuck)
            }
        }
    }

    /// Copies all that `host` holds of a group without a majority: its rows, and then its log.
    async fn salvage(
        &self,
        source: &Group,
        host: &HostName,
        copy: &mut SourceCopy,
    ) -> Option<PullOutcome> {
        // Read first, so that an entry which is applied meanwhile comes twice, and not never.
        let (tail, _) = self.local.tail(host, self.leaf.key, source.id).await?;
        loop {
            match self.pull(source, host, copy, true).await? {
                PullOutcome::Behind => {}
                PullOutcome::CaughtUp => break,
                other => return Some(other),
            }
        }
        let span = self.span_from(source);
        for piece in tail {
            let changes = piece.into_iter().filter_map(|change| change.within(&span));
            let fill = Command::Fill(changes.collect());
            self.replica.commit(self.term, fill).await.ok()?;
        }
        Some(PullOutcome::Ruined)
    }

    fn span_from(&self, source: &Group) -> Span {
        Span::of(source.slice).intersect(&Span::of(self.replica.group().slice))
    }

    /// `None` if `host` had nothing to say.
    async fn pull(
        &self,
        source: &Group,
        host: &HostName,
        copy: &mut SourceCopy,
        salvage: bool,
    ) -> Option<PullOutcome> {
        let pull = Pull {
            key: self.leaf.key,
            group: source.id,
            span: self.span_from(source),
            // A group that comes back may drop entries that were salvaged, so all is copied anew.
            cursor: copy.cursor.clone().filter(|_| salvage || !copy.salvaged),
            salvage,
        };
        let timeout = PULL_TIMEOUTS.pause_after(copy.timeouts + 1);
        let pulled = match self.local.ask(host, pull, timeout).await {
            Ok(pulled) => pulled,
            Err(undelivered) => {
                copy.timeouts += u32::from(undelivered.maybe_handled());
                return None;
            }
        };
        let bytes: usize = pulled.changes.iter().map(Change::weight).sum();
        if bytes < PAGE_BYTES / 2 {
            copy.timeouts = 0;
        }
        if !pulled.changes.is_empty()
            && self
                .replica
                .commit(self.term, Command::Fill(pulled.changes))
                .await
                .is_err()
        {
            return Some(PullOutcome::Stuck);
        }
        self.replica
            .copied_bytes
            .fetch_add(bytes as u64, Ordering::Relaxed);
        (copy.cursor, copy.salvaged) = (Some(pulled.cursor), salvage);
        Some(match (pulled.complete, pulled.sealed) {
            (false, _) => PullOutcome::Behind,
            (true, false) => PullOutcome::CaughtUp,
            (true, true) => PullOutcome::Final,
        })
    }
}
