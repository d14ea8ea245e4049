//! Fetches one shard's part of a read from the host that serves it.

use std::sync::Arc;
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;
use worldtree_mesh::ActorKey;
use worldtree_topology::{DomainId, HostName, Slot};
use worldtree_xquery::error::{Error, Result as XmlResult};

use super::Share;
use super::pool::OUT_OF_TIME;
use super::remote::{FetchPage, Open, Opened, PAGE_WITHIN, Page, Release, Want};
use crate::api::RegistryError;
use crate::content::parse_element;
use crate::key::Key;
use crate::local::LocalRegistry;
use crate::stamps::Stamps;
use crate::table::Seen;
use crate::tuple::element;

/// Long enough to wait out an election.
pub(super) const OPEN_WITHIN: Duration = Duration::from_secs(5);
/// Other hosts' tuples that are kept for the next query: some 400,000 small ones.
const MAX_CACHE_BYTES: usize = 512 << 20;
/// Nothing says that an edition was replaced or deleted, so one that no query has used for this long makes way.
const MAX_UNUSED: Duration = Duration::from_secs(300);
const ELEMENTS_PER_DRAW: usize = 4096;

/// Tuples of other hosts, by edition. Only a host's fresh list says which of them a query sees.
pub(super) struct Cache(Mutex<(LruCache<u64, Kept>, usize)>);

/// A tuple, and when it was last used.
type Kept = (Seen, Instant);

impl Default for Cache {
    fn default() -> Self {
        Self(Mutex::new((LruCache::new_unbounded(), 0)))
    }
}

impl Cache {
    fn get(&self, edition: u64, stamps: Stamps) -> Option<Seen> {
        let mut cache = self.0.lock();
        let (seen, used) = cache.0.get_mut(&edition)?;
        *used = Instant::now();
        if seen.stamps != stamps {
            (seen.element, seen.stamps) = (element::restamp(&seen.element, stamps), stamps);
        }
        Some(seen.clone())
    }

    fn add(&self, xml: &str, (edition, stamps): (u64, Stamps)) -> XmlResult<Seen> {
        let weight = |(seen, _): &Kept| seen.element.heap_size() + 256;
        let element = parse_element(xml)?;
        let key = Key::new(
            element::attribute(&element, "link"),
            element::attribute(&element, "ctx"),
        );
        let seen = Seen {
            key: key.map_err(|why| Error::new("FODC0002", why))?,
            element,
            stamps,
            edition,
        };
        let (tuples, bytes) = &mut *self.0.lock();
        let kept = (seen.clone(), Instant::now());
        *bytes += weight(&kept);
        *bytes = bytes.saturating_sub(tuples.insert(edition, kept).as_ref().map_or(0, weight));
        let is_unused = |(_, (_, used)): (&u64, &Kept)| used.elapsed() > MAX_UNUSED;
        while (*bytes > MAX_CACHE_BYTES || tuples.iter().next().is_some_and(is_unused))
            && let Some((_, oldest)) = tuples.remove_lru()
        {
            *bytes = bytes.saturating_sub(weight(&oldest));
        }
        Ok(seen)
    }
}

/// How long a shard may be silent. Giving up early leaves time to answer with the other leaves.
fn patience(left: Duration) -> Duration {
    (left * 3 / 4).max(PAGE_WITHIN * 3 / 2)
}

/// A result on another host, which is given up when this is dropped.
struct Claim<'a> {
    local: &'a Arc<LocalRegistry>,
    leaf: DomainId,
    host: HostName,
    ticket: u64,
    deadline: Instant,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.local
            .mesh
            .address(&self.host, ActorKey::HOST)
            .tell(Release {
                ticket: self.ticket,
            });
    }
}

