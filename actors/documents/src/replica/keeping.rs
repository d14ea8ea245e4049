//! What a replica does with a response that has come: publishes it, has it stored, or drops what it outdates.

use std::sync::Arc;

use http::header;
use worldtree_caching::{
    ContentRange, Credentials, Directives, Fields, Rules, Unstored, strong_validator,
};
use worldtree_policies::Keeping;

use super::collapsing::{PendingFetch, Sharing, Waiter};
use super::{Effect, Step, Stored, Storing};
use crate::body::Body;
use crate::copy::{
    Content, Fetched, FileId, Flow, Incoming, MAX_WHOLE, Obtained, OpenRange, Readable, Record,
    SLICE, Slices, StoredCopy, Unopened,
};
use crate::message::{Failure, Request, notes};
use crate::naming::Naming;
use crate::outcome::Outcome;

/// Responses that one document keeps for different requests. Beyond this the oldest goes.
const MAX_VARIANTS: usize = 32;

/// The range that a response has, if it is a 206 that the request asked for and that says which.
fn part_of(request: &Request, fetched: &Fetched) -> Option<ContentRange> {
    let Incoming::Remote(body) = &fetched.body else {
        return None;
    };
    let part = (fetched.status == 206 && request.asks_range())
        .then(|| ContentRange::of(&fetched.fields))??;
    let size = part.range.end - part.range.start;
    body.length()
        .is_none_or(|sent| sent == size)
        .then_some(part)
}

/// Whether later ranges can be told to be of the same bytes. Compression on the fly gives none.
fn ranges_can_be_joined(fields: &Fields) -> bool {
    let is_compressed_on_request = fields.contains_key(header::CONTENT_ENCODING)
        && fields.has_member(header::VARY, "accept-encoding");
    strong_validator(fields).is_some() && !is_compressed_on_request
}

