//! One physical partition of a directory node, as a state machine without I/O.
//!
//! A child tells its parent the whole state of an object whenever that changes ([`reports`]), and
//! the parent fills its contact field from that ([`fields`]). They do so within a session, which
//! begins by comparing digests ([`attach`], [`children`]). A parent relies on what it knows of a
//! subtree only while the child vouches for it; otherwise a search goes down and looks.

mod attach;
mod children;
mod cover;
mod digest;
mod fields;
mod history;
mod inspect;
mod promises;
mod record;
mod records;
mod reports;
pub(crate) mod signal;
mod take_over;
#[cfg(test)]
mod tests;
mod uplink;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use worldtree_mesh::{ActorKey, Time, WallTime};
use worldtree_topology::{Domain, DomainId, HostName, Mobility, Topology};

use self::children::Child;
pub(crate) use self::cover::Cover;
use self::digest::Digests;
use self::promises::Promises;
use self::record::Placement;
pub(crate) use self::record::{Contact, Field, Record};
use self::records::Records;
use self::signal::{Body, Down, Peer, Session, Signal, Up};
use self::uplink::{Cause, Uplink, Waiter};
use crate::values::{Handle, Maps};

/// How often a parent asks each child to vouch.
const POLL_EVERY: Duration = Duration::from_millis(300);
/// A child gives up a session in which it has made no progress for this long. Once polls are
/// answered, it waits as long as its promises last, and at least for the second.
const SILENCE: Duration = Duration::from_millis(1500);
const MIN_SILENCE: Duration = Duration::from_secs(1);
/// How long a message waits for its answer before it is sent again.
const RESEND_AFTER: Duration = Duration::from_millis(400);

/// What the shell must do for the directory.
#[derive(Debug)]
pub(crate) enum Effect {
    Send(Peer, Signal),
    /// Every node that could serve the object has taken in the update with this ticket.
    Settled(u64),
    /// The object's record is different now. With `gained`, it can answer lookups that it could not.
    Changed {
        handle: Handle,
        gained: bool,
    },
    /// A neighbour has lost track of whom it answered, so cached references may be outdated.
    Reattached,
}

/// A partition's place in the tree. When that changes, the partition is built anew.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Position {
    pub key: ActorKey,
    /// The parent's partitions that share slots with this one.
    pub parents: Vec<ActorKey>,
    pub children: Vec<DomainId>,
    /// The leaves in this domain, and in each of `children`.
    pub cover: Cover,
    child_covers: Vec<Cover>,
    /// All actors share this process, so mail is not lost and nobody needs to poll.
    pub solo: bool,
    /// The longest that a promise lasts.
    pub promise: Duration,
}

impl Position {
    pub fn new(topology: &Topology, domain: &Domain, key: ActorKey, solo: bool) -> Self {
        let parents = domain
            .parent
            .and_then(|parent| topology.domain(parent))
            .into_iter();
        let parents = parents
            .flat_map(|parent| overlapping(parent, key))
            .collect();
        // Each level above the leaf uses up one poll interval of its promise.
        let promise = if domain.is_leaf() {
            domain.depth.clamp(4, 10) as u32
        } else {
            10
        };
        let promise = Duration::from_millis(500) * promise;
        Self {
            key,
            parents,
            children: domain.children.clone(),
            cover: Cover::of(topology, domain.id),
            child_covers: domain
                .children
                .iter()
                .map(|child| Cover::of(topology, *child))
                .collect(),
            solo,
            promise,
        }
    }

    pub fn domain(&self) -> DomainId {
        self.key.domain
    }

    pub fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    pub fn parent(&self) -> Option<DomainId> {
        self.parents.first().map(|parent| parent.domain)
    }

    /// The leaves that this node takes `child` to answer for.
    pub fn cover_of(&self, child: DomainId) -> Option<Cover> {
        let place = self.children.iter().position(|other| *other == child)?;
        Some(self.child_covers[place])
    }

    /// The slots that this partition shares with `other`.
    fn shared_slots(&self, other: ActorKey) -> RangeInclusive<u8> {
        let (own, other) = (self.key.slice.slots(), other.slice.slots());
        *own.start().max(other.start())..=*own.end().min(other.end())
    }
}

/// The partitions of `domain` that share slots with `key`.
fn overlapping(domain: &Domain, key: ActorKey) -> impl Iterator<Item = ActorKey> {
    let id = domain.id;
    domain
        .slices()
        .filter(move |slice| slice.overlaps(key.slice))
        .map(move |slice| ActorKey { domain: id, slice })
}