impl Claim<'_> {
    fn lost(&self) -> RegistryError {
        match Instant::now() >= self.deadline {
            true => RegistryError::Spent(OUT_OF_TIME.into()),
            false => RegistryError::Unreachable(vec![self.leaf]),
        }
    }

    async fn fetch_page(&self, want: Want) -> Result<Page, RegistryError> {
        let address = self.local.mesh.address(&self.host, ActorKey::HOST);
        let left = self.deadline.saturating_duration_since(Instant::now());
        let reply = address.ask(
            FetchPage {
                ticket: self.ticket,
                want,
            },
            patience(left).min(left),
        );
        reply.await.ok().flatten().ok_or_else(|| self.lost())?
    }

    /// The listed tuples: from the cache, or else fetched.
    async fn tuples(&self, entries: Vec<(u64, Stamps)>) -> Result<Vec<Seen>, RegistryError> {
        if entries.is_empty() {
            return Ok(Vec::new());
        }
        let entries = Arc::new(entries);
        let (local, listed) = (self.local.clone(), entries.clone());
        let known = move |_: &_| {
            Ok(listed
                .iter()
                .map(|&(edition, stamps)| local.queries.cache.get(edition, stamps))
                .collect())
        };
        let mut tuples: Vec<Option<Seen>> = self.local.compute(self.deadline, known).await?;
        let missing: Vec<usize> = (0..tuples.len())
            .filter(|&place| tuples[place].is_none())
            .collect();
        let mut missing = &missing[..];
        while !missing.is_empty() {
            let places = missing[..missing.len().min(ELEMENTS_PER_DRAW)].to_vec();
            let (page, local, listed) = (
                self.fetch_page(Want::Elements(places.clone())).await?,
                self.local.clone(),
                entries.clone(),
            );
            let parse = move |_: &_| {
                page.elements
                    .iter()
                    .zip(places)
                    .map(|(xml, place)| local.queries.cache.add(xml, listed[place]))
                    .collect()
            };
            let fetched: Vec<Seen> = self.local.compute(self.deadline, parse).await?;
            if fetched.is_empty() {
                return Err(self.lost());
            }
            self.local.counters.gathered.add(fetched.len());
            let done;
            (done, missing) = missing.split_at(fetched.len());
            done.iter()
                .zip(fetched)
                .for_each(|(&place, seen)| tuples[place] = Some(seen));
        }
        Ok(tuples.into_iter().flatten().collect())
    }
}

impl LocalRegistry {
    /// The part of the shard that holds the first of the mail's slots, and the last slot it covers.
    pub(super) async fn gather(
        self: &Arc<Self>,
        leaf: DomainId,
        mut mail: Open,
        deadline: Instant,
    ) -> Result<(Share, u8), RegistryError> {
        let (left, first_slot, runs_there) = (
            deadline.saturating_duration_since(Instant::now()),
            *mail.slots.start(),
            mail.task.is_some(),
        );
        mail.read.timeout = left;
        let asked = mail.read.fresh;
        let within = patience(left).min(OPEN_WITHIN);
        let opened = self.ask(leaf, Slot(first_slot), mail, within).await;
        let Opened {
            host,
            ticket,
            last_slot,
            fresh,
            first,
        } = opened.map_err(|_| RegistryError::Unreachable(vec![leaf]))?;
        let claim = Claim {
            local: self,
            leaf,
            host,
            ticket,
            deadline,
        };
        if fresh != asked {
            let why = format!("the host {} runs a version without `fresh`", claim.host);
            return Err(RegistryError::Invalid(why));
        }
        let mut all = first.unwrap_or_else(|| Ok(Page::unready()))?;
        while all.more {
            let page = claim
                .fetch_page(Want::From(all.pieces.len() + all.entries.len()))
                .await?;
            all.pieces.extend(page.pieces);
            all.entries.extend(page.entries);
            all.more = page.more;
        }
        let share = if runs_there {
            Share::Pieces(all.pieces)
        } else {
            Share::Tuples(claim.tuples(all.entries).await?)
        };
        Ok((share, last_slot.max(first_slot)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn editions_that_no_query_uses_do_not_pile_up() {
        let (cache, stamps) = (Cache::default(), Stamps::default());
        for edition in 0..10 {
            cache
                .add(r#"<tuple link="a:b"/>"#, (edition, stamps))
                .unwrap();
            assert!(cache.get(0, stamps).is_some());
            tokio::time::advance(MAX_UNUSED * 2 / 3).await;
        }
        let kept = (0..10).filter(|&edition| cache.get(edition, stamps).is_some());
        assert_eq!(kept.collect::<Vec<_>>(), [0, 8, 9]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_tuple_makes_way_past_512_mib_or_5_minutes() {
        for (bytes, seconds, is_kept) in [
            (512 << 20, 300, true),
            ((512 << 20) + 1, 300, false),
            (512 << 20, 301, false),
        ] {
            let (cache, stamps) = (Cache::default(), Stamps::default());
            let add = |edition| cache.add(r#"<tuple link="a:b"/>"#, (edition, stamps));
            add(0).unwrap();
            // As if others were kept too, so that one more like it makes `bytes`.
            let weight = cache.0.lock().1;
            cache.0.lock().1 = bytes - weight;
            tokio::time::advance(Duration::from_secs(seconds)).await;
            add(1).unwrap();
            let kept = [0, 1].map(|edition| cache.get(edition, stamps).is_some());
            assert_eq!(kept, [is_kept, true], "{bytes} bytes, {seconds} s");
        }
    }
}
