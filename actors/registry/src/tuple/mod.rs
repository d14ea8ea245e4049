//! The soft state of one tuple (section 5.2), as a pure state machine.
//!
//! The paper's state *unknown* is `None`. A known tuple is *cached* if its TC is not zero.

pub(crate) mod actor;
pub(crate) mod element;
#[cfg(test)]
mod panics;
#[cfg(test)]
pub(crate) mod tests;

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use element::Body;
use worldtree_mesh::{Backoff, Time};
use worldtree_outbound::guard::judge_url;
use worldtree_topology::{Outbound, PullWhen, RegistryMode};
use worldtree_xquery::tree::Tree;

use crate::content::Fragment;
use crate::input::Publication;
use crate::key::Key;
use crate::stamps::{Now, Stamp, Stamps};

/// The pause after a failed pull. It doubles with each further failure.
pub(crate) const FIRST_BACKOFF: Duration = Duration::from_secs(1);
/// A provider that comes back is noticed within this time.
const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// Content that is pulled after its TS2 stays valid for as long as the provider's did, up to this.
const MAX_EXTENSION: Duration = Duration::from_secs(60);
/// Starts the links and types of the tuples that the product publishes itself.
pub(crate) const RESERVED: &str = "worldtree:";

/// What the topology says about the tuples of one leaf.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Policy {
    /// The leaf's full name.
    pub domain: String,
    pub mode: RegistryMode,
    pub pull: PullWhen,
    pub outbound: Outbound,
}

impl Policy {
    pub fn pulls(&self) -> bool {
        matches!(self.mode, RegistryMode::Pull | RegistryMode::Hybrid)
    }

    fn takes_pushes(&self) -> bool {
        matches!(self.mode, RegistryMode::Push | RegistryMode::Hybrid)
    }

    fn may_pull(&self, key: &Key) -> bool {
        self.pulls()
            && !self.outbound.allow.is_empty()
            && judge_url(&self.outbound, key.link()).is_ok()
    }
}

/// What a transition is given beside its event.
#[derive(Clone, Copy)]
pub(crate) struct Step<'a> {
    pub now: Now,
    pub policy: &'a Policy,
    /// The last number that was given to a record or an edition.
    pub counter: &'a Cell<u64>,
}

impl Step<'_> {
    pub fn next_number(self) -> u64 {
        self.counter.update(|last| last.wrapping_add(1));
        self.counter.get()
    }
}

/// A known tuple at one moment. A transition makes a new one, so snapshots can share the old.
#[derive(Clone, Debug)]
pub(crate) struct Tuple {
    pub key: Key,
    pub owner: Option<Arc<str>>,
    pub stamps: Stamps,
    /// When TS2 passes.
    pub content_due: Time,
    /// When TS3 passes.
    pub link_due: Time,
    pub element: Tree,
    /// Changes whenever more than the deadlines does, and the tuple must be stored anew.
    pub record: u64,
    /// Changes whenever more than the stamps does, and other hosts must fetch the tuple anew.
    pub edition: u64,
    /// The earliest time for a pull; never, if the tuple is cached or may not be pulled.
    pub pull_at: Time,
    pub failures: u8,
    /// In milliseconds: see [`MAX_EXTENSION`].
    pub extension: u16,
}

impl Tuple {
    pub fn kind(&self) -> &str {
        element::attribute(&self.element, "type")
    }

    pub fn is_cached(&self) -> bool {
        self.stamps.tc != Stamp::ZERO
    }

    pub fn is_alive(&self, now: Time) -> bool {
        now < self.link_due
    }

    /// Built-in tuples are published again within seconds, so they are never stored.
    pub fn is_stored(&self) -> bool {
        !self.key.is_reserved()
    }

    pub fn content(&self) -> Option<Fragment> {
        Body::of(&self.element).content
    }

    /// A tuple as it was stored or has just been made, before any policy is applied to it.
    pub fn new(
        key: Key,
        owner: Option<Arc<str>>,
        stamps: Stamps,
        element: Tree,
        step: Step<'_>,
    ) -> Self {
        let number = step.next_number();
        let tuple = Self {
            key,
            owner,
            stamps,
            content_due: Time::ZERO,
            link_due: Time::ZERO,
            element,
            record: number,
            edition: number,
            pull_at: Time::NEVER,
            failures: 0,
            extension: 0,
        };
        tuple.with_deadlines(step.now)
    }

