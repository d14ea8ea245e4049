//! Reads a body that is kept in slices: each from the pool, from a fetch that is under way, or from the source.
//!
//! Say a client asks for slices 0 to 9, and the pool has 0, 1 and 7. Two come from disk. Then one request asks the
//! source for 2 to 6, and its response is cut into slices as the client gets to them. Slice 7 comes from disk, and a
//! second request brings 8 and 9. Each response must name the same version as the copy's head. If one does not, the
//! copy is dropped and the download ends short, so nobody gets a mix.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::{Method, StatusCode, header};
use parking_lot::Mutex;
use worldtree_caching::{ContentRange, Directives, Extent, strong_validator};
use worldtree_topology::Caching;

use super::Cache;
use crate::body::{Body, Chunks, next_in_time};
use crate::copy::{
    Arrival, DocumentKey, Flow, Obtained, OpenRange, Parked, Readable, SLICE, Slices, StoredCopy,
};
use crate::message::{Failure, Request, Response};
use crate::outcome::{Forward, Outcome};
use crate::pool::SliceId;

/// One request's access to a sliced copy.
struct SlicedBody {
    cache: Arc<Cache>,
    copy: Arc<StoredCopy>,
    slices: Arc<Slices>,
    key: DocumentKey,
    /// What the source is sent, with a range added.
    request: Request,
    /// Why the source last gave no slice.
    trouble: Mutex<Option<Trouble>>,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Trouble {
    #[error(transparent)]
    Failed(Failure),
    #[error("the document has changed")]
    Outdated,
}

/// Gets the first byte that the request needs, so that a failure or a new version can still be answered properly.
/// `None` if the copy is outdated.
pub(super) async fn open(
    cache: &Arc<Cache>,
    request: &Request,
    mut head: Obtained<()>,
    slices: Arc<Slices>,
    begun: Option<Parked>,
) -> Result<Option<Obtained>, Failure> {
    let (copy, length) = (head.copy.clone().ok_or(Failure::Unreadable)?, slices.length);
    let extent = Extent::of(
        (&request.method, &request.fields),
        (head.status, &head.fields),
        Some(length),
        cache.rules.dates(&request.document),
    );
    let (wanted, body) = (
        extent.ranges(length),
        SlicedBody::new(cache, copy, slices, request),
    );
    if !wanted.iter().all(|range| body.has(range)) {
        if Directives::of_request(&request.fields).only_if_cached {
            return Err(Failure::NotCached);
        }
        if head.outcome == Outcome::Hit {
            head.outcome = Outcome::passed(Forward::Partial, None);
        }
    }
    let mut primed = None;
    if let Some(range) = wanted.into_iter().next() {
        let mut cursor = Cursor::new(&body, range.clone(), begun);
        match cursor.next().await {
            Ok(first) => primed = Some((range, stream::iter(first.map(Ok)).chain(cursor.chunks()))),
            Err(_) => match *body.trouble.lock() {
                Some(Trouble::Outdated) => return Ok(None),
                Some(Trouble::Failed(failure)) => return Err(failure),
                None => return Err(cache.source(&request.document).unreachable()),
            },
        }
    }
    let read = Box::new(move |range: Range<u64>| match primed.take() {
        Some((first, chunks)) if first == range => chunks.boxed(),
        _ => Cursor::new(&body, range, None).chunks(),
    });
    Ok(Some(head.with_body(Readable::Ranged { length, read }).0))
}

impl SlicedBody {
    fn new(
        cache: &Arc<Cache>,
        copy: Arc<StoredCopy>,
        slices: Arc<Slices>,
        request: &Request,
    ) -> Arc<Self> {
        let mut request = request.unconditional().without_range();
        request.fields.remove(header::CACHE_CONTROL);
        request.fields.remove(header::PRAGMA);
        // Such a copy was fetched without a cookie, so its slices are too.
        if !copy.rules.for_everyone && cache.rules.caching(&request.document) == Caching::Safe {
            request.fields.remove(header::COOKIE);
        }
        Arc::new(Self {
            cache: Arc::clone(cache),
            key: DocumentKey::of(&request.document),
            copy,
            slices,
            request,
            trouble: Mutex::default(),
        })
    }

