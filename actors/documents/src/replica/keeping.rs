//! What a replica does with a response that has come: publishes it, stores it, or drops what it outdates.

use std::sync::Arc;

use actix::{AsyncContext, Context};

use super::actor::{Event, Flight, Replica};
use super::flow::Flow;
use super::{Content, Digest, Record, Source, StoredCopy};
use crate::http::{Rules, header};
use crate::message::{Body, Failure, Outcome, Request};
use crate::policy::Keeping;
use crate::pool::FileId;
use crate::server::{Obtained, Verdict};
use crate::upstream::{Fetched, Incoming};

/// Responses that one document keeps for different requests. Beyond this the oldest goes.
const MAX_VARIANTS: usize = 32;

pub(super) struct Stored {
    file: FileId,
    content: Content,
    digest: Digest,
}

impl Replica {
    /// Keeps the response if it may be kept, and returns it as the leader gets it.
    pub(super) fn take_in(
        &mut self,
        flight: &Flight,
        fetched: Fetched,
        context: &Context<Self>,
    ) -> Result<Obtained, Failure> {
        let request = &flight.leader.request;
        let kept = self.record(request, &fetched);
        let Fetched {
            status,
            fields,
            age,
            body,
            ..
        } = fetched;
        let confirmed = matches!(body, Incoming::Same);
        let held = flight.held.as_deref().filter(|_| confirmed);
        let (content, arriving) = match body {
            Incoming::Same => (held.ok_or(Failure::OriginDown)?.content.clone(), None),
            Incoming::Local(content) => (content, None),
            Incoming::Remote(body) if kept.is_none() => {
                self.forget(flight, status);
                let outcome = Outcome::passed(flight.leader.why);
                return Ok(Obtained {
                    status,
                    fields,
                    age,
                    source: Source::Passing(body),
                    outcome,
                    copy: None,
                });
            }
            Incoming::Remote(body) => {
                let flow = Flow::new(body.length());
                (Content::Arriving(Arc::clone(&flow)), Some((flow, body)))
            }
        };
        let source = content.source().ok_or(Failure::Busy)?;
        let copy = kept.map(|(mut record, rules)| {
            record.digest = record.digest.or(held.and_then(|held| held.record.digest));
            let mut copy = StoredCopy::new(record, rules, content, held.and_then(|held| held.file));
            copy.unsaved = confirmed;
            Arc::new(copy)
        });
        let stored = match &copy {
            Some(copy) => self.publish(flight, copy, confirmed),
            None => self.forget(flight, status),
        };
        if let (Some((flow, body)), Some(copy)) = (arriving, &copy) {
            self.fill(
                flight,
                flow,
                body,
                stored.then(|| copy.record.clone()),
                context,
            );
        }
        let outcome = Outcome::Forwarded {
            why: flight.leader.why,
            confirmed,
            stored: stored && !confirmed,
            collapsed: false,
        };
        Ok(Obtained {
            status,
            fields,
            age,
            source,
            outcome,
            copy,
        })
    }

    fn record(&self, request: &Request, fetched: &Fetched) -> Option<(Record, Rules)> {
        let grant = fetched
            .grant
            .filter(|grant| grant.policy.keeping() != Keeping::Discard)?;
        let checked = self.server.now();
        let rules = self.server.rules(
            fetched.status,
            &fetched.fields,
            request.is_authorized(),
            checked,
        )?;
        let mut fields = fetched.fields.clone();
        // A cookie is for the client whose request brought it, and for no other.
        fields.remove(header::SET_COOKIE);
        let selector = self.server.selector(request, &fields);
        let (document, status, age, digest) = (
            Arc::clone(&self.slot.document),
            fetched.status,
            fetched.age,
            fetched.digest,
        );
        Some((
            Record {
                document,
                status,
                fields,
                selector,
                grant,
                checked,
                age,
                digest,
            },
            rules,
        ))
    }

    /// Puts `copy` in place of those that answered the same request. False if it came too late to be kept.
    fn publish(&mut self, flight: &Flight, copy: &Arc<StoredCopy>, confirmed: bool) -> bool {
        let request = &flight.leader.request;
        if !copy.survives(&self.server.purges.load()) {
            return false;
        }
        self.unshared = self.server.judge(copy, None) != Verdict::Fresh;
        let dropped = self.slot.publish(flight.era, |copies| {
            let is_held = |old: &Arc<StoredCopy>| {
                flight
                    .held
                    .as_ref()
                    .is_some_and(|held| Arc::ptr_eq(held, old))
            };
            // A confirmation that another fetch overtook would bring back a body that is gone or older.
            if confirmed && !copies.iter().any(is_held) {
                return None;
            }
            let replaced = |old: &mut Arc<StoredCopy>| {
                old.record.selector.matches(&request.fields, request.https)
            };
            let mut dropped: Vec<_> = copies.extract_if(.., replaced).collect();
            copies.insert(0, Arc::clone(copy));
            dropped.extend(copies.drain(copies.len().min(MAX_VARIANTS)..));
            Some(dropped)
        });
        dropped
            .flatten()
            .map(|dropped| self.remove_files(&dropped, copy.file))
            .is_some()
    }

