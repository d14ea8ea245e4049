//! Carries one stream between this host's pipes and a channel to another host. Both sides run the same code.
//!
//! A download, as the two sides write it:
//!
//! | The opener | The acceptor |
//! | --- | --- |
//! | The opening, as a message; `End` | |
//! | | Pieces, up to the first window |
//! | `Ack` as each paced piece arrives | |
//! | `Credit` as its reader takes them | More pieces; `End` |
//! | Closes the channel, having written and read `End` | The same |
//!
//! A pump always reads its channel, since credit has set room aside for whatever may come. So a
//! stalled reader holds up its own sender, and nothing that shares the connection.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::Instant;
use worldtree_topology::HostName;

use super::pacer::{InFlight, Pacer};
use super::pipe::{Ends, FRAME_OVERHEAD, Frame, MAX_MESSAGE_BYTES, StreamReceiver, StreamSender};
use super::record::{MAX_PIECE_BYTES, Parser, Part, Record};
use super::window::{FIRST_WINDOW, Window};
use crate::mail::{Outcome, Undelivered};
use crate::mesh::Mesh;

/// What a stream may send without a turn, and again after each of its acks. Heads, small bodies
/// and chatter thus never wait for downloads, and mostly need no ack.
const UNPACED_BYTES: usize = 16 << 10;

/// Reliable, ordered bytes to and from one pump on another host.
pub(crate) trait Channel: Send {
    /// `None` once the other side has closed it.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Outcome<Option<Bytes>>>;

    /// Ready when [`Channel::write`] would not add to a long queue.
    fn poll_writable(&mut self, cx: &mut Context<'_>) -> Poll<Outcome<()>>;

    fn write(&mut self, bytes: Bytes, is_last: bool) -> Outcome<()>;
}

/// Runs until both directions have ended or the channel breaks. An `opening` leaves before all frames.
pub(super) async fn run(
    mesh: &Mesh,
    peer: &HostName,
    pacer: Arc<Pacer>,
    channel: Box<dyn Channel>,
    ends: Ends,
    opening: Option<Bytes>,
) {
    let mut pump = Pump {
        mesh,
        peer,
        channel,
        parser: Parser::default(),
        out: BytesMut::new(),
        is_closed: false,
        outbound: Outbound {
            frames: ends.receiver,
            rest: opening.map(Frame::Message),
            is_within_message: false,
            sent: 0,
            limit: FIRST_WINDOW,
            pacer,
            unpaced: UNPACED_BYTES,
            is_new: true,
            waiting: None,
            in_flight: VecDeque::new(),
            has_ended: false,
        },
        inbound: Inbound {
            frames: ends.sender,
            message: Vec::new(),
            window: Window::new(Arc::clone(&mesh.0.streams.budget), Instant::now()),
            acks_owed: 0,
            is_stopped: false,
            has_ended: false,
        },
    };
    if let Err(why) = poll_fn(|cx| pump.poll(cx)).await {
        pump.outbound.frames.close(why);
        pump.inbound.frames.end(Err(why));
    }
    let Pump { mut inbound, .. } = { pump };
    // What the reader has yet to take still counts against the host's budget.
    if inbound.window.has_grown() {
        let all = inbound.frames.pushed();
        let _ = poll_fn(|cx| inbound.frames.poll_taken(cx, all)).await;
    }
}

struct Pump<'a> {
    mesh: &'a Mesh,
    peer: &'a HostName,
    channel: Box<dyn Channel>,
    parser: Parser,
    /// Records that are ready together leave in one write.
    out: BytesMut,
    /// Whether this side has closed the channel.
    is_closed: bool,
    outbound: Outbound,
    inbound: Inbound,
}