impl<C> Step<'_, C> {
    /// Keeps the response if it may be kept, and returns it as the leader gets it.
    pub(super) fn take_in(
        &mut self,
        fetch: &PendingFetch<C>,
        fetched: Fetched,
    ) -> Result<Obtained<Unopened>, Failure> {
        let part = part_of(&fetch.leader.request, &fetched);
        let admitted = self.admit(&fetch.leader.request, &fetched, part.is_some());
        let unstored = admitted.as_ref().err().copied();
        if let Some(reason) = unstored {
            let status = part.as_ref().map_or(fetched.status, |_| 200);
            self.forget(fetch, status, reason);
        }
        let (mut status, mut fields) = (fetched.status, fetched.fields);
        let confirmed = matches!(fetched.body, Incoming::Same);
        let (body, copy) = match (fetched.body, admitted) {
            (Incoming::Same, admitted) => {
                let held = fetch.held.as_ref().ok_or(Failure::OriginDown)?;
                let copy = admitted.ok().map(|(mut record, rules)| {
                    record.sliced = held.record.sliced;
                    record.digest = record.digest.or(held.record.digest);
                    let mut copy = StoredCopy::new(record, rules, held.content.clone(), held.file);
                    copy.unsaved = true;
                    self.publish(fetch, copy, true)
                });
                match copy {
                    // Its slices are fetched by its record, even for the one client that may have it.
                    None if held.record.sliced.is_some() => return Err(Failure::Unreadable),
                    copy => (held.content.for_reader(), copy),
                }
            }
            (Incoming::Local(content), admitted) => {
                let body = content.for_reader();
                let copy = |(record, rules)| StoredCopy::new(record, rules, content, None);
                let copy = admitted.ok().map(copy);
                (body, copy.map(|copy| self.publish(fetch, copy, false)))
            }
            (Incoming::Remote(body), Ok(admitted)) => self.receive(fetch, admitted, part, body),
            (Incoming::Remote(body), Err(_)) => (passing(body), None),
        };
        if let Some((copy, _)) = &copy {
            status = copy.record.status;
            if fetched.status == 206 {
                fields.remove(header::CONTENT_RANGE);
            }
        }
        let forwarded = Outcome::Forwarded {
            why: fetch.leader.why,
            confirmed,
            stored: !confirmed && copy.as_ref().is_some_and(|(_, is_kept)| *is_kept),
            collapsed: false,
            unstored,
        };
        Ok(Obtained {
            status,
            fields,
            age: fetched.age,
            body: body.ok_or(Failure::Busy)?,
            outcome: (fetched.stale).map_or(forwarded, |(why, by)| Outcome::Stale { why, by }),
            copy: copy.map(|(copy, _)| copy),
        })
    }

    /// The record for a response, or for the whole of which it `is_part`, if that may be kept.
    fn admit(
        &self,
        request: &Request,
        fetched: &Fetched,
        is_part: bool,
    ) -> Result<(Record, Rules), Unstored> {
        let (judge, document) = (self.situation.judge, &self.replica.document);
        let status = if is_part { 200 } else { fetched.status };
        let rules = judge.rules.of_response(
            document,
            fetched.grant,
            request.credentials(),
            (status, &fetched.fields),
            judge.now,
        )?;
        let grant = match fetched.grant {
            Some(grant) if grant.policy.keeping() != Keeping::Discard => grant,
            None if Directives::of(&request.fields).no_store => return Err(Unstored::NoStore),
            _ => return Err(Unstored::Policy),
        };
        let mut fields = fetched.fields.detached();
        // A cookie is for the client whose request brought it, and for no other. Trailers are not stored.
        fields.remove(header::SET_COOKIE);
        fields.remove(header::TRAILER);
        notes::take(&mut fields);
        if is_part {
            fields.remove(header::CONTENT_RANGE);
        }
        let record = Record {
            document: Arc::clone(document),
            status,
            selector: judge.rules.selector(request, &fields),
            fields,
            grant,
            checked: judge.now,
            age: fetched.age,
            digest: fetched.digest,
            checksums: Default::default(),
            sliced: None,
        };
        Ok((record, rules))
    }

    /// Takes in a body that may be kept: in slices, in one piece, or, if it is a range of a small file, afterwards.
    fn receive(
        &mut self,
        fetch: &PendingFetch<C>,
        (mut record, rules): (Record, Rules),
        part: Option<ContentRange>,
        body: Body,
    ) -> (Option<Unopened>, Option<(Arc<StoredCopy>, bool)>) {
        let sliced = (part
            .clone()
            .or_else(|| self.too_large_for_one_piece(&record, &body)))
        .filter(|part| part.length > SLICE && ranges_can_be_joined(&record.fields));
        let held = fetch.held.as_ref().map(|held| &held.record);
        // Slices have no digest of the whole, so their validator must show a change.
        if let Some(held) = held.filter(|held| sliced.is_some() || held.sliced.is_some())
            && strong_validator(&held.fields) != strong_validator(&record.fields)
        {
            self.effects.push(Effect::Changed);
        }
        let storing = |content: &Content| Storing {
            content: content.clone(),
            era: fetch.era,
            replaced: held.and_then(|held| held.digest),
        };
        if let Some(ContentRange { range, length }) = sliced {
            (record.sliced, record.digest) = (Some(length), None);
            let slices = Slices::new(length);
            let begun = slices.park(range.start, Some(OpenRange::new(range, body.into_chunks())));
            let content = Content::Sliced(Arc::clone(&slices));
            let (storing, copy) = (
                storing(&content),
                StoredCopy::new(record, rules, content, None),
            );
            let (copy, is_kept) = self.publish(fetch, copy, false);
            match is_kept {
                true => (self.effects).push(Effect::StoreHead(
                    storing,
                    Arc::clone(&slices),
                    copy.record.clone(),
                )),
                false => drop(slices.head.set(None)),
            }
            return (
                Some(Unopened::Sliced(slices, Some(begun))),
                Some((copy, is_kept)),
            );
        }
        if let Some(part) = part.as_ref().filter(|part| part.range != (0..part.length)) {
            self.withdraw_held(fetch);
            match part.length <= MAX_WHOLE {
                true => self.dispatch(Waiter::new(fetch.leader.request.in_background(), None)),
                false => self.replica.sharing = Sharing::Unshared,
            }
            return (passing(body), None);
        }
        let flow = Flow::new(part.map(|part| part.length).or(body.length()));
        let content = Content::Arriving(Arc::clone(&flow));
        let (storing, reader) = (storing(&content), content.for_reader());
        let (copy, is_kept) =
            self.publish(fetch, StoredCopy::new(record, rules, content, None), false);
        let record = is_kept.then(|| copy.record.clone());
        self.effects
            .push(Effect::Receive(storing, flow, body, record));
        (reader, Some((copy, is_kept)))
    }

    /// All of a body, if it is large or does not fit the pool, and its source offers ranges.
    fn too_large_for_one_piece(&self, record: &Record, body: &Body) -> Option<ContentRange> {
        let length = body.length()?;
        let is_large = length > MAX_WHOLE || length >= self.situation.quota;
        let has_ranges = record.fields.has_member(header::ACCEPT_RANGES, "bytes");
        (is_large && has_ranges && record.status == 200).then_some(ContentRange {
            range: 0..length,
            length,
        })
    }

    /// Puts `copy` in place of those that answered the same request. With false if it came too late to be kept.
    fn publish(
        &mut self,
        fetch: &PendingFetch<C>,
        copy: StoredCopy,
        confirmed: bool,
    ) -> (Arc<StoredCopy>, bool) {
        let (copy, judge, all) = (Arc::new(copy), self.situation.judge, &mut self.copies.all);
        if !copy.survives(judge.purges) {
            return (copy, false);
        }
        self.replica.sharing = match judge.is_fresh(&copy) {
            true => Sharing::Shared,
            false => Sharing::Unshared,
        };
        let is_held = |old| (fetch.held.as_ref()).is_some_and(|held| Arc::ptr_eq(held, old));
        // A confirmation that another fetch overtook would bring back a body that is gone or older.
        if self.copies.era != fetch.era || confirmed && !all.iter().any(is_held) {
            return (copy, false);
        }
        let key = fetch.leader.request.key();
        let mut dropped =
            Vec::from_iter(all.extract_if(.., |old| old.record.selector.matches(key)));
        all.insert(0, Arc::clone(&copy));
        dropped.extend(all.drain(all.len().min(MAX_VARIANTS)..));
        self.copies.unshared = None;
        self.remove_files(&dropped, copy.file);
        self.note_expiry();
        (copy, true)
    }

    /// Takes note of a response that cannot be kept, and drops the copy that it has outdated.
    fn forget(&mut self, fetch: &PendingFetch<C>, status: u16, reason: Unstored) {
        let (request, rules) = (&fetch.leader.request, self.situation.judge.rules);
        // These answer the request's own ranges or conditions, and say nothing of the document.
        if matches!(status, 206 | 304 | 412 | 416) {
            return;
        }
        let is_authorized = request.credentials().authorization;
        // Only the origin's own word sends later requests past the replica: a policy may change, and an error pass.
        if rules.naming(&request.document) == Naming::Targets
            && reason != Unstored::Policy
            && status < 500
            && !Directives::of(&request.fields).no_store
        {
            self.copies.unshared = match is_authorized {
                true => self.copies.unshared.or(Some(Unstored::Authorization)),
                false => Some(reason),
            };
        }
        if is_authorized {
            return;
        }
        self.replica.sharing = Sharing::Unshared;
        if status == 200 {
            self.effects.push(Effect::Refused(reason));
        }
        if status < 500 {
            self.withdraw_held(fetch);
        }
    }

    fn withdraw_held(&mut self, fetch: &PendingFetch<C>) {
        if let Some(held) = &fetch.held {
            self.withdraw(|copy| std::ptr::eq(copy, &**held));
        }
    }

    fn withdraw(&mut self, unwanted: impl Fn(&StoredCopy) -> bool) {
        let dropped = Vec::from_iter(self.copies.all.extract_if(.., |copy| unwanted(copy)));
        self.has_withdrawn |= !dropped.is_empty();
        self.remove_files(&dropped, None);
    }

    fn remove_files(&mut self, dropped: &[Arc<StoredCopy>], keep: Option<FileId>) {
        let files = dropped.iter().filter_map(|copy| copy.file);
        self.effects.extend(
            files
                .filter(|file| Some(*file) != keep)
                .map(Effect::RemoveFile),
        );
    }

    /// The pool evicts expired documents first.
    fn note_expiry(&mut self) {
        let last = (self.copies.all.iter())
            .filter_map(|copy| copy.expires())
            .max();
        self.effects.extend(last.map(Effect::Expires));
    }

    pub(super) fn stored(&mut self, storing: &Storing, stored: Option<Stored>) {
        let is_it = |copy: &StoredCopy| copy.content.is_same_arrival(&storing.content);
        let Some(stored) = stored else {
            return self.withdraw(is_it);
        };
        let Some(copy) = self.copies.all.iter_mut().find(|copy| is_it(copy)) else {
            return self.effects.push(Effect::RemoveFile(stored.file));
        };
        let size = stored.content.length().unwrap_or(0);
        let mut whole = copy.moved_to(stored.content, Some(stored.file));
        whole.record.digest = stored.digest;
        *copy = Arc::new(whole);
        self.note_expiry();
        self.effects.push(Effect::Kept(stored.digest, size));
        if (storing.replaced.zip(stored.digest)).is_some_and(|(old, new)| old != new) {
            self.effects.push(Effect::Changed);
        }
    }

    pub(super) fn loaded(&mut self, era: u64, found: Vec<(FileId, Record, Content)>) {
        let (judge, mut copies) = (self.situation.judge, Vec::new());
        for (file, record, content) in found {
            let rules = judge.rules.of_response(
                &record.document,
                Some(record.grant),
                Credentials::NONE,
                (record.status, &record.fields),
                record.checked,
            );
            let copy = rules.map(|rules| StoredCopy::new(record, rules, content, Some(file)));
            match copy.ok().filter(|copy| copy.survives(judge.purges)) {
                Some(copy) => copies.push(Arc::new(copy)),
                None => self.effects.push(Effect::RemoveFile(file)),
            }
        }
        copies.sort_by_key(|copy| std::cmp::Reverse(copy.record.checked));
        if self.copies.era == era {
            self.copies.all = copies;
        }
        self.replica.sharing = Sharing::Shared;
        self.note_expiry();
        for waiter in self.replica.loading.take().unwrap_or_default() {
            self.dispatch(waiter);
        }
    }
}

fn passing(body: Body) -> Option<Unopened> {
    Some(Unopened::Ready(Readable::Passing(body)))
}
