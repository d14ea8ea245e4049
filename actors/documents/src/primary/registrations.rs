//! What a primary knows about each document: its policy, its trace and who has it. Pure.
//!
//! This is the state of the primary's policy objects. It lives apart from the replicas so that unloading one loses
//! no registration.

use std::sync::Arc;

use hashlink::LinkedHashMap;
use smallvec::SmallVec;
use worldtree_mesh::WallTime;
use worldtree_policies::{Chooser, Crowding, History, Keeping, Order, PolicyId, Terms, Usage};
use worldtree_topology::DomainId;

use crate::admin::{Description, Listed};
use crate::copy::{Digest, DocumentKey};
use crate::pool::Eviction;
use crate::rules::SiteRules;
use crate::wire::Notice;

/// Documents that are tracked. The one asked for longest ago is invalidated and forgotten to make room.
const MAX_DOCUMENTS: usize = 250_000;
/// Bodies of one document that an audit accepts: its latest versions, in each variant.
const MAX_DIGESTS: usize = 16;

/// Notices, each with the index of the secondary that it is for.
pub(super) type Notices = Vec<(usize, Notice)>;

/// A response that a secondary was given to keep.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Given {
    pub size: Option<u64>,
    pub modified: WallTime,
    pub digest: Option<Digest>,
}

#[derive(Clone, Copy, Default)]
struct Holder {
    has_copy: bool,
    /// Of its latest fetch. An eviction with an earlier ticket was overtaken by that fetch.
    ticket: u64,
}

struct Entry {
    document: Arc<str>,
    /// `None` under `adaptive`.
    fixed: Option<PolicyId>,
    /// `None` until a response could be kept.
    history: Option<History>,
    usage: Vec<Usage>,
    holders: Vec<Holder>,
    fetches_under_way: u32,
    digests: SmallVec<[Digest; 1]>,
    forgot_digests: bool,
}

impl Entry {
    fn policy(&self) -> PolicyId {
        self.fixed
            .or(self.history.as_ref().map(History::policy))
            .unwrap_or(PolicyId::CANDIDATES[0])
    }

    fn notices(&mut self, orders: Vec<(usize, Order)>) -> Notices {
        let size = self.history.as_ref().map(History::size);
        let notice = |(secondary, order): (usize, Order)| {
            self.holders[secondary].has_copy = false;
            match (order, size) {
                (Order::Push, Some(size)) => {
                    (secondary, Notice::Push(Arc::clone(&self.document), size))
                }
                _ => (secondary, Notice::Invalidate(Arc::clone(&self.document))),
            }
        };
        orders.into_iter().map(notice).collect()
    }

    fn adopt(&mut self, policy: PolicyId) -> Notices {
        self.notices(policy.adopt(&self.usage))
    }

    fn reconsider(&mut self, chooser: &Chooser, now: WallTime) -> Notices {
        let switched = self
            .history
            .as_mut()
            .filter(|_| self.fixed.is_none())
            .and_then(|history| chooser.reconsider(history, now));
        switched
            .map(|policy| self.adopt(policy))
            .unwrap_or_default()
    }

    fn remember(&mut self, digest: Digest) {
        self.digests.retain(|known| *known != digest);
        self.digests.insert(0, digest);
        self.forgot_digests |= self.digests.len() > MAX_DIGESTS;
        self.digests.truncate(MAX_DIGESTS);
    }
}

pub(super) struct Registrations {
    rules: Arc<SiteRules>,
    chooser: Chooser,
    entries: LinkedHashMap<DocumentKey, Entry>,
}

impl Registrations {
    pub fn new(rules: Arc<SiteRules>, terms: Terms) -> Self {
        Self {
            rules,
            chooser: Chooser::new(terms),
            entries: LinkedHashMap::new(),
        }
    }

    pub fn set_terms(&mut self, terms: Terms) {
        self.chooser.terms = terms;
    }

