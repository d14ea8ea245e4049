//! What a replica does with a response that has come: publishes it, stores it, or drops what it outdates.

use std::sync::Arc;

use actix::{AsyncContext, Context};

use super::actor::{Event, Flight, Replica};
use super::flow::Flow;
use super::{Content, Digest, Record, Source, StoredCopy};
use crate::http::{Credentials, Directives, Rules, Unstored, header};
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
        let unstored = kept.as_ref().err().copied();
        if let Some(reason) = unstored {
            self.forget(flight, fetched.status, reason);
        }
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
            Incoming::Remote(body) if kept.is_err() => {
                let outcome = Outcome::passed(flight.leader.why, unstored);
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
        let copy = kept.ok().map(|(mut record, rules)| {
            record.digest = record.digest.or(held.and_then(|held| held.record.digest));
            let mut copy = StoredCopy::new(record, rules, content, held.and_then(|held| held.file));
            copy.unsaved = confirmed;
            Arc::new(copy)
        });
        let stored = (copy.as_ref()).is_some_and(|copy| self.publish(flight, copy, confirmed));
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
            unstored,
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

    fn record(&self, request: &Request, fetched: &Fetched) -> Result<(Record, Rules), Unstored> {
        let checked = self.server.now();
        let rules = self.server.rules(
            &self.slot.document,
            fetched.grant,
            Credentials::of(&request.fields),
            (fetched.status, &fetched.fields),
            checked,
        )?;
        let grant = match fetched.grant {
            Some(grant) if grant.policy.keeping() != Keeping::Discard => grant,
            None if Directives::of(&request.fields).no_store => return Err(Unstored::NoStore),
            _ => return Err(Unstored::Policy),
        };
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
        Ok((
            Record {
                document,
                status,
                fields,
                selector,
                grant,
                checked,
                age,
                digest,
                checksums: Default::default(),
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
        self.note_expiry();
        dropped
            .flatten()
            .map(|dropped| self.remove_files(&dropped, copy.file))
            .is_some()
    }

    /// Takes note of a response that cannot be kept, and drops the copy that it has outdated.
    fn forget(&mut self, flight: &Flight, status: u16, reason: Unstored) {
        if flight.leader.request.is_authorized() {
            return;
        }
        if status == 200 {
            self.server.refusals.note(reason);
        }
        self.unshared = true;
        if let Some(held) = flight.held.as_ref().filter(|_| status < 500) {
            self.withdraw(flight.era, |copy| std::ptr::eq(copy, &**held));
        }
    }

    /// Tells the pool, which evicts expired documents first.
    pub(super) fn note_expiry(&self) {
        if let Some(last) = (self.slot.copies().iter())
            .filter_map(|copy| copy.expires())
            .max()
        {
            self.server.pool.expires(self.slot.key, last);
        }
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
            let commit = move || draft.commit(rest, record, &slot, era);
            let (file, on_disk) = pool.write_behind(commit).await.ok()?;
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
        self.note_expiry();
        match placed.flatten() {
            Some(()) => self
                .server
                .stored(&self.slot.document, digest, size, replaced),
            None => self.server.pool.remove_file(self.slot.key, file),
        }
    }
}