    fn with_deadlines(mut self, now: Now) -> Self {
        self.content_due = now.deadline(self.stamps.ts2);
        self.link_due = now.deadline(self.stamps.ts3);
        self.extension = self
            .stamps
            .ts2
            .since(self.stamps.ts1)
            .min(MAX_EXTENSION)
            .as_millis() as u16;
        self
    }

    /// A provider publishes. `owner` counts only if the tuple was unknown.
    pub fn published(
        old: Option<&Self>,
        new: &Publication,
        owner: Option<&Arc<str>>,
        step: Step<'_>,
    ) -> Option<Self> {
        #[cfg(test)]
        panics::if_asked(new.kind.as_deref(), panics::WHEN_PUBLISHED);
        let Step { now, policy, .. } = step;
        let old = old.filter(|old| old.is_alive(now.time));
        let neutral = old.filter(|_| new.content.is_none());
        let mut stamps = Stamps::complete(
            new.stamps,
            neutral.map_or(now.wall, |old| old.stamps.ts1),
            now.wall,
        );
        if stamps.ts3 <= now.wall {
            return None;
        }
        // The order was checked by another clock, and relative stamps have moved since.
        stamps.ts2 = stamps.ts2.min(stamps.ts3);
        stamps.ts1 = stamps.ts1.min(stamps.ts2);
        let valid = now.wall < stamps.ts2;
        let built_in = new.key.is_reserved();
        let pushed = new
            .content
            .as_ref()
            .filter(|_| valid && (built_in || policy.takes_pushes()));
        let kept = old.filter(|old| {
            valid && old.is_cached() && now.time < old.content_due && old.stamps.tc >= stamps.ts1
        });
        stamps.tc = match (pushed, kept) {
            (Some(_), _) => now.wall.max(stamps.ts1),
            (None, Some(old)) => old.stamps.tc,
            (None, None) => Stamp::ZERO,
        };
        let Some(old) = old else {
            let kind = new.kind.as_deref().unwrap_or_default();
            let body = Body {
                kind,
                domain: &policy.domain,
                content: pushed.cloned(),
                metadata: new.metadata.clone(),
            };
            let element = body.compose(&new.key, stamps);
            return Some(
                Self::new(new.key.clone(), owner.cloned(), stamps, element, step).planned(step),
            );
        };
        let same_type = new.kind.as_deref().is_none_or(|kind| kind == old.kind());
        let same_body = same_type
            && pushed.is_none()
            && new.metadata.is_none()
            && old.is_cached() == kept.is_some();
        let body = (!same_body).then(|| {
            let was = Body::of(&old.element);
            Body {
                kind: new.kind.as_deref().unwrap_or(was.kind),
                domain: was.domain,
                content: pushed.cloned().or(was.content.filter(|_| kept.is_some())),
                metadata: new.metadata.clone().or(was.metadata),
            }
        });
        Some(old.revised(stamps, body, step).with_deadlines(now))
    }

    fn may_cache(&self, policy: &Policy) -> bool {
        policy.mode != RegistryMode::Links || !self.is_stored()
    }

    /// Whether the element is as `policy` would have it.
    pub fn follows(&self, policy: &Policy) -> bool {
        element::attribute(&self.element, "domain") == policy.domain
            && (!self.is_cached() || self.may_cache(policy))
    }

    /// Time has passed, or the policy has changed.
    pub fn aged(&self, step: Step<'_>) -> Option<Self> {
        #[cfg(test)]
        panics::if_asked(Some(self.kind()), panics::WHEN_AGED);
        if !self.is_alive(step.now.time) {
            return None;
        }
        let lapsed =
            self.is_cached() && (self.content_due <= step.now.time || !self.may_cache(step.policy));
        if !lapsed && self.follows(step.policy) {
            return Some(self.clone().planned(step));
        }
        let (mut body, mut stamps) = (
            Body {
                domain: &step.policy.domain,
                ..Body::of(&self.element)
            },
            self.stamps,
        );
        if lapsed {
            (body.content, stamps.tc) = (None, Stamp::ZERO);
        }
        Some(self.revised(stamps, Some(body), step))
    }