impl Pump<'_> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Outcome<()>> {
        loop {
            let turn = ready!(tokio::task::coop::poll_proceed(cx));
            let mut has_moved = false;
            if let Poll::Ready(chunk) = self.channel.poll_read(cx) {
                match chunk? {
                    Some(chunk) => self.read(&chunk)?,
                    // The other side closes only once it has read our end, and written its own.
                    None => return Poll::Ready(self.close()),
                }
                has_moved = true;
            }
            has_moved |= self.write(cx)?;
            if !has_moved {
                return Poll::Pending;
            }
            turn.made_progress();
        }
    }

    fn close(&mut self) -> Outcome<()> {
        if !self.is_closed {
            self.channel.write(Bytes::new(), true)?;
        }
        Ok(())
    }

    fn read(&mut self, mut chunk: &[u8]) -> Outcome<()> {
        while let Some(record) = self.parser.next(&mut chunk)? {
            match record {
                Record::Piece { part, bytes, paced } => self.inbound.take(part, bytes, paced)?,
                Record::End(end) => self.inbound.end(end),
                Record::Stop(why) => self.outbound.stop(why, &mut self.out),
                Record::Credit(limit) => self.outbound.limit = limit,
                Record::Ack(count) => self.outbound.take_acks(count),
            }
        }
        Ok(())
    }

    /// Says whether anything was written.
    fn write(&mut self, cx: &mut Context<'_>) -> Outcome<bool> {
        if self.is_closed {
            return Ok(false);
        }
        if self.channel.poll_writable(cx)?.is_pending() {
            // A piece that kept its place while its channel is full would hold up every other stream.
            self.outbound.waiting = None;
            return Ok(false);
        }
        (self.inbound).report(cx, self.mesh, self.peer, &mut self.out);
        while self.out.len() < MAX_PIECE_BYTES
            && let Poll::Ready(record) = self.outbound.poll_record(cx)
        {
            record.write(&mut self.out);
        }
        self.is_closed = self.outbound.has_ended && self.inbound.has_ended;
        if self.out.is_empty() && !self.is_closed {
            return Ok(false);
        }
        // The buffer goes with the bytes, so that an idle stream has none.
        let bytes = std::mem::take(&mut self.out).freeze();
        self.channel.write(bytes, self.is_closed).map(|()| true)
    }
}

/// The direction from this host.
struct Outbound {
    frames: StreamReceiver,
    /// What is left of the frame that is being sent.
    rest: Option<Frame>,
    is_within_message: bool,
    /// The weight of the frames as the other side will queue them, and its credit for that.
    sent: u64,
    limit: u64,
    pacer: Arc<Pacer>,
    /// What is left of [`UNPACED_BYTES`].
    unpaced: usize,
    /// Whether no piece has had a turn yet.
    is_new: bool,
    /// The next piece's wait for its turn.
    waiting: Option<BoxFuture<'static, InFlight>>,
    in_flight: VecDeque<InFlight>,
    has_ended: bool,
}

impl Outbound {
    /// Pending for good after the end.
    fn poll_record(&mut self, cx: &mut Context<'_>) -> Poll<Record> {
        if self.has_ended {
            return Poll::Pending;
        }
        let frame = match self.rest.take() {
            Some(frame) => frame,
            None => match ready!(self.frames.poll_piece(cx, MAX_PIECE_BYTES)) {
                Ok(Some(frame)) => frame,
                end => {
                    self.has_ended = true;
                    return Poll::Ready(Record::End(end.map(drop)));
                }
            },
        };
        let (Frame::Data(bytes) | Frame::Message(bytes)) = &frame;
        let length = bytes.len().min(MAX_PIECE_BYTES);
        match self.poll_leave(cx, length) {
            Poll::Ready(paced) => Poll::Ready(self.cut_piece(frame, length, paced)),
            Poll::Pending => {
                self.rest = Some(frame);
                Poll::Pending
            }
        }
    }