#[derive(Debug)]
pub(crate) struct Directory {
    position: Position,
    topology: Arc<Topology>,
    mobility: Mobility,
    now: Time,
    records: Records,
    /// The objects that are stored above their leaf, or may be about to be.
    lifted: BTreeSet<Handle>,
    digests: Digests,
    /// Counts changes. It starts from the wall clock, so that it also grows across restarts.
    version: u64,
    /// The version at which a record last went.
    removed_at: u64,
    uplinks: Vec<Uplink>,
    children: BTreeMap<DomainId, Child>,
    /// Numbers the sessions that children open. Each start counts on from another value.
    admissions: u64,
    /// Until when every child vouches for all of this partition's slots.
    complete_until: Time,
    promises: Promises,
    /// For each child partition, an answer that waits until this one has withdrawn its standing promises.
    deferred: BTreeMap<ActorKey, (Peer, Session, Down)>,
    next_poll: Time,
    next_take_over: Time,
    effects: Vec<Effect>,
}

impl Directory {
    /// An empty partition that is attached to nothing until [`Self::start`].
    pub fn new(position: Position, topology: Arc<Topology>, now: Time, wall: WallTime) -> Self {
        Self {
            mobility: topology
                .domain(position.domain())
                .unwrap_or(topology.root())
                .mobility,
            children: position
                .children
                .iter()
                .map(|child| (*child, Child::default()))
                .collect(),
            complete_until: if position.is_leaf() {
                Time::NEVER
            } else {
                Time::ZERO
            },
            position,
            topology,
            now,
            records: Records::default(),
            lifted: BTreeSet::new(),
            digests: Digests::default(),
            version: wall.0,
            removed_at: wall.0,
            uplinks: Vec::new(),
            admissions: 0,
            promises: Promises::default(),
            deferred: BTreeMap::new(),
            next_poll: Time::NEVER,
            next_take_over: Time::NEVER,
            effects: Vec::new(),
        }
    }

    /// Attaches to the parent. `instance` must differ from that of every earlier start.
    /// The promises of those who served a leaf before end by `inherited`.
    pub fn start(
        &mut self,
        instance: u64,
        inherited: Time,
        own: &HostName,
        host_of: impl Fn(ActorKey) -> HostName,
    ) {
        self.admissions = instance;
        for key in self.position.parents.clone() {
            let parent = Peer {
                host: host_of(key),
                key,
            };
            let mut uplink = Uplink::new(parent, self.position.shared_slots(key), instance);
            if self.position.is_leaf() {
                // At worst, the last of them was made a moment ago.
                uplink.promised_until = inherited.min(self.now + self.position.promise);
            }
            uplink.session.cover = self.position.cover;
            self.uplinks.push(uplink);
            self.open(self.uplinks.len() - 1);
        }
        if self.position.solo {
            self.greet_children(own);
        }
    }

    /// Follows a new revision of the topology, or a parent that has moved to another host.
    pub fn follow(&mut self, topology: Arc<Topology>, host_of: impl Fn(ActorKey) -> HostName) {
        if let Some(domain) = topology.domain(self.position.domain()) {
            self.mobility = domain.mobility;
        }
        self.topology = topology;
        self.next_take_over = if self.next_take_over == Time::NEVER {
            Time::NEVER
        } else {
            self.now
        };
        for link in 0..self.uplinks.len() {
            let host = host_of(self.uplinks[link].parent.key);
            if host != self.uplinks[link].parent.host {
                self.uplinks[link].parent.host = host;
                self.open(link);
            }
        }
    }

    /// Sets the time at which the calls that follow take place.
    pub fn advance(&mut self, now: Time) {
        self.now = now;
    }

    pub fn receive(&mut self, host: HostName, signal: Signal) {
        let from = Peer {
            host,
            key: signal.from,
        };
        match signal.body {
            Body::Up(up) => self.hear_child(from, signal.session, up),
            Body::Down(down) => self.hear_parent(&from, signal.session, down),
        }
    }

    /// Does all that is due.
    pub fn tick(&mut self) {
        (0..self.uplinks.len()).for_each(|link| self.tick_uplink(link));
        if self.next_poll <= self.now {
            self.poll_children();
        }
        if self.next_take_over <= self.now {
            self.hand_down_settled();
        }
    }

    /// When [`Self::tick`] next has work.
    pub fn deadline(&self) -> Time {
        let links = self
            .uplinks
            .iter()
            .map(|link| link.deadline(self.position.solo));
        links.fold(self.next_poll.min(self.next_take_over), Time::min)
    }

    /// Sends what the calls so far have left to send, and hands over all effects.
    pub fn take_effects(&mut self, into: &mut Vec<Effect>) {
        for link in 0..self.uplinks.len() {
            self.send_reports(link);
            self.keep_standing_promise(link);
        }
        self.send_deferred();
        into.append(&mut self.effects);
    }

