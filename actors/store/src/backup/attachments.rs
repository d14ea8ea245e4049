//! Named bytes that travel in a snapshot beside the rows. The store does not know what they mean.

use bytes::Bytes;
use tokio::io::AsyncRead;

use super::format::{Decoder, Part};
use super::{SnapshotError, SnapshotSummary};

/// The most bytes in one part.
pub(super) const PIECE: usize = 1 << 20;

/// A step of writing attachments.
#[derive(Debug)]
pub enum Attached {
    /// Begins the next one.
    Name(String),
    Bytes(Bytes),
}

/// Reads the attachments of a snapshot, and checks every byte on the way.
pub struct Attachments<R> {
    decoder: Decoder<R>,
    /// The part that ended the last attachment.
    ahead: Option<Part>,
}

impl<R: AsyncRead + Unpin> Attachments<R> {
    pub async fn open(input: R) -> Result<Self, SnapshotError> {
        let decoder = Decoder::open(input).await?;
        Ok(Self {
            decoder,
            ahead: None,
        })
    }

    async fn next_part(&mut self) -> Result<Part, SnapshotError> {
        match self.ahead.take() {
            Some(part) => Ok(part),
            None => self.decoder.next().await,
        }
    }

    /// Goes on to the next attachment. After `None`, the whole file has been checked.
    pub async fn next_name(&mut self) -> Result<Option<String>, SnapshotError> {
        loop {
            match self.next_part().await? {
                Part::Attachment(name) => return Ok(Some(name)),
                Part::End => {
                    self.ahead = Some(Part::End);
                    return Ok(None);
                }
                _ => {}
            }
        }
    }

    /// The next piece of the present attachment.
    pub async fn next_bytes(&mut self) -> Result<Option<Bytes>, SnapshotError> {
        match self.next_part().await? {
            Part::Bytes(bytes) => Ok(Some(bytes)),
            other => {
                self.ahead = Some(other);
                Ok(None)
            }
        }
    }

    /// Of what has been read so far.
    pub fn summary(&self) -> SnapshotSummary {
        self.decoder.summary
    }
}