    /// Ready when a piece of this length may leave, with whether it is paced.
    fn poll_leave(&mut self, cx: &mut Context<'_>, length: usize) -> Poll<bool> {
        // A message that has begun needs no more credit: its reader can take nothing of it until it is whole.
        if self.sent >= self.limit && !self.is_within_message {
            self.waiting = None;
            return Poll::Pending;
        }
        if length <= self.unpaced {
            self.waiting = None;
            self.unpaced -= length;
            return Poll::Ready(false);
        }
        let admit = || Arc::clone(&self.pacer).admit(length, self.is_new).boxed();
        let piece = ready!(self.waiting.get_or_insert_with(admit).poll_unpin(cx));
        self.in_flight.push_back(piece);
        (self.waiting, self.is_new) = (None, false);
        Poll::Ready(true)
    }

    fn cut_piece(&mut self, mut frame: Frame, length: usize, paced: bool) -> Record {
        let (Frame::Data(rest) | Frame::Message(rest)) = &mut frame;
        let (bytes, is_last) = (rest.split_to(length), rest.is_empty());
        let part = match frame {
            Frame::Data(_) => Part::Data,
            Frame::Message(_) if is_last => Part::MessageEnd,
            Frame::Message(_) => Part::MessageStart,
        };
        self.is_within_message = part == Part::MessageStart;
        self.sent += length as u64 + u64::from(!self.is_within_message) * FRAME_OVERHEAD;
        self.rest = (!is_last).then_some(frame);
        Record::Piece { part, bytes, paced }
    }

    fn take_acks(&mut self, count: u64) {
        let count = count.min(self.in_flight.len() as u64) as usize;
        self.in_flight.drain(..count).for_each(InFlight::arrived);
        if self.in_flight.is_empty() {
            self.unpaced = UNPACED_BYTES;
        }
    }

    fn stop(&mut self, why: Undelivered, out: &mut BytesMut) {
        self.frames.close(why);
        (self.rest, self.waiting) = (None, None);
        if !std::mem::replace(&mut self.has_ended, true) {
            Record::End(Err(Undelivered::Lost)).write(out);
        }
    }
}

/// The direction to this host.
struct Inbound {
    frames: StreamSender,
    /// The start of a message.
    message: Vec<u8>,
    window: Window,
    acks_owed: u64,
    /// Whether the other side was told to stop.
    is_stopped: bool,
    has_ended: bool,
}

impl Inbound {
    /// Fails if the other side breaks the rules that bound this one's memory.
    fn take(&mut self, part: Part, bytes: Bytes, paced: bool) -> Outcome<()> {
        if self.has_ended
            || self.frames.pushed() >= self.window.limit()
            || self.message.len() + bytes.len() > MAX_MESSAGE_BYTES
        {
            return Err(Undelivered::Lost);
        }
        self.acks_owed += u64::from(paced);
        match part {
            Part::Data => self.frames.push(Frame::Data(bytes)),
            Part::MessageStart => self.message.extend_from_slice(&bytes),
            Part::MessageEnd if self.message.is_empty() => self.frames.push(Frame::Message(bytes)),
            Part::MessageEnd => {
                let start = std::mem::take(&mut self.message);
                let whole = [&start, &bytes[..]].concat();
                self.frames.push(Frame::Message(whole.into()));
            }
        }
        Ok(())
    }

    fn end(&mut self, end: Outcome<()>) {
        self.frames.end(end);
        self.has_ended = true;
    }

    /// Tells the other side what has arrived, and what the reader has done.
    fn report(&mut self, cx: &mut Context<'_>, mesh: &Mesh, peer: &HostName, out: &mut BytesMut) {
        if self.acks_owed > 0 {
            Record::Ack(std::mem::take(&mut self.acks_owed)).write(out);
        }
        if self.has_ended || self.is_stopped {
            return;
        }
        match self.frames.poll_taken(cx, self.window.next_credit_at()) {
            Poll::Pending => {}
            Poll::Ready(Ok(taken)) => {
                let round_trip = mesh.round_trip(peer).unwrap_or_default();
                self.window.advance(taken, round_trip, Instant::now());
                Record::Credit(self.window.limit()).write(out);
            }
            Poll::Ready(Err(why)) => {
                self.is_stopped = true;
                Record::Stop(why).write(out);
            }
        }
    }
}
