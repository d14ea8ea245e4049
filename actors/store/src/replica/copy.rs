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
use worldtree_mesh::Mail;
use worldtree_topology::HostName;

use super::Replica;
use super::journal::Journal;
use super::ledger::{Command, Phase};
use crate::StoreError;
use crate::disk::{Frame, Table};
use crate::host::Node;
use crate::host::desk::Request;
use crate::host::leaf::Leaf;
use crate::host::survey::Condition;
use crate::layout::{Group, GroupId, Layout, LeafKey};
use crate::rows::{Change, PAGE_BYTES, Span, weight};

/// The first wait for a page. It doubles up to the second, for slow links and huge rows.
const PULL_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_PULL_TIMEOUT: Duration = Duration::from_secs(32);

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
    journal: u64,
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

impl Request for Pull {
    async fn answer(self, node: Arc<Node>) -> Option<Pulled> {
        let replica = node.replica(self.key, self.group)?;
        let machine = &replica.machine;
        // Read in this order, the seal implies a full journal, and the journal a frame with its rows.
        let sealed = machine.phase() == Phase::Sealed;
        if !(sealed || self.salvage || replica.term().is_some()) {
            return None;
        }
        let (cursor, keys, end) = {
            let mut journal = machine.journal.lock();
            let journal = journal.get_or_insert_with(|| Journal::new(node.mesh.random()));
            let known = self.cursor.filter(|cursor| cursor.journal == journal.id);
            let resumed = known.and_then(|cursor| Some((journal.since(cursor.position)?, cursor)));
            let (keys, cursor) = resumed.unwrap_or_else(|| {
                let unread = Some(self.span.clone());
                (
                    Vec::new(),
                    Cursor {
                        journal: journal.id,
                        position: journal.end(),
                        unread,
                    },
                )
            });
            (cursor, keys, journal.end())
        };
        let (frame, table) = (machine.shelf.frame().ok()?, machine.table());
        let (changes, cursor) = frame
            .read(move |frame| gather(frame, table, &self.span, keys, cursor))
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
    frame: &Frame,
    table: Table,
    span: &Span,
    keys: Vec<Bytes>,
    mut cursor: Cursor,
) -> Result<(Vec<Change>, Cursor), StoreError> {
    let (mut changes, mut bytes) = (Vec::new(), 0);
    for key in keys {
        // More room than for the page, so that the journal is read faster than it grows.
        if bytes > 4 * PAGE_BYTES {
            break;
        }
        cursor.position += 1;
        if span.contains(&key) {
            let value = frame.get(table, &key)?;
            bytes += weight(&key, value.as_deref().unwrap_or_default());
            changes.push(match value {
                Some(value) => Change::Put(key, value),
                None => Change::Delete(key),
            });
        }
    }
    if let Some(unread) = cursor.unread.take() {
        let page = frame.page(table, &unread, PAGE_BYTES)?;
        let (read, rest) = unread.split(page.next);
        // Replacing the range also clears what an earlier, broken-off copy left there.
        changes.extend(Change::replacing(read, page.rows));
        cursor.unread = rest;
    }
    Ok((changes, cursor))
}

/// Returns once the group may serve: its layout is decided, and it has the final rows of every source.
pub(super) async fn fill(node: &Arc<Node>, leaf: &Leaf, replica: &Replica, term: u64) {
    let sources = &replica.charter.sources;
    let filling = Filling {
        node,
        leaf,
        replica,
        term,
        behind: sources.len().into(),
    };
    join_all(sources.iter().map(|source| filling.drain(source))).await;
    leaf.until(|layout| filling.is_in(layout)).await;
}

struct Filling<'a> {
    node: &'a Arc<Node>,
    leaf: &'a Leaf,
    replica: &'a Replica,
    term: u64,
    /// How many sources have not been caught up with yet.
    behind: AtomicUsize,
}

/// How far the copy from one source has come.
struct Tap {
    cursor: Option<Cursor>,
    /// The member that answered last.
    seat: usize,
    timeout: Duration,
    /// The cursor is from a salvage.
    salvaged: bool,
}

