//! Puts the service's messages into the paper's words, for scenario files.

use std::any::Any;

use worldtree_topology::{DomainId, Topology};

use crate::cache::CacheUpdate;
use crate::cache::actor::{CacheMail, Forget};
use crate::directory::Contact;
use crate::directory::signal::{Body, Down, Signal, State, Up, Verdict};
use crate::leaf::{Change, Update};
use crate::search::mail::{Lookup, Outcome, Scope};
use crate::values::{Maps, PropertyMap};

/// Describes a mail or reply that concerns one object. The upkeep of links is left out.
pub fn narrate(body: &dyn Any, topology: &Topology) -> Option<String> {
    let words = Words(topology);
    None.or_else(|| {
        body.downcast_ref::<Signal>()
            .and_then(|signal| words.signal(&signal.body))
    })
    .or_else(|| body.downcast_ref::<Update>().map(update))
    .or_else(|| body.downcast_ref::<Lookup>().map(lookup))
    .or_else(|| {
        body.downcast_ref::<Outcome>()
            .map(|outcome| words.outcome(outcome))
    })
    .or_else(|| body.downcast_ref::<Forget>().and_then(forget))
    .or_else(|| match body.downcast_ref::<CacheMail>()? {
        CacheMail::Learn { cache_update, .. } => words.cache_update(cache_update),
        CacheMail::Forget(_) => None,
    })
}

struct Words<'a>(&'a Topology);

impl Words<'_> {
    fn name(&self, id: DomainId) -> &str {
        self.0.domain(id).map_or("?", |domain| &domain.name)
    }

    fn signal(&self, body: &Body) -> Option<String> {
        Some(match body {
            Body::Up(Up::Report(report)) => match &report.state {
                State::Gone => "delete".into(),
                State::Pointer(maps) => format!("pointer {}", properties(maps)),
                State::Offer(contacts) => format!("insert {}", addresses(contacts)),
                State::Reinsert(contacts) => format!("re-insert {}", addresses(contacts)),
            },
            Body::Down(Down::Verdict { verdict, .. }) => match verdict {
                Verdict::Granted => "granted".into(),
                Verdict::Kept(holder) => format!("kept at {}", self.name(*holder)),
                Verdict::Empty => "field empty".into(),
            },
            Body::Down(Down::TakeOver { contacts, .. }) => {
                format!("take over {}", addresses(contacts))
            }
            Body::Down(Down::StoredAt { holder, .. }) => {
                format!("now stored at {}", self.name(*holder))
            }
            Body::Up(_) | Body::Down(_) => return None,
        })
    }

    fn outcome(&self, outcome: &Outcome) -> String {
        let found = outcome
            .found
            .iter()
            .map(|found| format!("{} at {}", found.address, self.name(found.stored_at)));
        if outcome.found.is_empty() {
            "nothing".into()
        } else {
            found.collect::<Vec<String>>().join(", ")
        }
    }

    fn cache_update(&self, cache_update: &CacheUpdate) -> Option<String> {
        let dropped = cache_update
            .wrong
            .iter()
            .map(|node| format!("drop reference to {}", self.name(*node)));
        let kept = cache_update.reference.iter().filter(|_| cache_update.keep);
        let kept =
            kept.map(|reference| format!("cache reference to {}", self.name(reference.node)));
        Some(dropped.chain(kept).collect::<Vec<String>>().join(", "))
            .filter(|text| !text.is_empty())
    }
}

fn update(update: &Update) -> String {
    let verb = match update.change {
        Change::Insert { .. } => "insert",
        Change::Disable => "disable",
        Change::Delete => "delete",
        _ => "change an instance at",
    };
    format!("{verb} {}", update.address)
}

fn lookup(lookup: &Lookup) -> String {
    if lookup.scope == Scope::Probe {
        "lookup (cached reference)"
    } else {
        "lookup"
    }
    .into()
}

fn forget(forget: &Forget) -> Option<String> {
    matches!(forget, Forget::Object { .. }).then(|| "forget".into())
}

fn addresses(contacts: &[Contact]) -> String {
    let one = |contact: &Contact| {
        format!(
            "{}{}",
            contact.address,
            if contact.disabled { " (disabled)" } else { "" }
        )
    };
    contacts.iter().map(one).collect::<Vec<String>>().join(", ")
}

fn properties(maps: &Maps) -> String {
    match maps.listed() {
        Some([]) => "to disabled addresses".into(),
        Some([only]) if only.is_empty() => "to enabled addresses".into(),
        Some(maps) => format!(
            "with maps {}",
            maps.iter()
                .map(PropertyMap::to_string)
                .collect::<Vec<String>>()
                .join(" ")
        ),
        None => "with any maps".into(),
    }
}