    /// Drops the copy that a response which cannot be kept has outdated. Always false: nothing was stored.
    fn forget(&mut self, flight: &Flight, status: u16) -> bool {
        if flight.leader.request.is_authorized() {
            return false;
        }
        self.unshared = true;
        if let Some(held) = flight.held.as_ref().filter(|_| status < 500) {
            self.withdraw(flight.era, |copy| std::ptr::eq(copy, &**held));
        }
        false
    }

    fn withdraw(&self, era: u64, unwanted: impl Fn(&StoredCopy) -> bool) {
        let dropped = self.slot.publish(era, |copies| {
            (
                copies
                    .extract_if(.., |copy| unwanted(copy))
                    .collect::<Vec<_>>(),
                copies.len(),
            )
        });
        match dropped {
            Some((dropped, 0)) if !dropped.is_empty() && !self.is_fetching() => {
                self.server.pool.evict(&self.slot)
            }
            Some((dropped, _)) => self.remove_files(&dropped, None),
            None => {}
        }
    }

    fn remove_files(&self, dropped: &[Arc<StoredCopy>], keep: Option<FileId>) {
        for file in dropped
            .iter()
            .filter_map(|copy| copy.file)
            .filter(|file| Some(*file) != keep)
        {
            self.server.pool.remove_file(self.slot.key, file);
        }
    }

    /// Takes the body in, whatever becomes of the clients, and stores it if there is a record.
    fn fill(
        &self,
        flight: &Flight,
        flow: Arc<Flow>,
        body: Body,
        record: Option<Record>,
        context: &Context<Self>,
    ) {
        let draft = record
            .as_ref()
            .and_then(|_| self.server.pool.draft(flow.length));
        let (slot, era, replica) = (Arc::clone(&self.slot), flight.era, context.address());
        let (replaced, hold) = (
            flight.held.as_ref().and_then(|held| held.record.digest),
            slot.hold(),
        );
        let pool = Arc::clone(&self.server.pool);
        let store = async move |flow: &Flow| {
            let arrived = flow.fill(body.into_chunks(), draft).await.ok()?;
            let ((draft, rest), digest) = (arrived.draft?, arrived.digest);
            let record = Record {
                digest: Some(digest),
                ..record?
            };
            let commit = move || draft.commit(rest, &record, &slot, era);
            let (file, path) = pool.write_behind(commit).await.ok()?;
            let on_disk = Content::File {
                path: Arc::new(path),
                length: arrived.length,
                stamp: None,
            };
            Some(Stored {
                file,
                content: arrived.bytes.map_or(on_disk, Content::Memory),
                digest,
            })
        };
        self.server.mesh.spawn(async move {
            let stored = store(&flow).await;
            replica.do_send(Event::Filled {
                flow,
                era,
                stored,
                replaced,
                _hold: hold,
            });
        });
    }

    pub(super) fn filled(
        &self,
        flow: &Arc<Flow>,
        era: u64,
        stored: Option<Stored>,
        replaced: Option<Digest>,
    ) {
        let is_filled = |copy: &StoredCopy| matches!(&copy.content, Content::Arriving(other) if Arc::ptr_eq(other, flow));
        let Some(Stored {
            file,
            content,
            digest,
        }) = stored
        else {
            return self.withdraw(era, is_filled);
        };
        let size = content.length().unwrap_or(0);
        let placed = self.slot.publish(era, |copies| {
            let copy = copies.iter_mut().find(|copy| is_filled(copy))?;
            let mut whole = StoredCopy::new(
                Record {
                    digest: Some(digest),
                    ..copy.record.clone()
                },
                copy.rules,
                content,
                Some(file),
            );
            whole.unsaved = copy.unsaved;
            *copy = Arc::new(whole);
            Some(())
        });
        match placed.flatten() {
            Some(()) => self
                .server
                .stored(&self.slot.document, digest, size, replaced),
            None => self.server.pool.remove_file(self.slot.key, file),
        }
    }
}