    pub fn position(&self) -> &Position {
        &self.position
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn mobility(&self) -> &Mobility {
        &self.mobility
    }

    pub fn record(&self, handle: &Handle) -> Option<&Record> {
        self.records.get(handle)
    }

    pub fn handles_in_any_order(&self) -> impl Iterator<Item = &Handle> {
        self.records.handles_in_any_order()
    }

    pub fn handles(&self) -> impl Iterator<Item = &Handle> {
        self.records.handles()
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Greater after each change of the object, its removal included.
    pub fn version_of(&self, handle: &Handle) -> u64 {
        self.records
            .get(handle)
            .map_or(self.removed_at, |record| record.version)
    }

    pub fn record_count(&self) -> usize {
        self.records.len()
    }

    /// Whether every child vouches for all of this partition's slots.
    pub fn is_complete(&self) -> bool {
        self.now < self.complete_until
    }

    /// Whether the partition has nothing left to wait for on this host.
    ///
    /// Lookups are right even while the tree is rebuilt, so other hosts are not waited for.
    pub fn is_ready(&self) -> bool {
        let rebuilt = self.is_complete() && self.uplinks.iter().all(Uplink::is_settled);
        rebuilt || !self.position.solo
    }

    /// The one way in which a record changes. Keeps digests, the index and the parent up to date.
    ///
    /// `edit` may change only the field of `child`, which is absent if it changes no field's maps.
    fn edit(
        &mut self,
        handle: &Handle,
        child: DomainId,
        cause: Cause,
        edit: impl FnOnce(&mut Record),
    ) {
        let link = self.uplink_of(handle);
        let attached = link.is_some_and(|link| self.uplinks[link].is_attached());
        let fresh = if attached {
            Placement::Offered
        } else {
            Placement::Here
        };
        let record = self.records.get_or_insert(handle, || Record::new(fresh));
        let field_maps = |record: &Record| record.field(child).map(|field| field.content.maps());
        let all_maps = |record: &Record| (!record.fields.is_empty()).then(|| record.maps());

        let (old_field, old_maps, old_state) =
            (field_maps(record), all_maps(record), record.state());
        edit(record);
        self.version += 1;
        record.version = self.version;
        let (new_field, new_maps) = (field_maps(record), all_maps(record));
        if new_maps.is_none() {
            self.records.remove(handle);
            self.removed_at = self.version;
        } else if record.placement() != Placement::Here && !record.can_be_offered() {
            self.take_back(handle);
        }

        self.digests
            .replace(handle, old_maps.as_ref(), new_maps.as_ref());
        if let Some(child) = self.children.get_mut(&child) {
            child
                .digests
                .replace(handle, old_field.as_ref(), new_field.as_ref());
        }
        self.index(handle);
        let gained =
            new_field.is_some_and(|new| new.exceeds(&old_field.unwrap_or_else(Maps::default)));
        self.effects.push(Effect::Changed {
            handle: handle.clone(),
            gained,
        });
        if let Some(link) = link.filter(|_| self.state_of(handle) != old_state) {
            self.uplinks[link].mark(handle, cause);
        }
    }

    fn state_of(&self, handle: &Handle) -> signal::State {
        self.records
            .get(handle)
            .map_or(signal::State::Gone, Record::state)
    }

    fn index(&mut self, handle: &Handle) {
        let interior = !self.position.is_leaf();
        let lifted = self.records.get(handle).is_some_and(|record| {
            record.placement() != Placement::Here
                || interior
                    && record
                        .fields
                        .iter()
                        .any(|field| !field.content.is_pointer())
        });
        if !lifted {
            self.lifted.remove(handle);
        } else if self.lifted.insert(handle.clone()) && interior {
            self.schedule_take_overs();
        }
    }

    fn lifted_in(&self, slots: &RangeInclusive<u8>) -> Vec<Handle> {
        self.lifted.range(Handle::bounds(slots)).cloned().collect()
    }

    fn uplink_of(&self, handle: &Handle) -> Option<usize> {
        self.uplinks
            .iter()
            .position(|link| link.slots.contains(&handle.slot().0))
    }

    fn send_up(&mut self, link: usize, up: Up) {
        let link = &self.uplinks[link];
        let signal = Signal {
            from: self.position.key,
            session: link.session,
            body: Body::Up(up),
        };
        self.effects.push(Effect::Send(link.parent.clone(), signal));
    }

    fn send_down(&mut self, to: Peer, session: Session, down: Down) {
        let signal = Signal {
            from: self.position.key,
            session,
            body: Body::Down(down),
        };
        self.effects.push(Effect::Send(to, signal));
    }

    /// Answers `waiter` once the nodes above know the present state of the object.
    fn confirm(&mut self, handle: &Handle, waiter: Waiter) {
        let now = self.now;
        let free = match self.uplink_of(handle) {
            Some(link) => self.uplinks[link].wait(handle, waiter, now),
            None => Some(waiter),
        };
        if let Some(waiter) = free {
            self.answer(waiter);
        }
    }

    fn answer(&mut self, waiter: Waiter) {
        match waiter {
            Waiter::Client(ticket) => self.effects.push(Effect::Settled(ticket)),
            Waiter::Child {
                child,
                session,
                handle,
                seq,
            } => self.give_verdict(child, session, handle, seq),
        }
    }
}
