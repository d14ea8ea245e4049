//! Serves other hosts' queries: it runs their per-tuple queries here, or hands out tuples.
//!
//! An answer may be larger than a mail, so it is kept here and fetched a page at a time.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, select};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};
use worldtree_mesh::{ActorKey, Envelope, Mail};
use worldtree_topology::HostName;
use worldtree_xquery::serialize::node_to_xml;
use worldtree_xquery::tree::Origin;

use super::MAX_TIMEOUT;
use super::evaluate::{Evaluation, Piece, Task};
use crate::api::{Read, RegistryError};
use crate::local::{LocalRegistry, ServedTable};
use crate::stamps::Stamps;
use crate::table::{Seen, Selection};

/// A page is closed at this size.
const PAGE_BYTES: usize = 1 << 20;
const ENTRIES_PER_PAGE: usize = 20_000;
/// Each holds a result, or a share of the tuples that it lists.
const MAX_OPEN_RESULTS: usize = 4096;
/// A shard that has not finished by now says so, lest it be taken for unreachable.
pub(super) const PAGE_WITHIN: Duration = Duration::from_millis(500);

/// Asks a shard for its part of a read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Open {
    pub read: Read,
    pub slots: RangeInclusive<u8>,
    pub selection: Selection,
    /// The query to run. Without one, the tuples themselves are wanted.
    pub task: Option<Task>,
    /// Whether the read counts as touching the tuples.
    pub touches: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Opened {
    pub host: HostName,
    pub ticket: u64,
    /// Later slots of those asked for belong to another shard.
    pub last_slot: u8,
    /// The [`Read::fresh`] that it heeds.
    #[serde(default)]
    pub fresh: Option<Duration>,
    /// Absent if it is not ready yet.
    pub first: Option<Result<Page, RegistryError>>,
}

