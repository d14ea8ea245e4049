//! The holder's side: which objects are worth a lease, and the answers that it gives under one.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use worldtree_mesh::{ActorKey, Binding, Envelope, Time};
use worldtree_topology::{DomainId, Slice};

use super::{Borrow, Grant, MAX_OBJECTS, Recall, STEADY_AFTER};
use crate::api::Found;
use crate::cache::Reference;
use crate::directory::Contact;
use crate::router::Router;
use crate::search::mail::{Lookup, Outcome, Scope};
use crate::search::rank_addresses;
use crate::values::Handle;

/// A lease pays once an object is asked for this often within that time.
const OFTEN: (u32, Duration) = (4, Duration::from_secs(2));
/// A later answer would have little of its lease left.
const BORROW_WITHIN: Duration = Duration::from_secs(2);

type Key = (DomainId, Handle);

struct Copy {
    contacts: Arc<[Contact]>,
    renew_at: Time,
    until: Time,
}

#[derive(Default)]
struct Object {
    /// Lookups that went to the leaf, since `counted_from`.
    lookups: u32,
    counted_from: Time,
    /// The number of the request that is under way. A recall may overtake its answer, and so takes this away.
    request: Option<u64>,
    copy: Option<Copy>,
}

#[derive(Default)]
pub(crate) struct Held {
    objects: HashMap<Key, Object>,
    requests: u64,
    next_sweep: Time,
}

impl Held {
    /// Counts a lookup that went to the leaf. Returns the number of a request to make.
    fn count(&mut self, key: &Key, now: Time) -> Option<u64> {
        if self.next_sweep <= now {
            self.next_sweep = now + OFTEN.1;
            self.objects.retain(|_, object| {
                now < object.counted_from + OFTEN.1
                    || object.request.is_some()
                    || object.copy.as_ref().is_some_and(|copy| now < copy.until)
            });
        }
        if self.objects.len() < MAX_OBJECTS && !self.objects.contains_key(key) {
            self.objects.insert(key.clone(), Object::default());
        }
        let object = self.objects.get_mut(key)?;
        if object.lookups == 0 || object.counted_from + OFTEN.1 <= now {
            (object.lookups, object.counted_from) = (0, now);
        }
        object.lookups += 1;
        // Once in each such time, so that a leaf which refuses is not asked at every lookup.
        (object.lookups == OFTEN.0).then(|| self.request(key))?
    }

    fn request(&mut self, key: &Key) -> Option<u64> {
        let object = self
            .objects
            .get_mut(key)
            .filter(|object| object.request.is_none())?;
        self.requests += 1;
        Some(*object.request.insert(self.requests))
    }

    /// The addresses, and the number of a renewal to ask for.
    fn read(&mut self, key: &Key, now: Time) -> Option<(Arc<[Contact]>, Option<u64>)> {
        let copy = self
            .objects
            .get_mut(key)?
            .copy
            .as_mut()
            .filter(|copy| now < copy.until)?;
        let (contacts, is_due) = (Arc::clone(&copy.contacts), copy.renew_at <= now);
        if is_due {
            copy.renew_at = Time::NEVER;
        }
        Some((contacts, is_due.then(|| self.request(key)).flatten()))
    }

    /// The lease counts from before the leaf began it, and is a tenth shorter, so that clocks may differ in rate.
    fn take(&mut self, key: &Key, (number, asked): (u64, Time), grant: Option<Grant>) {
        if let Some(object) = self.objects.get_mut(key)
            && object
                .request
                .take_if(|request| *request == number)
                .is_some()
            && let Some(Grant { contacts, lasts }) = grant
        {
            object.copy = Some(Copy {
                contacts: contacts.into(),
                renew_at: asked + lasts * 2 / 5,
                until: asked + lasts * 9 / 10,
            });
        }
    }
}

impl Router {
    pub(crate) fn take_recalls(&self) -> Binding {
        let held = Arc::clone(&self.held);
        self.mesh.serve(
            ActorKey::HOST,
            move |Envelope { mail, reply, .. }: Envelope<Recall>| {
                held.lock().objects.remove(&(mail.leaf, mail.handle));
                reply.send(());
            },
        )
    }

