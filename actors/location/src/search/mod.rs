//! One node's part in one lookup (Figures 10 and 11), as a state machine without I/O.

pub(crate) mod direct;
pub(crate) mod mail;
mod order;
mod rivals;

use std::time::Duration;

use smallvec::SmallVec;
use worldtree_mesh::{Time, WallTime};
use worldtree_topology::{Distances, DomainId};

use self::mail::{Lookup, Outcome, Scope};
pub(crate) use self::order::{nearness, rank_addresses};
use self::rivals::{Rivals, outlasting};
use crate::api::{Found, Query};
use crate::cache::{Basis, Cache, CacheUpdate, Reference};
use crate::directory::{Directory, Record};

/// How often a node starts over because its record changed under the search.
const MAX_ATTEMPTS: usize = 16;
/// A cached reference is only a shortcut, and gets no more time than this. Nor does the search for a nearer address.
const MAX_PROBE: Duration = Duration::from_secs(1);

/// What the search needs of its node.
pub(crate) struct NodeView<'a> {
    pub directory: &'a Directory,
    pub cache: &'a Cache,
    pub distances: &'a Distances,
    pub now: Time,
    pub wall: WallTime,
}

/// A question for another node. Give the answer to [`Search::absorb`].
pub(crate) struct Question {
    pub node: DomainId,
    pub lookup: Lookup,
    pub timeout: Duration,
}

#[derive(Debug)]
enum Step {
    /// Return the addresses in this field.
    Take(DomainId),
    Probe(Reference),
    /// Follow this forwarding pointer.
    Descend(DomainId),
    Ascend(DomainId),
    /// Look in this subdomain, which has not vouched for what the record says of it.
    Sweep(DomainId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Fields,
    Remote,
    Parent,
    Sweep,
    Done,
}

#[derive(Debug)]
pub(crate) struct Search {
    request: Lookup,
    deadline: Time,
    stage: Stage,
    /// The next one last.
    steps: SmallVec<[Step; 1]>,
    asked: Option<Step>,
    /// Of the record on which the steps were planned.
    version: Option<u64>,
    attempts: usize,
    descended: SmallVec<[DomainId; 2]>,
    /// The subdomains that had not vouched for that record. A later vouch is for a later record.
    unvouched: Vec<DomainId>,
    basis: Basis,
    /// Present while it goes through fields among which distance decides.
    rivals: Option<Box<Rivals>>,
    outcome: Outcome,
    cache_update: CacheUpdate,
    /// The answer rests on something that no later change would tell the caches about.
    doubtful: bool,
}

impl Search {
    pub fn new(request: Lookup, node: &NodeView<'_>) -> Self {
        let own = node.directory.position().domain();
        // Room for the nodes of most searches.
        let mut visited = Vec::with_capacity(4);
        visited.push(own);
        let mut search = Self {
            deadline: node.now + request.budget,
            stage: Stage::Fields,
            steps: SmallVec::new(),
            asked: None,
            version: None,
            attempts: 0,
            descended: SmallVec::new(),
            unvouched: Vec::new(),
            basis: Basis::default(),
            rivals: None,
            outcome: Outcome {
                visited,
                ..Outcome::default()
            },
            cache_update: CacheUpdate::default(),
            doubtful: false,
            request,
        };
        search.plan_fields(node);
        search
    }

    pub fn query(&self) -> &Query {
        &self.request.query
    }

    /// The next node to ask, or nothing once the search is over.
    pub fn next(&mut self, node: &NodeView<'_>) -> Option<Question> {
        while (self.wanted() > 0 || self.may_improve(node)) && self.stage != Stage::Done {
            match self.steps.pop() {
                Some(step) => {
                    if let Some(question) = self.carry_out(step, node) {
                        return Some(question);
                    }
                }
                None => self.next_stage(node),
            }
        }
        None
    }

    /// Takes the answer to the last question; nothing if the node could not be reached.
    pub fn absorb(&mut self, answer: Option<Outcome>, node: &NodeView<'_>) {
        let Some(step) = self.asked.take() else {
            return;
        };
        if matches!(step, Step::Ascend(_)) && answer.is_some() && !self.widens() {
            // The nodes above have covered the whole tree, and know best what is unreachable.
            self.stage = Stage::Done;
        }
        let mut answer = answer.unwrap_or_else(|| match step {
            Step::Descend(node) | Step::Ascend(node) | Step::Sweep(node) => Outcome {
                unreachable: vec![node],
                ..Outcome::default()
            },
            Step::Probe(_) | Step::Take(_) => Outcome::default(),
        });
        match step {
            Step::Probe(cached) => self.judge_probe(cached, &mut answer),
            Step::Descend(_) => {
                answer
                    .reference
                    .iter_mut()
                    .for_each(|reference| reference.basis.narrow(self.basis));
            }
            Step::Sweep(_) => self.doubtful = true,
            Step::Ascend(_) | Step::Take(_) => {}
        }
        self.outcome.visited.append(&mut answer.visited);
        answer
            .unreachable
            .into_iter()
            .for_each(|domain| self.note_unreachable(domain));
        self.collect(answer.found, answer.reference, node);
    }