    /// A secondary begins a fetch. It is registered before the document is read, so no later change can pass it by.
    pub fn begin(
        &mut self,
        document: &Arc<str>,
        secondary: usize,
        ticket: u64,
    ) -> (PolicyId, Notices) {
        let (key, secondaries) = (DocumentKey::of(document), self.rules.site.secondaries.len());
        let is_full = self.entries.len() >= MAX_DOCUMENTS && !self.entries.contains_key(&key);
        let forgotten =
            is_full
                .then(|| self.entries.pop_front())
                .flatten()
                .map(|(_, mut oldest)| {
                    let orders = PolicyId::Invalidate.update(&mut oldest.usage);
                    oldest.notices(orders)
                });
        self.entries.to_back(&key);
        let entry = self.entries.entry(key).or_insert_with(|| Entry {
            document: Arc::clone(document),
            fixed: self.rules.fixed_policy(document),
            history: None,
            usage: vec![Usage::default(); secondaries],
            holders: vec![Holder::default(); secondaries],
            fetches_under_way: 0,
            digests: SmallVec::new(),
            forgot_digests: false,
        });
        let policy = entry.policy();
        entry.fetches_under_way += 1;
        entry.usage[secondary].registered |= policy.keeping() == Keeping::Register;
        entry.holders[secondary].ticket = ticket.max(entry.holders[secondary].ticket);
        (policy, forgotten.unwrap_or_default())
    }

    /// The fetch is answered; with `None`, by something that the secondary may not keep.
    pub fn end(&mut self, document: &str, secondary: usize, given: Option<Given>) -> Notices {
        let key = DocumentKey::of(document);
        let Some(entry) = self.entries.get_mut(&key) else {
            return Notices::new();
        };
        entry.fetches_under_way = entry.fetches_under_way.saturating_sub(1);
        let Some(Given {
            size,
            modified,
            digest,
        }) = given
        else {
            if entry.history.is_none() && entry.fetches_under_way == 0 {
                self.entries.remove(&key);
            }
            return Notices::new();
        };
        entry.holders[secondary].has_copy = match entry.policy().keeping() {
            Keeping::Discard => false,
            Keeping::Keep => true,
            Keeping::Register => entry.usage[secondary].registered,
        };
        if let Some(digest) = digest {
            entry.remember(digest);
        }
        let is_first = entry.history.is_none();
        let history = entry
            .history
            .get_or_insert_with(|| History::new(0, modified));
        history.resize(size.unwrap_or(history.size()));
        if is_first {
            entry.adopt(entry.policy())
        } else {
            Notices::new()
        }
    }

    /// The primary has a body of this document that it may have handed out.
    pub fn stored(&mut self, document: &str, digest: Digest, size: u64) {
        if let Some(entry) = self.entries.get_mut(&DocumentKey::of(document)) {
            entry.remember(digest);
            entry
                .history
                .iter_mut()
                .for_each(|history| history.resize(size));
        }
    }

    /// A secondary's log shows a request.
    pub fn requested(
        &mut self,
        document: &str,
        secondary: usize,
        at: WallTime,
        now: WallTime,
    ) -> Notices {
        let Some(entry) = self.entries.to_back(&DocumentKey::of(document)) else {
            return Notices::new();
        };
        entry.usage[secondary].requests = entry.usage[secondary].requests.saturating_add(1);
        let is_news = entry
            .history
            .as_mut()
            .is_some_and(|history| self.chooser.note_request(history, secondary, at.min(now)));
        if is_news {
            entry.reconsider(&self.chooser, now)
        } else {
            Notices::new()
        }
    }

    pub fn changed(&mut self, document: &str, now: WallTime) -> Notices {
        let Some(entry) = self.entries.get_mut(&DocumentKey::of(document)) else {
            return Notices::new();
        };
        if entry
            .history
            .as_ref()
            .is_some_and(|history| history.counts().1 == 0)
        {
            // A first copy was fetched for a request whose log may still be on its way.
            entry
                .usage
                .iter_mut()
                .for_each(|usage| usage.requests = usage.requests.max(usage.registered.into()));
        }
        let orders = entry.policy().update(&mut entry.usage);
        let mut notices = entry.notices(orders);
        if let Some(history) = &mut entry.history {
            self.chooser.note_update(history, now);
            notices.extend(entry.reconsider(&self.chooser, now));
        }
        notices
    }

    pub fn evicted(
        &mut self,
        secondary: usize,
        evictions: &[Eviction],
        crowding: Option<Crowding>,
    ) {
        self.chooser.crowding[secondary] = crowding;
        for (key, ticket) in evictions {
            if let Some(entry) = self
                .entries
                .get_mut(key)
                .filter(|entry| entry.holders[secondary].ticket < *ticket)
            {
                entry.usage[secondary].registered = false;
                entry.holders[secondary].has_copy = false;
            }
        }
    }

    /// The secondaries that have the present version, as far as is known.
    pub fn lenders(&self, document: &str) -> impl Iterator<Item = usize> {
        let entry = self.entries.get(&DocumentKey::of(document));
        let lends = move |secondary: &usize| {
            entry.is_some_and(|entry| {
                entry.usage[*secondary].registered && entry.holders[*secondary].has_copy
            })
        };
        (0..self.rules.site.secondaries.len()).filter(lends)
    }