    /// `None` while the head is not stored.
    fn id(&self, number: u64) -> Option<SliceId> {
        Some(SliceId {
            document: self.key,
            head: (*self.slices.head.get()?)?,
            number,
        })
    }

    fn stored(&self, number: u64) -> Option<SliceId> {
        self.id(number).filter(|id| self.cache.pool.has_slice(*id))
    }

    fn has(&self, range: &Range<u64>) -> bool {
        (range.start / SLICE..range.end.div_ceil(SLICE)).all(|number| {
            let is_arriving = self.slices.arriving.lock().contains_key(&number);
            is_arriving || self.stored(number).is_some()
        })
    }

    /// The part of the body that a response has, if it is of the copy's version and may be shared as that was.
    fn part_in(&self, response: &Response) -> Option<Range<u64>> {
        let (record, length, rules) = (&self.copy.record, self.slices.length, &self.cache.rules);
        let part = match response.status {
            StatusCode::PARTIAL_CONTENT => ContentRange::of(&response.fields)?,
            StatusCode::OK if response.body.length() == Some(length) => ContentRange {
                range: 0..length,
                length,
            },
            _ => return None,
        };
        let (credentials, head) = (self.request.credentials(), (200, &response.fields));
        let shared = rules.of_response(&record.document, None, credentials, head, self.cache.now());
        let coding = header::CONTENT_ENCODING;
        let is_same = part.length == length
            && strong_validator(&response.fields) == strong_validator(&record.fields)
            && response.fields.get(&coding) == record.fields.get(&coding);
        (is_same && shared.is_ok()).then_some(part.range)
    }

    /// Asks the source for a range. What it gives may start earlier, and end sooner.
    async fn ask(&self, range: Range<u64>) -> Result<OpenRange, Trouble> {
        let (mut request, source) = (
            self.request.clone(),
            self.cache.source(&self.request.document),
        );
        request.method = Method::GET;
        (request.fields).set(
            header::RANGE,
            format!("bytes={}-{}", range.start, range.end - 1),
        );
        let _admission = self.cache.admit().map_err(Trouble::Failed)?;
        let response = source.pass(request, Body::EMPTY).await;
        let response = response.map_err(Trouble::Failed)?;
        if response.status.is_server_error() || response.status == StatusCode::TOO_MANY_REQUESTS {
            return Err(Trouble::Failed(source.unreachable()));
        }
        match self
            .part_in(&response)
            .filter(|part| part.contains(&range.start))
        {
            Some(part) => Ok(OpenRange::new(part, response.body.into_chunks())),
            None => {
                self.outdate();
                Err(Trouble::Outdated)
            }
        }
    }

    fn outdate(&self) {
        let is_it = |copy: &StoredCopy| copy.content.is_same_arrival(&self.copy.content);
        let published = self.cache.published(&self.request.document);
        if published.is_some_and(|published| published.read().find(is_it).is_some()) {
            self.cache.changed(Arc::clone(&self.request.document));
        }
    }

    /// The first bytes of `wanted`, from the `open` response if that is there, or else from a new one up to `horizon`.
    async fn read(
        &self,
        open: &mut Option<OpenRange>,
        wanted: Range<u64>,
        horizon: u64,
    ) -> io::Result<Bytes> {
        let is_there = |open: &&mut OpenRange| open.range.start == wanted.start;
        // A response that has waited for a paused player may have been closed meanwhile.
        if let Some(open) = open.as_mut().filter(is_there)
            && let Ok(bytes) = open.take(wanted.clone()).await
        {
            return Ok(bytes);
        }
        *open = None;
        let asked = self.ask(wanted.start..horizon.max(wanted.end)).await;
        let asked = asked.inspect_err(|trouble| *self.trouble.lock() = Some(*trouble));
        open.insert(asked.map_err(io::Error::other)?)
            .take(wanted)
            .await
    }