enum Progress {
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
        let mut tap = Tap {
            cursor: None,
            seat: 0,
            timeout: PULL_TIMEOUT,
            salvaged: false,
        };
        let mut counted = false;
        loop {
            let decided = self.leaf.layout().is_some_and(|layout| self.is_in(&layout));
            let progress = self.advance(source, &mut tap).await;
            if !counted && !matches!(progress, Progress::Behind | Progress::Stuck) {
                counted = true;
                if self.behind.fetch_sub(1, Ordering::Relaxed) == 1 {
                    self.replica.caught_up.store(true, Ordering::Relaxed);
                    self.leaf.wake();
                }
            }
            match progress {
                Progress::Behind => {}
                Progress::Final => return,
                Progress::Ruined if decided => {
                    let (leaf, partition) = (self.node.name_of(self.leaf.key), source.slice);
                    tracing::warn!(leaf, %partition, "most copies are gone for good; going on with what is left");
                    return;
                }
                Progress::CaughtUp if decided => sleep(EAGER).await,
                _ if decided => sleep(IDLE).await,
                _ => drop(timeout(IDLE, self.leaf.until(|layout| self.is_in(layout))).await),
            }
        }
    }

    async fn advance(&self, source: &Group, tap: &mut Tap) -> Progress {
        for _ in &source.members {
            if let Some(progress) = self
                .pull(source, &source.members[tap.seat].host, tap, false)
                .await
            {
                return progress;
            }
            tap.seat = (tap.seat + 1) % source.members.len();
        }
        let reports = self
            .node
            .survey(self.leaf, source.hosts().cloned().collect(), None)
            .await;
        match self.node.condition(self.leaf.key, source, &reports) {
            Condition::Viable => Progress::Stuck,
            Condition::Lost => Progress::Ruined,
            Condition::Salvageable(host) => {
                (self.salvage(source, &host, tap).await).unwrap_or(Progress::Stuck)
            }
        }
    }

    /// Copies all that `host` holds of a group without a majority: its rows, and then its log.
    async fn salvage(&self, source: &Group, host: &HostName, tap: &mut Tap) -> Option<Progress> {
        // Read first, so that an entry which is applied meanwhile comes twice, and not never.
        let (tail, _) = self.node.tail(host, self.leaf.key, source.id).await?;
        loop {
            match self.pull(source, host, tap, true).await? {
                Progress::Behind => {}
                Progress::CaughtUp => break,
                other => return Some(other),
            }
        }
        let span = self.span_from(source);
        for piece in tail {
            let changes = piece.into_iter().filter_map(|change| change.within(&span));
            let fill = Command::Fill(changes.collect());
            self.replica.commit(self.term, fill).await.ok()?;
        }
        Some(Progress::Ruined)
    }

    fn span_from(&self, source: &Group) -> Span {
        Span::of(source.slice).intersect(&Span::of(self.replica.group().slice))
    }

    /// `None` if `host` had nothing to say.
    async fn pull(
        &self,
        source: &Group,
        host: &HostName,
        tap: &mut Tap,
        salvage: bool,
    ) -> Option<Progress> {
        let pull = Pull {
            key: self.leaf.key,
            group: source.id,
            span: self.span_from(source),
            // A group that comes back may drop entries that were salvaged, so all is copied anew.
            cursor: tap.cursor.clone().filter(|_| salvage || !tap.salvaged),
            salvage,
        };
        let pulled = match self.node.ask(host, pull, tap.timeout).await {
            Ok(pulled) => pulled,
            Err(undelivered) => {
                if undelivered.maybe_handled() {
                    tap.timeout = (tap.timeout * 2).min(MAX_PULL_TIMEOUT);
                }
                return None;
            }
        };
        let bytes: usize = pulled.changes.iter().map(Change::weight).sum();
        if bytes < PAGE_BYTES / 2 {
            tap.timeout = PULL_TIMEOUT;
        }
        if !pulled.changes.is_empty()
            && self
                .replica
                .commit(self.term, Command::Fill(pulled.changes))
                .await
                .is_err()
        {
            return Some(Progress::Stuck);
        }
        self.replica
            .copied_bytes
            .fetch_add(bytes as u64, Ordering::Relaxed);
        (tap.cursor, tap.salvaged) = (Some(pulled.cursor), salvage);
        Some(match (pulled.complete, pulled.sealed) {
            (false, _) => Progress::Behind,
            (true, false) => Progress::CaughtUp,
            (true, true) => Progress::Final,
        })
    }
}