    /// The registry has fetched the provider's current content.
    pub fn pulled(&self, content: &Fragment, step: Step<'_>) -> Self {
        let (now, mut stamps, mut content_due) = (step.now, self.stamps, self.content_due);
        if content_due <= now.time {
            let extension = Duration::from_millis(self.extension.into());
            stamps.ts2 = now.wall.plus(extension).min(stamps.ts3);
            content_due = (now.time + extension).min(self.link_due);
        }
        // A provider that sets TS2 to TS1 asks not to be cached.
        if content_due <= now.time || !step.policy.pulls() || content.is_blank() {
            return if content.is_blank() {
                self.failed(step)
            } else {
                Self {
                    failures: 0,
                    ..self.clone()
                }
            };
        }
        stamps.tc = now.wall.max(stamps.ts1);
        let body = Body {
            content: Some(content.clone()),
            ..Body::of(&self.element)
        };
        Self {
            content_due,
            ..self.revised(stamps, Some(body), step)
        }
    }

    /// A pull has failed. The tuple stays as it is, and the next one waits.
    pub fn failed(&self, step: Step<'_>) -> Self {
        let pause =
            Backoff::new(FIRST_BACKOFF, MAX_BACKOFF).pause_after(u32::from(self.failures) + 1);
        let pull_at = if self.pull_at == Time::NEVER {
            Time::NEVER
        } else {
            step.now.time + pause
        };
        Self {
            pull_at,
            failures: self.failures.saturating_add(1),
            ..self.clone()
        }
    }

    /// With `body`, more than the stamps may have changed.
    fn revised(&self, stamps: Stamps, body: Option<Body<'_>>, step: Step<'_>) -> Self {
        let mut next = Self {
            stamps,
            element: element::restamp(&self.element, stamps),
            ..self.clone()
        };
        if let Some(element) = body
            .map(|body| body.compose(&self.key, stamps))
            .filter(|element| *element != next.element)
        {
            (next.element, next.edition) = (element, step.next_number());
        }
        if next.edition != self.edition
            || (stamps.ts1, stamps.tc) != (self.stamps.ts1, self.stamps.tc)
        {
            next.record = step.next_number();
        }
        if next.is_cached() == self.is_cached() {
            next
        } else {
            next.planned(step)
        }
    }

    /// Decides whether the tuple is one to pull. A backoff under way goes on.
    pub fn planned(mut self, step: Step<'_>) -> Self {
        if self.is_cached() || !step.policy.may_pull(&self.key) {
            (self.pull_at, self.failures) = (Time::NEVER, 0);
        } else if self.pull_at == Time::NEVER {
            self.pull_at = step.now.time;
        }
        self
    }

    /// Whether the registry should pull now of its own accord.
    pub fn wants_pull(&self, now: Time, policy: &Policy) -> bool {
        policy.pull == PullWhen::OnPublish && self.pull_at <= now && now < self.content_due
    }

    /// Whether a query that touches the tuple should wait for a pull.
    pub fn pulls_when_touched(&self, now: Time) -> bool {
        self.pull_at <= now && self.is_alive(now) && (now < self.content_due || self.extension > 0)
    }

    /// Whether its content is from before `oldest`, or is missing though it could be pulled.
    pub fn is_older_than(&self, oldest: Stamp, now: Time) -> bool {
        let is_older = match self.is_cached() {
            true => self.stamps.tc < oldest,
            false => self.pull_at != Time::NEVER,
        };
        is_older && self.is_alive(now)
    }

    /// When the tuple next has something to do without being told.
    pub fn alarm(&self, now: Time) -> Time {
        let content = if self.is_cached() {
            self.content_due
        } else {
            Time::NEVER
        };
        let retry = if self.pull_at > now {
            self.pull_at
        } else {
            Time::NEVER
        };
        self.link_due.min(content).min(retry)
    }
}