    /// The fetch of a slice, which goes on whatever becomes of its readers. `None` if the pool cannot take one.
    fn arrival(self: &Arc<Self>, number: u64, horizon: u64) -> Option<Arrival> {
        let (bounds, mut arriving) = (self.slices.bounds(number), self.slices.arriving.lock());
        if let Some(arrival) = arriving.get(&number) {
            return Some(arrival.clone());
        }
        let length = Some(bounds.end - bounds.start);
        let (draft, flow) = (self.cache.pool.draft(length)?, Flow::new(length));
        let (before, rest) = (
            self.slices.unpark(bounds.start),
            self.slices.park(bounds.end, None),
        );
        let mut open = Arc::clone(&rest).try_lock_owned().ok()?;
        let (body, filled) = (Arc::clone(self), Arc::clone(&flow));
        self.cache.mesh.spawn_bulk(async move {
            let (cache, reader) = (&body.cache, Arc::clone(&body));
            cache.pool.caught_up().await;
            *open = take(before).await;
            let next = move |(mut open, rest): (tokio::sync::OwnedMutexGuard<_>, Range<u64>)| {
                let reader = Arc::clone(&reader);
                async move {
                    if rest.is_empty() {
                        return Ok(None);
                    }
                    let bytes = reader.read(&mut open, rest.clone(), horizon).await?;
                    let rest = rest.start + bytes.len() as u64..rest.end;
                    Ok(Some((bytes, (open, rest))))
                }
            };
            let chunks = stream::try_unfold((open, bounds), next).boxed();
            let arrived = filled.fill(chunks, Some(draft), &cache.memory).await;
            body.slices.head.wait().await;
            if let (Some((draft, rest)), Some(id)) =
                (arrived.ok().and_then(|it| it.draft), body.id(number))
            {
                drop(
                    cache
                        .pool
                        .write_behind(move || draft.commit_slice(rest, id))
                        .await,
                );
            }
            body.slices.arriving.lock().remove(&number);
        });
        let arrival = Arrival { flow, rest };
        arriving.insert(number, arrival.clone());
        Some(arrival)
    }
}

async fn take(parked: Option<Parked>) -> Option<OpenRange> {
    parked?.lock().await.take()
}

impl OpenRange {
    /// The first bytes of `wanted`, which must not start before what is still to come.
    async fn take(&mut self, wanted: Range<u64>) -> io::Result<Bytes> {
        let cut_short = || io::Error::from(io::ErrorKind::UnexpectedEof);
        while !self.range.is_empty() {
            if self.unread.is_empty() {
                self.unread = next_in_time(&mut self.chunks)
                    .await?
                    .ok_or_else(cut_short)?;
                continue;
            }
            let is_wanted = self.range.start == wanted.start;
            let until = if is_wanted { wanted.end } else { wanted.start }.min(self.range.end);
            let size = (until - self.range.start).min(self.unread.len() as u64);
            self.range.start += size;
            let bytes = self.unread.split_to(size as usize);
            if is_wanted {
                return Ok(bytes);
            }
        }
        Err(cut_short())
    }
}

/// Where the rest of the present slice comes from.
enum Piece {
    Stored(SliceId, Chunks),
    Arriving(Chunks),
    /// From the source, and for this reader alone.
    Direct,
}

/// Reads one range, slice by slice.
struct Cursor {
    body: Arc<SlicedBody>,
    /// What is still to be read.
    range: Range<u64>,
    /// The slices that it may still keep.
    allowance: u64,
    piece: Option<Piece>,
    open: Option<OpenRange>,
    /// Keeps the response alive that will bring the next slice.
    parked: Option<Parked>,
}

impl Cursor {
    fn new(body: &Arc<SlicedBody>, range: Range<u64>, parked: Option<Parked>) -> Self {
        Self {
            allowance: body.cache.pool.slice_allowance(body.slices.length),
            body: Arc::clone(body),
            range,
            piece: None,
            open: None,
            parked,
        }
    }