    pub fn knows(&self, document: &str) -> bool {
        self.entries.contains_key(&DocumentKey::of(document))
    }

    /// Every body that a secondary may rightly serve for a document, if those are all known.
    pub fn rightful_bodies(&self, document: &str, secondary: usize) -> Option<Vec<Digest>> {
        let entry = self.entries.get(&DocumentKey::of(document))?;
        (!entry.forgot_digests || entry.usage[secondary].registered).then(|| entry.digests.to_vec())
    }

    /// The documents that secondaries fetched last, the latest first.
    pub fn latest(&self, most: usize) -> Vec<Listed> {
        let listed = |entry: &Entry| {
            Some(Listed {
                size: entry.history.as_ref()?.size(),
                target: self.rules.target(&entry.document).into_owned(),
                policy: entry.policy(),
            })
        };
        let entries = self.entries.values().rev();
        entries.filter_map(listed).take(most).collect()
    }

    pub fn describe(&self, document: &str, now: WallTime) -> Description {
        let entry = self.entries.get(&DocumentKey::of(document));
        let fixed = self.rules.fixed_policy(document);
        let unknown = History::new(0, WallTime::default());
        let history = entry
            .and_then(|entry| entry.history.as_ref())
            .unwrap_or(&unknown);
        let has_copy = |index: &usize| entry.is_some_and(|entry| entry.holders[*index].has_copy);
        let secondaries = (0..self.rules.site.secondaries.len())
            .filter(has_copy)
            .map(|index| self.rules.site.secondaries[index].leaf);
        let (requests, updates) = history.counts();
        Description {
            policy: fixed.unwrap_or(history.policy()),
            adaptive: fixed.is_none(),
            replicas: std::iter::once(self.rules.site.primary)
                .chain(secondaries)
                .collect::<Vec<DomainId>>(),
            evaluation: self.chooser.evaluate(history).into(),
            tallies: self.chooser.tallies(history).into(),
            reason: match fixed {
                Some(_) => "the topology sets it".to_owned(),
                None => self.chooser.reason(history, now),
            },
            requests,
            updates,
        }
    }
}

#[cfg(test)]
mod tests {
    use worldtree_topology::Topology;

    use super::*;

    fn registrations() -> Registrations {
        let topology = Topology::parse(
            "{version: 1, hosts: {a: {api: '127.0.0.1:1'}}, tree: {w: {children: {p: {}, s: {}}}},
              sites: {x.test: {primary: p, root: ., policy: invalidate, secondaries: {s: {disk: 1MB}}}}}",
        );
        let topology = topology.unwrap();
        let site = topology.site("x.test").unwrap();
        Registrations::new(
            Arc::new(SiteRules::new(site.clone())),
            Terms::of(
                &worldtree_topology::Distances::by_coordinates(topology.clone().into()),
                site,
            ),
        )
    }

    const GIVEN: Option<Given> = Some(Given {
        size: Some(1),
        modified: WallTime(0),
        digest: None,
    });

    #[test]
    fn a_late_eviction_does_not_undo_a_newer_registration() {
        let (mut registrations, document) = (registrations(), Arc::<str>::from("/a"));
        for (evicted_at, told) in [(4, 1), (6, 0)] {
            registrations.begin(&document, 0, 5);
            registrations.end(&document, 0, GIVEN);
            registrations.evicted(0, &[(DocumentKey::of(&document), evicted_at)], None);
            assert_eq!(registrations.changed(&document, WallTime(1)).len(), told);
        }
    }

    #[test]
    fn a_change_during_a_fetch_is_announced() {
        let (mut registrations, document) = (registrations(), Arc::<str>::from("/a"));
        registrations.begin(&document, 0, 1);
        assert_eq!(
            registrations.changed(&document, WallTime(1)),
            [(0, Notice::Invalidate(Arc::clone(&document)))]
        );
        registrations.end(&document, 0, GIVEN);
        assert_eq!(registrations.lenders(&document).count(), 0);
    }

    #[test]
    fn a_document_that_is_forgotten_is_invalidated() {
        let mut registrations = registrations();
        let mut told = (0..=MAX_DOCUMENTS)
            .map(|number| registrations.begin(&format!("/{number}").into(), 0, 1).1);
        assert!(
            told.by_ref()
                .take(MAX_DOCUMENTS)
                .all(|notices| notices.is_empty())
        );
        assert_eq!(told.next().unwrap(), [(0, Notice::Invalidate("/0".into()))]);
    }
}
