//! The body of a request or a response, whole or as a stream that may end in trailers.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io};

use bytes::{Bytes, BytesMut};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use http_body::{Frame, SizeHint};
use http_body_util::BodyStream;

/// The size of the pieces in which bodies are read from disk.
pub(crate) const CHUNK: usize = 256 * 1024;
/// How long a body that is being stored may stand still. Longer than an origin may be silent, so that its primary
/// reports that first.
const SILENCE: Duration = Duration::from_secs(75);

pub type Chunks = BoxStream<'static, io::Result<Bytes>>;
type Frames = BoxStream<'static, io::Result<Frame<Bytes>>>;

pub enum Body {
    Full(Bytes),
    /// An error among the frames means that the body is cut short. The answer to a HEAD has a length and no frames.
    Stream {
        length: Option<u64>,
        frames: Frames,
    },
}

impl Body {
    pub const EMPTY: Self = Self::Full(Bytes::new());

    pub fn chunks(
        length: Option<u64>,
        chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Self {
        Self::frames(length, chunks.map_ok(Frame::data))
    }

    pub fn frames(
        length: Option<u64>,
        frames: impl Stream<Item = io::Result<Frame<Bytes>>> + Send + 'static,
    ) -> Self {
        let frames = frames.fuse().boxed();
        Self::Stream { length, frames }
    }

    /// From a body of any other type.
    pub fn of(
        body: impl http_body::Body<Data = Bytes, Error = io::Error> + Send + 'static,
    ) -> Self {
        match body.is_end_stream() {
            true => Self::EMPTY,
            false => Self::frames(body.size_hint().exact(), BodyStream::new(body)),
        }
    }

    pub(crate) fn withheld(length: Option<u64>) -> Self {
        Self::frames(length, stream::empty())
    }

    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Full(bytes) => Some(bytes.len() as u64),
            Self::Stream { length, .. } => *length,
        }
    }

    /// Whether nothing follows the head, not even trailers.
    pub(crate) fn is_absent(&self) -> bool {
        matches!(self, Self::Full(bytes) if bytes.is_empty())
    }

    pub(crate) fn into_frames(self) -> Frames {
        match self {
            Self::Stream { frames, .. } => frames,
            full => BodyStream::new(full).boxed(),
        }
    }

    /// The bytes, without any trailers.
    pub fn into_chunks(self) -> Chunks {
        let data = |frame: Frame<Bytes>| std::future::ready(Ok(frame.into_data().ok()));
        self.into_frames().try_filter_map(data).boxed()
    }

    /// Tells `count` the size of each piece as it passes, and drops it with the body.
    pub(crate) fn counted(self, mut count: impl FnMut(u64) + Send + 'static) -> Self {
        match self {
            Self::Full(bytes) => {
                count(bytes.len() as u64);
                Self::Full(bytes)
            }
            Self::Stream { length, frames } => {
                let size = |frame: &Frame<Bytes>| frame.data_ref().map_or(0, Bytes::len) as u64;
                let frames = frames.inspect_ok(move |frame| count(size(frame))).boxed();
                Self::Stream { length, frames }
            }
        }
    }

    /// The whole body, if it is no longer than `limit`.
    pub async fn collect(self, limit: u64) -> io::Result<Bytes> {
        let (mut chunks, mut all) = (self.into_chunks(), BytesMut::new());
        while let Some(chunk) = chunks.try_next().await? {
            if (all.len() + chunk.len()) as u64 > limit {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
            all.extend_from_slice(&chunk);
        }
        Ok(all.freeze())
    }
}

/// The next piece of a body that others wait for, unless its sender has fallen silent.
pub(crate) async fn next_in_time(chunks: &mut Chunks) -> io::Result<Option<Bytes>> {
    tokio::time::timeout(SILENCE, chunks.try_next()).await?
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match self.get_mut() {
            Self::Full(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Full(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Stream { frames, .. } => frames.poll_next_unpin(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.is_absent()
    }

    fn size_hint(&self) -> SizeHint {
        self.length().map(SizeHint::with_exact).unwrap_or_default()
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body")
            .field("length", &self.length())
            .finish()
    }
}
