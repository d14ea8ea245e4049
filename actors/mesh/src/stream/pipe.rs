//! One direction of a stream within a host: a queue of frames between two tasks.
//!
//! Users always hold the ends of pipes. If the stream leaves the host, a pump holds the other ends.

use std::collections::VecDeque;
use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::mail::{Outcome, Undelivered};

/// The largest [`Frame::Message`], and the largest opening once it is encoded.
pub const MAX_MESSAGE_BYTES: usize = 1 << 20;

/// A sender waits while frames of this weight are queued. It only has to keep a pump fed, and in a
/// storm every stream holds as much.
const CAPACITY: u64 = 32 << 10;

/// What a frame weighs besides its bytes, which bounds the number of small ones.
pub(super) const FRAME_OVERHEAD: u64 = 64;

/// What a stream carries. Frames of both kinds arrive in the order in which they were sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    /// Bytes of any size. They may arrive in other pieces, and empty ones do not arrive.
    Data(Bytes),
    /// Arrives whole. At most [`MAX_MESSAGE_BYTES`].
    Message(Bytes),
}

impl Frame {
    pub(super) fn weight(&self) -> u64 {
        let (Self::Data(bytes) | Self::Message(bytes)) = self;
        bytes.len() as u64 + FRAME_OVERHEAD
    }
}

#[derive(Default)]
struct Pipe {
    frames: VecDeque<Frame>,
    /// The weight of all the frames that the receiver has had.
    taken: u64,
    /// What the receiver gets after the last frame.
    end: Option<Outcome<()>>,
    /// Why the receiver takes no more.
    closed: Option<Undelivered>,
    receiver: Option<Waker>,
    /// With the value of `taken` that it waits for.
    sender: Option<(Waker, u64)>,
}

fn pipe() -> (StreamSender, StreamReceiver) {
    let pipe = Arc::new(Mutex::new(Pipe::default()));
    let sender = StreamSender {
        pipe: Arc::clone(&pipe),
        pushed: 0,
    };
    (sender, StreamReceiver { pipe })
}

/// Sends frames on a stream. Dropping it without [`StreamSender::finish`] aborts that direction:
/// the other end gets the frames that were sent, and then an error.
pub struct StreamSender {
    pipe: Arc<Mutex<Pipe>>,
    /// The weight of all the frames so far.
    pushed: u64,
}

impl StreamSender {
    /// Waits until the other end has room, and queues the frame. If the wait is cancelled, nothing of it is sent.
    pub async fn send(&mut self, frame: Frame) -> Result<(), Undelivered> {
        if matches!(&frame, Frame::Message(bytes) if bytes.len() > MAX_MESSAGE_BYTES) {
            return Err(Undelivered::TooLarge);
        }
        self.ready().await?;
        if !matches!(&frame, Frame::Data(bytes) if bytes.is_empty()) {
            self.push(frame);
        }
        Ok(())
    }

    /// Waits until a send would not. A sender that asks before it reads or makes a frame holds none while it waits.
    pub async fn ready(&mut self) -> Result<(), Undelivered> {
        tokio::task::consume_budget().await;
        let needed = (self.pushed + 1).saturating_sub(CAPACITY);
        poll_fn(|cx| self.poll_taken(cx, needed)).await.map(drop)
    }

    /// Waits until sends would fail, so that a sender with nothing to send learns that nobody listens.
    pub async fn closed(&mut self) -> Undelivered {
        let closed = poll_fn(|cx| self.poll_taken(cx, u64::MAX)).await;
        closed.err().unwrap_or(Undelivered::Lost)
    }

    /// Ends this direction cleanly, after the frames that were sent.
    pub fn finish(mut self) {
        self.end(Ok(()));
    }

    /// Queues a frame without waiting, for a pump, whose window is the bound.
    pub(super) fn push(&mut self, frame: Frame) {
        self.pushed += frame.weight();
        let mut pipe = self.pipe.lock();
        if pipe.closed.is_none() {
            pipe.frames.push_back(frame);
            wake(pipe.receiver.take());
        }
    }

    pub(super) fn pushed(&self) -> u64 {
        self.pushed
    }

