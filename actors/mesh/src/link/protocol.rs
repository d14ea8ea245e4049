//! The calls on a connection. They are structs of optional fields, not enums, so that a newer peer's additions are skipped.

use std::io;
use std::pin::Pin;

use bytes::{Bytes, BytesMut};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tarpc::serde_transport::Transport;
use tarpc::tokio_serde;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::codec::LengthDelimitedCodec;
use worldtree_topology::HostName;

pub(super) use crate::wire::Answer;
use crate::wire::{self, MAX_MAIL_BYTES, Packet};

/// The version of these calls. It rises only with a change that an older host must not skip.
pub(super) const FORMAT: u32 = 1;

/// The largest mail and what goes around it.
const MAX_FRAME_BYTES: usize = MAX_MAIL_BYTES + (1 << 20);

/// What a message counts for in a bound besides its bytes, which also bounds their number.
pub(super) const OVERHEAD_BYTES: usize = 1 << 10;

/// A call with nothing in it tests the connection.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Call {
    pub format: u32,
    /// The first call, and only that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hello: Option<Hello>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tells: Vec<Packet>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ask: Option<Packet>,
}

impl Call {
    pub fn empty() -> Self {
        Self {
            format: FORMAT,
            ..Self::default()
        }
    }

    pub fn weight(&self) -> usize {
        self.tells
            .iter()
            .chain(&self.ask)
            .map(|packet| packet.body.len() + OVERHEAD_BYTES)
            .sum()
    }
}

impl tarpc::RequestName for Call {
    fn name(&self) -> &str {
        "mail"
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Hello {
    /// Under TLS the certificate must name this host.
    pub from: HostName,
    pub to: HostName,
    /// The connection carries gossip, which does not wait for the actors.
    #[serde(default)]
    pub control: bool,
}

/// TCP, or TLS over it.
pub(super) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Socket for S {}

pub(super) struct MessagePack;

impl<T: Serialize> tokio_serde::Serializer<T> for MessagePack {
    type Error = io::Error;

    fn serialize(self: Pin<&mut Self>, item: &T) -> io::Result<Bytes> {
        wire::encode(item).map_err(io::Error::other)
    }
}

impl<T: DeserializeOwned> tokio_serde::Deserializer<T> for MessagePack {
    type Error = io::Error;

    fn deserialize(self: Pin<&mut Self>, frame: &BytesMut) -> io::Result<T> {
        wire::decode(frame).map_err(io::Error::other)
    }
}

pub(super) fn transport<In: DeserializeOwned, Out: Serialize>(
    stream: Box<dyn Socket>,
) -> Transport<Box<dyn Socket>, In, Out, MessagePack> {
    let mut frames = LengthDelimitedCodec::builder()
        .max_frame_length(MAX_FRAME_BYTES)
        .new_framed(stream);
    // Calls that are ready together leave in one write, up to this size.
    frames.set_backpressure_boundary(128 << 10);
    tarpc::serde_transport::new(frames, MessagePack)
}
