//! Keeps the start of a request's body, so that the request can be sent to another origin.

use std::io;
use std::sync::Arc;
use std::task::{Poll, ready};

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use http_body::Frame;
use parking_lot::Mutex;

use crate::body::Body;

/// Once more than this has been sent, the request stays with its origin.
const MAX_KEPT: usize = 1024 * 1024;

pub(super) enum Replay {
    Whole(Bytes),
    Once(Option<Body>),
    Recorded(Option<u64>, Arc<Mutex<Recording>>),
}

pub(super) struct Recording {
    frames: BoxStream<'static, io::Result<Frame<Bytes>>>,
    /// All that has been read, or `None` once that is too much.
    kept: Option<Vec<Bytes>>,
    size: usize,
    /// Only the latest try may read on.
    tries: u32,
}

impl Replay {
    pub fn new(body: Body, may_repeat: bool) -> Self {
        match body {
            Body::Full(bytes) => Self::Whole(bytes),
            Body::Stream { length, frames } if may_repeat => {
                let recording = Recording {
                    frames,
                    kept: Some(Vec::new()),
                    size: 0,
                    tries: 0,
                };
                Self::Recorded(length, Arc::new(recording.into()))
            }
            body => Self::Once(Some(body)),
        }
    }

    /// The body from its start, if that is still there.
    pub fn again(&mut self) -> Option<Body> {
        let (length, recording) = match self {
            Self::Whole(bytes) => return Some(Body::Full(bytes.clone())),
            Self::Once(body) => return body.take(),
            Self::Recorded(length, recording) => (*length, Arc::clone(recording)),
        };
        let (kept, own) = {
            let mut recording = recording.lock();
            let kept = recording.kept.clone()?;
            recording.tries += 1;
            (kept, recording.tries)
        };
        let rest = stream::poll_fn(move |context| {
            let recording = &mut *recording.lock();
            if recording.tries != own {
                return Poll::Ready(Some(Err(io::Error::other(
                    "the request has gone elsewhere",
                ))));
            }
            let frame = ready!(recording.frames.poll_next_unpin(context));
            if let Some(frame) = &frame {
                let bytes = frame.as_ref().ok().and_then(Frame::data_ref);
                recording.size += bytes.map_or(0, Bytes::len);
                match (&mut recording.kept, bytes) {
                    (Some(kept), Some(bytes)) if recording.size <= MAX_KEPT => {
                        kept.push(bytes.clone())
                    }
                    (kept, _) => *kept = None,
                }
            }
            Poll::Ready(frame)
        });
        let kept = stream::iter(kept).map(|bytes| Ok(Frame::data(bytes)));
        Some(Body::frames(length, kept.chain(rest)))
    }
}

impl Drop for Replay {
    /// The response has begun, and a tunnel may go on for hours.
    fn drop(&mut self) {
        if let Self::Recorded(_, recording) = self {
            recording.lock().kept = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_body_is_sent_again_unless_more_than_1_mib_has_left() {
        for (size, is_kept) in [(1 << 20, true), ((1 << 20) + 1, false)] {
            let pieces = [Bytes::from(vec![1; size]), Bytes::from("end")].map(Ok);
            let mut replay = Replay::new(Body::chunks(None, stream::iter(pieces)), true);
            let mut first = replay.again().unwrap().into_chunks();
            first.next().await.unwrap().unwrap();
            let second = replay.again();
            assert_eq!(second.is_some(), is_kept);
            assert_eq!(first.next().await.unwrap().is_err(), is_kept);
            if let Some(second) = second {
                assert_eq!(second.collect(u64::MAX).await.unwrap().len(), size + 3);
            }
        }
    }
}