    /// Gives the weight that the receiver has taken, once that is `needed` or more.
    pub(super) fn poll_taken(&mut self, cx: &mut Context<'_>, needed: u64) -> Poll<Outcome<u64>> {
        let mut pipe = self.pipe.lock();
        match pipe.closed {
            Some(why) => Poll::Ready(Err(why)),
            None if pipe.taken >= needed => Poll::Ready(Ok(pipe.taken)),
            None => {
                pipe.sender = Some((cx.waker().clone(), needed));
                Poll::Pending
            }
        }
    }

    /// The first end counts.
    pub(super) fn end(&mut self, end: Outcome<()>) {
        let mut pipe = self.pipe.lock();
        pipe.end.get_or_insert(end);
        wake(pipe.receiver.take());
    }
}

impl Drop for StreamSender {
    fn drop(&mut self) {
        self.end(Err(Undelivered::Lost));
    }
}

/// Receives the frames of a stream. Dropping it makes the other end's sends fail.
pub struct StreamReceiver {
    pipe: Arc<Mutex<Pipe>>,
}

impl StreamReceiver {
    /// The next frame, or `None` once the other end has finished. Cancelling the wait loses nothing.
    pub async fn next(&mut self) -> Result<Option<Frame>, Undelivered> {
        tokio::task::consume_budget().await;
        poll_fn(|cx| self.poll_next(cx)).await
    }

    /// [`StreamReceiver::next`], for a body or a reader that is polled.
    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Frame>, Undelivered>> {
        self.poll_piece(cx, usize::MAX)
    }

    /// The next frame, or the first `most` bytes of its data. The rest stays queued, and so holds the sender back.
    pub(super) fn poll_piece(
        &mut self,
        cx: &mut Context<'_>,
        most: usize,
    ) -> Poll<Outcome<Option<Frame>>> {
        let mut pipe = self.pipe.lock();
        let next = match pipe.frames.front_mut() {
            Some(Frame::Data(bytes)) if bytes.len() > most => {
                Some((most as u64, Frame::Data(bytes.split_to(most))))
            }
            _ => pipe.frames.pop_front().map(|frame| (frame.weight(), frame)),
        };
        if let Some((weight, frame)) = next {
            pipe.taken += weight;
            let taken = pipe.taken;
            let satisfied = pipe.sender.take_if(|(_, needed)| taken >= *needed);
            wake(satisfied.map(|(waker, _)| waker));
            return Poll::Ready(Ok(Some(frame)));
        }
        match pipe.end {
            Some(end) => Poll::Ready(end.map(|()| None)),
            None => {
                pipe.receiver = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }

    /// The first reason counts.
    pub(super) fn close(&mut self, why: Undelivered) {
        let mut pipe = self.pipe.lock();
        pipe.closed.get_or_insert(why);
        wake(pipe.sender.take().map(|(waker, _)| waker));
        // Bytes may have an owner whose drop does anything, so that happens outside the lock.
        let _unread = std::mem::take(&mut pipe.frames);
        drop(pipe);
    }
}

impl Drop for StreamReceiver {
    fn drop(&mut self) {
        self.close(Undelivered::Lost);
    }
}

fn wake(waker: Option<Waker>) {
    if let Some(waker) = waker {
        waker.wake();
    }
}

/// One side of a stream.
pub(crate) struct Ends {
    pub sender: StreamSender,
    pub receiver: StreamReceiver,
}

impl Ends {
    /// Two sides, each of which receives what the other sends.
    pub fn pair() -> (Self, Self) {
        let ((here, there), (back, home)) = (pipe(), pipe());
        let side = |sender, receiver| Self { sender, receiver };
        (side(here, home), side(back, there))
    }

    /// Tells the other side why there is no stream.
    pub fn refuse(mut self, why: Undelivered) {
        // In this order, so that a pump which sees the end finds both directions over.
        self.receiver.close(why);
        self.sender.end(Err(why));
    }
}

impl fmt::Debug for StreamSender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StreamSender").finish_non_exhaustive()
    }
}

impl fmt::Debug for StreamReceiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StreamReceiver").finish_non_exhaustive()
    }
}
