//! Answers a read of a subtree as if its leaves were one tuple set, nearest first.
//!
//! This host's shards give snapshots. Other hosts run a per-tuple query themselves and send the
//! results; for any other query they list their tuples, and those not seen before are fetched.

mod evaluate;
mod fresh;
mod functions;
mod gather;
#[cfg(test)]
pub(crate) mod limits;
mod pool;
mod refresh;
pub(crate) mod remote;
mod turns;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use evaluate::{Evaluation, Piece, Task};
use futures::future::ready;
use futures::{Stream, StreamExt, stream};
use hashlink::LruCache;
use parking_lot::Mutex;
pub(crate) use pool::cores;
use remote::Open;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};
use worldtree_mesh::View;
use worldtree_topology::{Domain, DomainId, Slice};
use worldtree_xquery::error::Result as XmlResult;
use worldtree_xquery::host::{Combine, Query};
use worldtree_xquery::serialize::node_to_xml;
use worldtree_xquery::tree::{Origin, Tree, Trees};

use crate::access::Rights;
use crate::api::{Answer, Listing, Outdated, Read, RegistryError, Request};
use crate::local::{LocalRegistry, ServedTable};
use crate::stamps::Now;
use crate::table::{Order, Reader, Seen, Selection, Table};
use crate::tuple::element;

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// A query keeps one of few threads for this long.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(300);
/// Compiling has no budget of its own, so the text is bounded.
pub const MAX_QUERY_BYTES: usize = 1 << 20;
const COMPILED_QUERIES: usize = 256;
/// The shards that one read asks at a time.
const CONCURRENT_SHARDS: usize = 64;
/// A listing is written in pieces of about this size.
const LISTING_PIECE_BYTES: usize = 256 << 10;

/// A query's text and the names of its variables.
type Source = (Arc<str>, Vec<String>);

/// What the queries of one host share.
pub(crate) struct Queries {
    turns: turns::Turns,
    pool: pool::Pool,
    compiled: Mutex<LruCache<Source, Query>>,
    cache: gather::Cache,
    open_results: remote::OpenResults,
    wishes: Arc<Semaphore>,
}

impl Default for Queries {
    fn default() -> Self {
        let (turns, pool, cache, open_results) = Default::default();
        Self {
            turns,
            pool,
            compiled: Mutex::new(LruCache::new(COMPILED_QUERIES)),
            cache,
            open_results,
            wishes: Arc::new(Semaphore::new(refresh::MAX_WISHES)),
        }
    }
}

/// One shard's part of a read.
enum Share {
    Here(Table, Arc<Reader>),
    Tuples(Vec<Seen>),
    Pieces(Vec<Piece>),
}

/// The shares of each leaf that answered, nearest first, and the leaves that did not.
struct Shares(Vec<Vec<Share>>, Vec<DomainId>);

/// Those inside `from`, then by distance, then as in the file.
fn nearest_first<'a>(view: &'a View, read: &Read) -> Vec<&'a Domain> {
    let mut leaves: Vec<&Domain> = view.topology.leaves_under(read.scope).collect();
    leaves.sort_by_cached_key(|leaf| {
        (
            !view.topology.contains(read.from, leaf.id),
            view.distances.between(read.from, leaf.id),
        )
    });
    leaves
}

/// A leaf's tuples.
fn merged(shares: Vec<Share>, order: Order) -> Arc<dyn Trees> {
    if let [Share::Here(table, reader)] = &shares[..] {
        return table.elements(reader, order);
    }
    let mut tuples = Vec::new();
    for share in shares {
        match share {
            Share::Here(table, reader) => tuples.extend(table.read(&reader)),
            Share::Tuples(listed) => tuples.extend(listed),
            Share::Pieces(_) => {}
        }
    }
    // The stable sort finds the sorted runs, and only merges them.
    tuples.sort_by(|a, b| a.key.cmp(&b.key));
    Arc::new(Vec::from_iter(tuples.into_iter().map(|seen| seen.element)))
}

/// A leaf's part of the result, in the order of the tuples that it came from.
fn pieces(shares: Vec<Share>, evaluation: &Evaluation<'_>) -> XmlResult<Vec<Piece>> {
    let (mut pieces, interleaved) = (Vec::new(), shares.len() > 1);
    for share in shares {
        pieces.extend(match share {
            Share::Here(table, reader) => evaluation.part(table.read(&reader), interleaved)?,
            Share::Tuples(tuples) => evaluation.part(tuples.into_iter(), interleaved)?,
            Share::Pieces(pieces) => pieces,
        });
    }
    pieces.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(pieces)
}

