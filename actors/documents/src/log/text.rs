//! Carries packed requests between hosts in frames, merges those of several servers, and writes them as text.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::{BufMut, Bytes, BytesMut};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use serde_json::json;
use tokio_util::codec::{FramedRead, LengthDelimitedCodec};
use tokio_util::io::StreamReader;
use worldtree_topology::Topology;

use super::Access;
use crate::body::Body;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogFormat {
    /// Combined Log Format.
    #[default]
    Combined,
    /// JSON Lines.
    Json,
}

type Frames = BoxStream<'static, io::Result<Bytes>>;

pub(super) fn framed(batches: impl IntoIterator<Item = Bytes>) -> Bytes {
    let mut bytes = BytesMut::new();
    for batch in batches {
        bytes.put_u32(batch.len() as u32);
        bytes.put(batch);
    }
    bytes.freeze()
}

pub(crate) fn frames(body: Body) -> Frames {
    let reader = FramedRead::new(
        StreamReader::new(body.into_chunks()),
        LengthDelimitedCodec::new(),
    );
    reader.map_ok(BytesMut::freeze).boxed()
}

/// Of streams that each have one request to a frame, in order of time.
pub(crate) fn merged(streams: Vec<Frames>) -> impl Stream<Item = io::Result<Bytes>> {
    let next = async |mut streams: Vec<(Option<Bytes>, Frames)>| {
        for (first, rest) in streams.iter_mut().filter(|(first, _)| first.is_none()) {
            *first = rest.try_next().await?;
        }
        streams.retain(|(first, _)| first.is_some());
        let time = |first: &Option<Bytes>| {
            Access::unpack(&mut first.as_deref()?).map(|access| access.time)
        };
        let earliest = streams.iter_mut().min_by_key(|(first, _)| time(first));
        Ok(earliest
            .and_then(|(first, _)| first.take())
            .map(|record| (record, streams)))
    };
    stream::try_unfold(
        Vec::from_iter(streams.into_iter().map(|stream| (None, stream))),
        next,
    )
}

/// The requests in `frames` as lines. `topology` names the leaves.
pub(crate) fn written(
    frames: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    format: LogFormat,
    topology: Arc<Topology>,
) -> Body {
    let lines = frames.ready_chunks(1000).map(move |frames| {
        let mut text = Vec::new();
        for frame in frames {
            for access in Access::all(&frame?) {
                match format {
                    LogFormat::Combined => write_combined(&access, &mut text)?,
                    LogFormat::Json => write_json(&access, &topology, &mut text)?,
                }
            }
        }
        Ok(text.into())
    });
    Body::chunks(None, lines)
}

fn time(access: &Access<'_>) -> jiff::Timestamp {
    let millis = i64::try_from(access.time.0).ok();
    (millis.and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok())).unwrap_or_default()
}

fn write_combined(access: &Access<'_>, text: &mut Vec<u8>) -> io::Result<()> {
    let client = (access.client).map_or_else(|| "-".to_owned(), |client| client.to_string());
    let [method, target, referer, agent] =
        [access.method, access.target, access.referer, access.agent].map(Escaped);
    let (
        time,
        Access {
            version,
            status,
            sent,
            ..
        },
    ) = (time(access).strftime("%d/%b/%Y:%H:%M:%S +0000"), access);
    writeln!(
        text,
        "{client} - - [{time}] \"{method} {target} {version:?}\" {status} {sent} \"{referer}\" \"{agent}\""
    )
}

fn write_json(access: &Access<'_>, topology: &Topology, text: &mut Vec<u8>) -> io::Result<()> {
    let plain = String::from_utf8_lossy;
    let mut line = json!({
        "time": format!("{:.3}", time(access)),
        "leaf": access.leaf.and_then(|leaf| topology.domain(leaf)).map(|leaf| &leaf.name),
        "client": access.client,
        "method": plain(access.method),
        "host": plain(access.host),
        "target": plain(access.target),
        "status": access.status,
        "bytes": access.sent,
        "seconds": access.took.as_secs_f64(),
        "cache": plain(access.cache),
        "request_id": plain(access.request_id),
    });
    if let Some(took) = access.upstream_took {
        line["upstream"] = plain(access.upstream).into();
        line["upstream_seconds"] = took.as_secs_f64().into();
    }
    if !access.error.is_empty() {
        line["error"] = plain(access.error).into();
    }
    writeln!(text, "{line}")
}

/// A client's text, written so that it can end neither its field nor its line.
struct Escaped<'a>(&'a [u8]);

impl std::fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        use std::fmt::Write;
        if self.0.is_empty() {
            return f.write_char('-');
        }
        self.0.iter().try_for_each(|&byte| match byte {
            b' '..=b'~' if !matches!(byte, b'"' | b'\\') => f.write_char(byte.into()),
            _ => write!(f, "\\x{byte:02X}"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_cannot_forge_a_line() {
        let access = Access {
            time: worldtree_mesh::WallTime(1_596_261_600_000),
            client: "192.0.2.1".parse().ok(),
            method: b"GET",
            target: b"/a?b",
            status: 200,
            sent: 12,
            agent: b"x\"\n\xff",
            ..Access::default()
        };
        let mut text = Vec::new();
        write_combined(&access, &mut text).unwrap();
        let expected = r#"192.0.2.1 - - [01/Aug/2020:06:00:00 +0000] "GET /a?b HTTP/1.1" 200 12 "-" "x\x22\x0A\xFF""#;
        assert_eq!(String::from_utf8(text).unwrap(), format!("{expected}\n"));
    }
}