    /// The reply, and what the node's cache should learn. `raced` says that a cache was told to
    /// forget the object meanwhile, so that the answer may be outdated already.
    pub fn finish(mut self, node: &NodeView<'_>, raced: bool) -> (Outcome, CacheUpdate) {
        if raced || self.doubtful || !self.uses_cache() || !self.outcome.unreachable.is_empty() {
            self.outcome.reference = None;
        }
        let own = node.directory.position().domain();
        if let Some(reference) = self
            .outcome
            .reference
            .as_ref()
            .filter(|reference| reference.node != own)
        {
            // A choice made for one leaf is of no use to the others that pass through here.
            let is_general = reference.basis.from.is_none_or(|from| from == own);
            let is_news = self.cache_update.confirmed != Some(reference.node);
            self.cache_update.keep = is_general && is_news;
            self.cache_update.answered = self.request.caller;
            self.cache_update.reference = Some(reference.clone());
        }
        (self.outcome, self.cache_update)
    }

    fn wanted(&self) -> usize {
        self.request
            .query
            .limit
            .saturating_sub(self.outcome.found.len())
    }

    /// Whether the next step may lead to a nearer address than one that it has.
    fn may_improve(&self, node: &NodeView<'_>) -> bool {
        match (&self.rivals, self.steps.last()) {
            (Some(rivals), Some(Step::Take(child) | Step::Descend(child))) => {
                rivals.may_improve(*child, &self.outcome.found, node.distances, self.query())
            }
            _ => false,
        }
    }

    /// Whether the parent is asked to skip this subtree, which this node must then sweep itself.
    fn widens(&self) -> bool {
        !self.outcome.found.is_empty() || self.request.scope == Scope::Climb { widening: true }
    }

    fn uses_cache(&self) -> bool {
        let widening = self.request.scope == Scope::Climb { widening: true };
        self.request.query.limit == 1 && !widening && self.request.watcher.is_none()
    }