impl LocalRegistry {
    pub async fn query(
        self: &Arc<Self>,
        read: Read,
        request: Request,
    ) -> Result<Answer, RegistryError> {
        self.counters.queries.add(1);
        let time = read.timeout.min(MAX_TIMEOUT);
        let deadline = Instant::now() + time;
        let values = request.variables.iter().map(|(_, value)| value.len());
        let bytes = request.text.len() + values.sum::<usize>();
        let _turn = self.queries.turns.take(bytes, time).await?;
        let query = self.compile(&request, deadline).await?;
        let (selection, combine) = (
            evaluate::selection(&query, &request),
            evaluate::combination(&query, request.form),
        );
        let task = Task {
            request,
            now: Now::of(self.mesh.clock()).wall,
        };
        let mail = Open {
            read: read.clone(),
            slots: 0..=u8::MAX,
            selection,
            task: combine.map(|_| task.clone()),
            touches: true,
        };
        let (Shares(leaves, unreachable), local) =
            (self.shares(&mail, deadline).await?, self.clone());
        let run = move |job: &_| {
            let evaluation = Evaluation::new(&local, &read, &query, &task, job)?;
            match combine.filter(|_| {
                leaves
                    .iter()
                    .flatten()
                    .any(|share| matches!(share, Share::Pieces(_)))
            }) {
                Some(combine) => {
                    let parts = leaves
                        .into_iter()
                        .map(|shares| pieces(shares, &evaluation))
                        .collect::<XmlResult<Vec<_>>>()?;
                    evaluation.combine(combine, parts.into_iter().flatten().collect())
                }
                None => {
                    let order = match combine {
                        Some(Combine::Sum) => Order::Any,
                        _ => Order::Key,
                    };
                    let chunks = leaves.into_iter().map(|shares| merged(shares, order));
                    evaluation.whole(chunks.collect())
                }
            }
        };
        Ok(Answer {
            body: self.compute(deadline, run).await?,
            unreachable,
        })
    }

    pub async fn list(
        self: &Arc<Self>,
        read: Read,
        with_content: bool,
    ) -> Result<Listing, RegistryError> {
        self.counters.queries.add(1);
        let deadline = Instant::now() + read.timeout.min(MAX_TIMEOUT);
        let mail = Open {
            read,
            slots: 0..=u8::MAX,
            selection: Selection::all(),
            task: None,
            touches: with_content,
        };
        let Shares(leaves, unreachable) = self.shares(&mail, deadline).await?;
        let all = move |_: &_| {
            let mut all = Vec::<Tree>::new();
            for trees in leaves.into_iter().map(|shares| merged(shares, Order::Key)) {
                all.extend((0..trees.count()).filter_map(|place| trees.at(place).cloned()));
            }
            Ok(all)
        };
        Ok(Listing {
            tuples: self.compute(deadline, all).await?.into_iter(),
            with_content,
            unreachable,
        })
    }

    async fn shares(
        self: &Arc<Self>,
        mail: &Open,
        deadline: Instant,
    ) -> Result<Shares, RegistryError> {
        let view = self.mesh.view();
        if view.topology.domain(mail.read.scope).is_none() {
            return Err(RegistryError::Invalid(
                "the domain of `scope` is no longer in the topology".into(),
            ));
        }
        // A query that reads no tuple needs no leaf.
        let leaves = if mail.selection.0.is_empty() {
            Vec::new()
        } else {
            nearest_first(&view, &mail.read)
        };
        let shards: Vec<(usize, DomainId, Slice)> = leaves
            .iter()
            .enumerate()
            .flat_map(|(rank, leaf)| leaf.slices().map(move |slice| (rank, leaf.id, slice)))
            .collect();
        let mut answers = stream::iter(shards)
            .map(|(rank, leaf, slice)| async move {
                (rank, self.shares_of(leaf, slice, mail, deadline).await)
            })
            .buffer_unordered(CONCURRENT_SHARDS);
        let mut by_rank: Vec<Option<Vec<Share>>> =
            leaves.iter().map(|_| Some(Vec::new())).collect();
        let mut outdated = Outdated::default();
        while let Some((rank, answer)) = answers.next().await {
            match (answer, &mut by_rank[rank]) {
                (Ok(shares), Some(all)) => all.extend(shares),
                // A leaf is left out whole, or the list of what is missing would be untrue.
                (Ok(_) | Err(RegistryError::Unreachable(_)), all) => *all = None,
                (Err(RegistryError::NotFresh(more)), _) => outdated.add(more),
                (Err(error), _) => return Err(error),
            }
        }
        if outdated.count > 0 {
            return Err(RegistryError::NotFresh(outdated));
        }
        let unreachable: Vec<DomainId> = leaves
            .iter()
            .zip(&by_rank)
            .filter(|(_, shares)| shares.is_none())
            .map(|(leaf, _)| leaf.id)
            .collect();
        if !unreachable.is_empty() && !mail.read.partial {
            return Err(RegistryError::Unreachable(unreachable));
        }
        Ok(Shares(by_rank.into_iter().flatten().collect(), unreachable))
    }