    /// How far a request to the source should reach: to the end of the range, or to the next slice that is stored.
    fn horizon(&self, end: u64) -> u64 {
        let after = self.body.id(self.range.start / SLICE + 1);
        let stored = after.and_then(|after| self.body.cache.pool.next_slice(after));
        let end = end.min(self.body.slices.length);
        stored.map_or(end, |number| end.min(number * SLICE))
    }

    fn follow(&mut self, arrival: Arrival) -> Option<Piece> {
        let reader = arrival.flow.reader()?;
        reader.advance(self.range.start % SLICE);
        self.parked = Some(arrival.rest);
        Some(Piece::Arriving(reader.chunks()))
    }

    async fn begin_slice(&mut self) -> Piece {
        let (body, position) = (Arc::clone(&self.body), self.range.start);
        let (number, pool) = (position / SLICE, &body.cache.pool);
        let bounds = body.slices.bounds(number);
        let keeps = self.allowance > 0 && body.slices.head.get() != Some(&None);
        self.allowance = self.allowance.saturating_sub(1);
        let arriving = body.slices.arriving.lock().get(&number).cloned();
        if let Some(piece) = arriving.and_then(|arrival| self.follow(arrival)) {
            return piece;
        }
        if let Some(id) = body.stored(number) {
            match pool.open_slice(id, bounds.end - bounds.start).await {
                Ok(file) => {
                    (self.open, self.parked) = (None, None);
                    let length = file.length;
                    return Piece::Stored(id, file.chunks(position - bounds.start..length));
                }
                Err(_) => pool.remove_slice(id),
            }
        }
        if position > bounds.start
            && let Some(begun) = take(body.slices.unpark(position)).await
        {
            // The client's own range began the copy. It goes on as it is, and the slice is fetched beside it.
            self.open = Some(begun);
            if keeps {
                body.arrival(number, bounds.end);
            }
            return Piece::Direct;
        }
        if let Some(open) = self.open.take() {
            self.parked = Some(body.slices.park(open.range.start, Some(open)));
        }
        let horizon = self.horizon(self.range.end.next_multiple_of(SLICE));
        let arrival = keeps.then(|| body.arrival(number, horizon)).flatten();
        if let Some(piece) = arrival.and_then(|arrival| self.follow(arrival)) {
            return piece;
        }
        self.open = take(body.slices.unpark(position)).await;
        Piece::Direct
    }

    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        let mut has_failed = false;
        while !self.range.is_empty() {
            let mut piece = match self.piece.take() {
                Some(piece) => piece,
                // Once the disk or another's fetch has failed it, it helps itself.
                None if has_failed => Piece::Direct,
                None => self.begin_slice().await,
            };
            let end = (self.range.start + 1).next_multiple_of(SLICE);
            let wanted = self.range.start..end.min(self.range.end);
            let read = match &mut piece {
                Piece::Stored(_, chunks) | Piece::Arriving(chunks) => chunks.try_next().await,
                Piece::Direct => {
                    let horizon = self.horizon(self.range.end);
                    Ok(Some(
                        self.body
                            .read(&mut self.open, wanted.clone(), horizon)
                            .await?,
                    ))
                }
            };
            if let Ok(Some(mut bytes)) = read {
                bytes.truncate((wanted.end - wanted.start) as usize);
                self.range.start += bytes.len() as u64;
                self.piece = (self.range.start < end).then_some(piece);
                return Ok(Some(bytes));
            }
            if let Some(trouble) = *self.body.trouble.lock() {
                return Err(io::Error::other(trouble));
            }
            if let Piece::Stored(id, _) = piece {
                self.body.cache.pool.remove_slice(id);
            }
            has_failed = true;
        }
        Ok(None)
    }

    fn chunks(self) -> Chunks {
        let next = async |mut cursor: Self| Ok(cursor.next().await?.map(|bytes| (bytes, cursor)));
        stream::try_unfold(self, next).boxed()
    }
}