    fn record<'a>(&self, node: &NodeView<'a>) -> Option<&'a Record> {
        node.directory.record(&self.request.query.handle)
    }

    fn plan_fields(&mut self, node: &NodeView<'_>) {
        let record = self.record(node);
        self.stage = Stage::Fields;
        self.attempts += 1;
        self.version = record.map(|record| record.version);
        self.descended.clear();
        self.unvouched = node
            .directory
            .unvouched(self.request.query.handle.slot(), node.now)
            .collect();
        let Some(record) = record else { return };

        let (query, topology) = (&self.request.query, node.directory.topology());
        let searched = self
            .request
            .caller
            .filter(|_| matches!(self.request.scope, Scope::Climb { .. }));
        let (fields, basis) = order::rank_fields(record, node.distances, query, searched);
        (self.basis, self.rivals) = (basis, Rivals::among(&fields, node.distances, query));
        let widening = self.request.scope == Scope::Climb { widening: true };
        for field in fields
            .iter()
            .rev()
            .filter(|field| !(widening && Some(field.child) == searched))
        {
            let pointer = field.content.is_pointer();
            self.steps.push(if pointer {
                Step::Descend(field.child)
            } else {
                Step::Take(field.child)
            });
        }
        if let Some(&Step::Descend(best)) = self
            .steps
            .last()
            .filter(|_| self.uses_cache() && self.attempts == 1 && self.rivals.is_none())
        {
            let is_shortcut = |to: DomainId| to != best && topology.contains(best, to);
            let own = node.directory.position().domain();
            if let Some(local) = node
                .cache
                .nearest(query, own, node.now, topology, is_shortcut)
            {
                self.steps.push(Step::Probe(local));
            }
        }
    }

    fn next_stage(&mut self, node: &NodeView<'_>) {
        let own = node.directory.position().domain();
        self.rivals = None;
        let raced = self.record(node).map(|record| record.version) != self.version;
        if self.stage == Stage::Fields && raced && self.outcome.found.is_empty() {
            // The object may have moved to a subdomain that was tried before it got there.
            if self.attempts < MAX_ATTEMPTS {
                return self.plan_fields(node);
            }
            self.note_unreachable(own);
        }
        let (query, topology) = (&self.request.query, node.directory.topology());
        let parent = node.directory.position().parent();
        match (self.stage, self.request.scope, parent) {
            (Stage::Fields, Scope::Climb { .. }, Some(_)) => {
                self.stage = Stage::Remote;
                if self.uses_cache() {
                    let is_remote = |to: DomainId| !topology.contains(own, to);
                    self.steps.extend(
                        node.cache
                            .nearest(query, own, node.now, topology, is_remote)
                            .map(Step::Probe),
                    );
                }
            }
            (Stage::Remote, _, Some(parent)) => {
                self.stage = Stage::Parent;
                self.steps.push(Step::Ascend(parent));
            }
            (Stage::Fields | Stage::Parent, Scope::Climb { .. } | Scope::Descend, _) => {
                self.stage = Stage::Sweep;
                let unvouched = self.unvouched.iter().rev().copied();
                self.steps.extend(
                    unvouched
                        .filter(|child| !self.descended.contains(child))
                        .map(Step::Sweep),
                );
            }
            _ => self.stage = Stage::Done,
        }
    }

    fn carry_out(&mut self, step: Step, node: &NodeView<'_>) -> Option<Question> {
        let left = self.deadline.since(node.now);
        // What comes after a node that does not answer needs time too.
        let is_last = self.steps.is_empty() && !matches!(self.request.scope, Scope::Climb { .. });
        let share = if is_last { left } else { left * 2 / 3 };
        let share = if self.wanted() == 0 {
            share.min(MAX_PROBE)
        } else {
            share
        };
        let down = if self.request.scope == Scope::Probe {
            Scope::Probe
        } else {
            Scope::Descend
        };
        let (to, scope, timeout) = match step {
            Step::Take(child) => return self.take(child, node),
            Step::Probe(ref cached) => (cached.node, Scope::Probe, (left / 4).min(MAX_PROBE)),
            Step::Descend(child) | Step::Sweep(child) => {
                self.descended.push(child);
                (child, down, share)
            }
            Step::Ascend(parent) => {
                let widening = self.widens();
                let sweeps = !self.unvouched.is_empty();
                (
                    parent,
                    Scope::Climb { widening },
                    if sweeps { share } else { left },
                )
            }
        };
        self.asked = Some(step);
        let position = node.directory.position();
        let cover = match scope {
            Scope::Descend => position.cover_of(to),
            // The parent will skip this node's subtree.
            Scope::Climb { widening: true } => Some(position.cover),
            Scope::Climb { widening: false } | Scope::Probe => None,
        };
        let lookup = Lookup {
            query: Query {
                limit: self
                    .rivals
                    .as_ref()
                    .map_or(self.wanted(), |_| self.query().limit),
                ..self.request.query.clone()
            },
            scope,
            caller: Some(position.domain()),
            cover,
            budget: timeout * 19 / 20,
            watcher: self.request.watcher.clone(),
        };
        Some(Question {
            node: to,
            lookup,
            timeout,
        })
    }

    /// Returns the addresses in a field, or asks the child if they cannot be relied on.
    fn take(&mut self, child: DomainId, node: &NodeView<'_>) -> Option<Question> {
        let (directory, query) = (node.directory, &self.request.query);
        let field = self.record(node).and_then(|record| record.field(child));
        let is_pointer = field.is_some_and(|field| field.content.is_pointer());
        if is_pointer || !directory.is_vouched(child, query.handle.slot(), node.now) {
            self.doubtful = true;
            return self.carry_out(Step::Descend(child), node);
        }
        let (record, content) = (self.record(node)?, &field?.content);
        let stored_at = record.holder(directory.position().domain());
        let found = rank_addresses(
            content.contacts(),
            (stored_at, node.wall),
            node.distances,
            query,
        );
        let reference = Reference::to(
            found.first()?,
            record.maps(),
            directory.mobility(),
            directory.topology(),
        );
        self.collect(found, Some(reference), node);
        None
    }

    /// Figure 11: a reference stays only if it led straight to an address.
    fn judge_probe(&mut self, cached: Reference, answer: &mut Outcome) {
        answer.unreachable.clear();
        if answer.found.is_empty() {
            self.cache_update.misses += 1;
        } else {
            self.cache_update.hits += 1;
        }
        if let Some(reference) = &mut answer.reference {
            // A hit renews nothing, since the nodes that would withdraw the reference do not see it.
            reference.lifetime = reference.lifetime.min(cached.lifetime);
            reference.basis.narrow(cached.basis);
        }
        match &answer.reference {
            Some(reference) if reference.node == cached.node => {
                self.cache_update.confirmed =
                    (reference.maps == cached.maps).then_some(cached.node);
            }
            _ => self.cache_update.wrong.push(cached.node),
        }
    }

    fn collect(
        &mut self,
        mut found: Vec<Found>,
        reference: Option<Reference>,
        node: &NodeView<'_>,
    ) {
        let wanted = self.wanted();
        let earlier_reference = std::mem::replace(&mut self.outcome.reference, reference);
        let all = &mut self.outcome.found;
        if let Some((rivals, best)) = self.rivals.as_ref().zip(all.first().map(|best| best.leaf)) {
            rivals.merge(all, found, node.distances, &self.request.query);
            let later_reference = self.outcome.reference.take();
            return self.outcome.reference = match all[0].leaf == best {
                true => outlasting(earlier_reference, later_reference),
                false => outlasting(later_reference, earlier_reference),
            };
        }
        if all.is_empty() {
            found.truncate(wanted);
            return *all = found;
        }
        let earlier = all.len();
        for new in found {
            let is_same = |old: &Found| old.leaf == new.leaf && old.address == new.address;
            if all.len() < earlier + wanted && !all[..earlier].iter().any(is_same) {
                all.push(new);
            }
        }
    }

    fn note_unreachable(&mut self, domain: DomainId) {
        if !self.outcome.unreachable.contains(&domain) {
            self.outcome.unreachable.push(domain);
        }
    }
}