    /// Usually one share. During a handover the slice may still be served in smaller ones.
    async fn shares_of(
        self: &Arc<Self>,
        leaf: DomainId,
        slice: Slice,
        mail: &Open,
        deadline: Instant,
    ) -> Result<Vec<Share>, RegistryError> {
        if let Some(served) = self
            .served_tables
            .find(leaf, |tenure| tenure.shard().slice == slice)
        {
            match self
                .read_served(
                    &served,
                    &mail.read,
                    mail.selection.clone(),
                    0..=u8::MAX,
                    mail.touches,
                    deadline,
                )
                .await
            {
                Err(RegistryError::Unreachable(_)) => {}
                read => return read.map(|(table, reader)| vec![Share::Here(table, reader)]),
            }
        }
        let (mut shares, mut next, last) = (
            Vec::new(),
            Some(*slice.slots().start()),
            *slice.slots().end(),
        );
        let mut second_chance = true;
        while let Some(first) = next {
            let began = Instant::now();
            match self
                .gather(
                    leaf,
                    Open {
                        slots: first..=last,
                        ..mail.clone()
                    },
                    deadline,
                )
                .await
            {
                Ok((share, covered)) => {
                    shares.push(share);
                    next = covered.checked_add(1).filter(|&slot| slot <= last);
                }
                // The shard may have changed hands just as it was asked.
                Err(RegistryError::Unreachable(_))
                    if std::mem::take(&mut second_chance)
                        && began.elapsed() < remote::PAGE_WITHIN =>
                {
                    sleep(Duration::from_millis(20)).await;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(shares)
    }

    async fn read_served(
        self: &Arc<Self>,
        served: &ServedTable,
        read: &Read,
        selection: Selection,
        slots: RangeInclusive<u8>,
        touches: bool,
        deadline: Instant,
    ) -> Result<(Table, Arc<Reader>), RegistryError> {
        let rights = Rights::of(&read.caller, &self.mesh.view().topology);
        let reader = Arc::new(Reader {
            rights,
            selection,
            slots,
            now: self.mesh.clock().now(),
        });
        let table = match (touches, read.fresh) {
            (true, Some(age)) => (self.fresh_table(served, read, &reader, age, deadline)).await?,
            (true, None) => self.touch(served, read, &reader, deadline).await?,
            (false, _) => served.snapshot_or_unreachable()?,
        };
        Ok((table, reader))
    }
}

pub(crate) fn write_listing(
    local: Arc<LocalRegistry>,
    listing: Listing,
) -> impl Stream<Item = Result<String, RegistryError>> + Send {
    let piece = |mut listing: Listing| {
        let mut text = String::new();
        while text.len() < LISTING_PIECE_BYTES
            && let Some(tree) = listing.tuples.next()
        {
            let tree = if listing.with_content {
                tree
            } else {
                element::without_content(&tree)
            };
            text.push_str(&node_to_xml(tree.into_node(Origin::default()).cursor())?);
            text.push('\n');
        }
        Ok((!text.is_empty()).then_some((text, listing)))
    };
    let tuples = stream::try_unfold(listing, move |listing| {
        let local = local.clone();
        async move {
            local
                .compute(Instant::now() + DEFAULT_TIMEOUT, move |_| piece(listing))
                .await
        }
    });
    let tag = |text: &str| stream::once(ready(Ok(text.to_owned())));
    tag("<tupleset>\n")
        .chain(tuples)
        .chain(tag("</tupleset>\n"))
}