impl Mail for Open {
    const KIND: &'static str = "registry.open";
    const BULK: bool = true;
    type Reply = Opened;
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Page {
    pub pieces: Vec<Piece>,
    /// Each tuple's edition and stamps, which is all that a host needs that has seen it before.
    pub entries: Vec<(u64, Stamps)>,
    pub elements: Vec<String>,
    /// Whether further pieces or entries follow.
    pub more: bool,
}

impl Page {
    /// Stands for a page that is not ready yet.
    pub fn unready() -> Self {
        Self {
            more: true,
            ..Self::default()
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Want {
    /// The pieces or entries from this one on.
    From(usize),
    /// The elements at these places in the list, or as many of the first as fit.
    Elements(Vec<usize>),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct FetchPage {
    pub ticket: u64,
    pub want: Want,
}

impl Mail for FetchPage {
    const KIND: &'static str = "registry.draw";
    const BULK: bool = true;
    /// `None` if the result is gone.
    type Reply = Option<Result<Page, RegistryError>>;
}

/// Gives a result up, and cancels its query if that still runs.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Release {
    pub ticket: u64,
}

impl Mail for Release {
    const KIND: &'static str = "registry.release";
    type Reply = ();
}

#[derive(Default)]
struct ResultSet {
    pieces: Vec<Piece>,
    tuples: Vec<Seen>,
}

impl ResultSet {
    fn page(&self, from: usize) -> Page {
        let pieces = filling(self.pieces.iter().skip(from).cloned(), |(_, text)| {
            text.len() + 64
        });
        let entries: Vec<_> = self
            .tuples
            .iter()
            .skip(from)
            .take(ENTRIES_PER_PAGE)
            .map(|seen| (seen.edition, seen.stamps))
            .collect();
        let more = from + pieces.len() + entries.len() < self.pieces.len() + self.tuples.len();
        Page {
            pieces,
            entries,
            more,
            elements: Vec::new(),
        }
    }

    fn elements(&self, places: &[usize]) -> Page {
        let xml = |&place: &usize| {
            node_to_xml(
                self.tuples
                    .get(place)?
                    .element
                    .clone()
                    .into_node(Origin::default())
                    .cursor(),
            )
            .ok()
        };
        Page {
            elements: filling(places.iter().map_while(xml), String::len),
            ..Page::default()
        }
    }
}

/// The first items that fill a page.
fn filling<T>(mut items: impl Iterator<Item = T>, size: impl Fn(&T) -> usize) -> Vec<T> {
    let (mut page, mut bytes) = (Vec::new(), 0);
    while bytes < PAGE_BYTES
        && let Some(item) = items.next()
    {
        bytes += size(&item);
        page.push(item);
    }
    page
}

type Pending = Shared<BoxFuture<'static, Result<Arc<ResultSet>, RegistryError>>>;

struct OpenResult {
    results: Pending,
    deadline: Instant,
    /// Never sent on. Those who wait for the result hear when it is dropped.
    _keep: oneshot::Sender<()>,
    released: Shared<oneshot::Receiver<()>>,
}

#[derive(Default)]
pub(super) struct OpenResults(Mutex<HashMap<u64, OpenResult>>);

/// Takes [`FetchPage`] and [`Release`] for as long as the host runs.
pub(crate) fn start(local: &Arc<LocalRegistry>) {
    let (fetching, released) = (local.clone(), local.clone());
    let bindings = [
        local
            .mesh
            .serve::<FetchPage>(ActorKey::HOST, move |envelope| {
                fetching
                    .mesh
                    .spawn_send(fetch_page(fetching.clone(), envelope))
            }),
        local
            .mesh
            .serve::<Release>(ActorKey::HOST, move |envelope| {
                drop(take(&released, envelope.mail.ticket))
            }),
    ];
    local.mesh.spawn(async move {
        let _bindings = bindings;
        std::future::pending().await
    });
}

fn take(local: &LocalRegistry, ticket: u64) -> Option<OpenResult> {
    local.queries.open_results.0.lock().remove(&ticket)
}

/// Forgets a result however its task ends.
struct ResultGuard(Arc<LocalRegistry>, u64);

impl Drop for ResultGuard {
    fn drop(&mut self) {
        take(&self.0, self.1);
    }
}

pub(crate) fn open(
    local: &Arc<LocalRegistry>,
    served: &Arc<ServedTable>,
    Envelope { mail, reply, .. }: Envelope<Open>,
) {
    if !served.tenure.is_valid() {
        return reply.decline();
    }
    let last_slot = *mail
        .slots
        .end()
        .min(served.tenure.shard().slice.slots().end());
    let (ticket, deadline) = (
        ResultGuard(local.clone(), local.mesh.random()),
        Instant::now() + mail.read.timeout.min(MAX_TIMEOUT),
    );
    let (host, number) = (local.mesh.host().clone(), ticket.1);
    let fresh = mail.read.fresh;
    let opened = move |first| Opened {
        fresh,
        host,
        ticket: number,
        last_slot,
        first,
    };
    let mail = Open {
        slots: *mail.slots.start()..=last_slot,
        ..mail
    };
    let results = prepare(local.clone(), served.clone(), mail, deadline)
        .boxed()
        .shared();
    let (_keep, released) = oneshot::channel();
    let released = released.shared();
    {
        let mut open_results = local.queries.open_results.0.lock();
        if open_results.len() >= MAX_OPEN_RESULTS {
            drop(open_results);
            return reply.send(opened(Some(Err(RegistryError::Busy))));
        }
        open_results.insert(
            number,
            OpenResult {
                results: results.clone(),
                deadline,
                _keep,
                released: released.clone(),
            },
        );
    }
    local.mesh.spawn_send(async move {
        let _ticket = ticket;
        let first = timeout(PAGE_WITHIN, results.clone())
            .await
            .ok()
            .map(|results| Ok(results?.page(0)));
        let finished = first.as_ref().is_some_and(|first| {
            first
                .as_ref()
                .map_or(true, |page| !page.more && page.entries.is_empty())
        });
        reply.send(opened(first));
        if !finished {
            // The query goes on between fetches.
            let work = results.then(|_| std::future::pending::<()>());
            let _ = timeout_at(deadline, select(released, work)).await;
        }
    });
}

async fn prepare(
    local: Arc<LocalRegistry>,
    served: Arc<ServedTable>,
    mail: Open,
    deadline: Instant,
) -> Result<Arc<ResultSet>, RegistryError> {
    let Open {
        read,
        slots,
        selection,
        task,
        touches,
    } = mail;
    let interleaved = slots != (0..=u8::MAX);
    let (table, reader) = local
        .read_served(&served, &read, selection, slots, touches, deadline)
        .await?;
    let results = match task {
        None => {
            local
                .compute(deadline, move |_| {
                    Ok(ResultSet {
                        tuples: table.read(&reader).collect(),
                        ..ResultSet::default()
                    })
                })
                .await?
        }
        Some(task) => {
            let (query, own) = (local.compile(&task.request, deadline).await?, local.clone());
            let run = move |job: &_| {
                Evaluation::new(&own, &read, &query, &task, job)?
                    .part(table.read(&reader), interleaved)
            };
            ResultSet {
                pieces: local.compute(deadline, run).await?,
                ..ResultSet::default()
            }
        }
    };
    Ok(Arc::new(results))
}

async fn fetch_page(local: Arc<LocalRegistry>, Envelope { mail, reply, .. }: Envelope<FetchPage>) {
    let open_result = local
        .queries
        .open_results
        .0
        .lock()
        .get(&mail.ticket)
        .map(|open_result| {
            (
                open_result.results.clone(),
                open_result.deadline,
                open_result.released.clone(),
            )
        });
    let Some((results, deadline, released)) = open_result else {
        return reply.send(None);
    };
    let page = async {
        let Ok(results) = timeout(PAGE_WITHIN, results).await else {
            return Ok(Page::unready());
        };
        let results = results?;
        match mail.want {
            Want::From(from) => Ok(results.page(from)),
            Want::Elements(places) => {
                local
                    .compute(deadline, move |_| Ok(results.elements(&places)))
                    .await
            }
        }
    };
    reply.send(tokio::select! {
        biased;
        page = page => Some(page),
        _ = released => None,
    });
}