    /// What the leaf would answer, if this host has a lease on that.
    pub(crate) fn read_leased(&self, leaf: DomainId, lookup: &Lookup) -> Option<Outcome> {
        let (view, clock, query) = (self.mesh.view(), self.mesh.clock(), &lookup.query);
        let domain = view
            .topology
            .domain(leaf)
            .filter(|domain| domain.is_leaf() && !view.solo() && lookup.watcher.is_none())?;
        let key = (leaf, query.handle.clone());
        let (contacts, renewal) = self.held.lock().read(&key, clock.now())?;
        renewal.inspect(|number| self.borrow(key, *number));
        let mut found = rank_addresses(&contacts, (leaf, clock.wall()), &view.distances, query);
        // Only the leaf can take the search further up.
        if matches!(lookup.scope, Scope::Climb { .. }) && found.len() < query.limit {
            return None;
        }
        let maps = contacts.iter().map(|contact| contact.properties).collect();
        let reference = Reference::to(found.first()?, maps, &domain.mobility, &view.topology);
        found.truncate(query.limit);
        self.counters.leased_answers.add(1);
        Some(Outcome {
            found,
            visited: vec![leaf],
            unreachable: Vec::new(),
            reference: Some(reference).filter(|_| query.limit == 1),
        })
    }

    /// Takes note of a node's answer, which may make its object worth a lease.
    pub(crate) fn note_answer(&self, node: DomainId, handle: Handle, found: &[Found]) {
        let is_steady_there =
            |one: &Found| one.leaf == node && one.stored_at == node && one.age >= STEADY_AFTER;
        let view = self.mesh.view();
        let Some(leaf) = view
            .topology
            .domain(node)
            .filter(|_| !found.is_empty() && found.iter().all(is_steady_there))
        else {
            return;
        };
        let slice = Slice::holding(handle.slot(), leaf.partitions);
        if view.topology.cache().entries > 0
            && !view.solo()
            && !self.partitions.has(ActorKey {
                domain: node,
                slice,
            })
        {
            let key = (node, handle);
            let request = self.held.lock().count(&key, self.mesh.clock().now());
            request.inspect(|number| self.borrow(key, *number));
        }
    }

    fn borrow(&self, key: Key, number: u64) {
        let (router, asked) = (self.clone(), self.mesh.clock().now());
        self.mesh.spawn_send(async move {
            let mail = Borrow {
                handle: key.1.clone(),
            };
            let grant = router
                .read(None, key.0, key.1.slot(), mail, BORROW_WITHIN)
                .await;
            router
                .held
                .lock()
                .take(&key, (number, asked), grant.flatten());
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_that_a_recall_has_overtaken_is_not_taken() {
        let (mut held, key) = (
            Held::default(),
            (DomainId::of_leaf("a"), Handle::parse("b").unwrap()),
        );
        let ask = |held: &mut Held| {
            (0..4)
                .filter_map(|_| held.count(&key, Time::ZERO))
                .next()
                .unwrap()
        };
        let grant = || {
            Some(Grant {
                contacts: Vec::new(),
                lasts: Duration::from_secs(1),
            })
        };
        let first = ask(&mut held);
        held.objects.remove(&key);
        let second = ask(&mut held);
        held.take(&key, (first, Time::ZERO), grant());
        assert!(held.read(&key, Time::ZERO).is_none());
        held.take(&key, (second, Time::ZERO), grant());
        let lasts = [899, 900].map(|ms| {
            held.read(&key, Time::ZERO + Duration::from_millis(ms))
                .is_some()
        });
        assert_eq!(lasts, [true, false]);
    }

    #[test]
    fn a_host_borrows_65_536_objects() {
        let (mut held, leaf) = (Held::default(), DomainId::of_leaf("a"));
        let is_never_borrowed = |object: &usize| {
            let key = (leaf, Handle::parse(&object.to_string()).unwrap());
            (0..4).all(|_| held.count(&key, Time::ZERO).is_none())
        };
        assert_eq!((0..=65_536).find(is_never_borrowed), Some(65_536));
    }
}
