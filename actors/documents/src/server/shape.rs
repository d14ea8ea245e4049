//! Applies a request's conditions, ranges and method to a whole response.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::{StatusCode, header};
use worldtree_caching::{ContentRange, Dates, Extent, Fields};

use crate::body::{Body, Chunks};
use crate::copy::{Obtained, Readable};
use crate::message::{Request, Response};

/// How much of a body that can only be read from its start a range request waits out.
const MAX_SKIP: u64 = 8 * 1024 * 1024;

/// `None` if the range lies too far ahead in a body that is still arriving. `random` makes a multipart boundary.
pub(super) fn shape(
    request: &Request,
    obtained: Obtained,
    dates: Dates,
    random: impl FnOnce() -> u64,
) -> Option<Response> {
    let (length, mut fields, body) = (obtained.body.length(), obtained.fields, obtained.body);
    let whole = StatusCode::from_u16(obtained.status).unwrap_or(StatusCode::BAD_GATEWAY);
    let asked = (&request.method, &request.fields);
    let (status, body) = match Extent::of(asked, (obtained.status, &fields), length, dates) {
        Extent::Whole => (whole, body.into_body()),
        Extent::Head => (whole, Body::withheld(length)),
        Extent::Parts(parts) => (
            StatusCode::PARTIAL_CONTENT,
            partial(body, parts, length?, &mut fields, random)?,
        ),
        Extent::NotModified => {
            without_content(&mut fields);
            (StatusCode::NOT_MODIFIED, Body::EMPTY)
        }
        Extent::PreconditionFailed => {
            fields = Fields::default();
            (StatusCode::PRECONDITION_FAILED, Body::EMPTY)
        }
        Extent::Unsatisfiable => {
            fields = Fields::of([("content-range", format!("bytes */{}", length?))]);
            (StatusCode::RANGE_NOT_SATISFIABLE, Body::EMPTY)
        }
    };
    Some(Response {
        status,
        fields,
        body,
        outcome: obtained.outcome,
    })
}

fn without_content(fields: &mut Fields) {
    for name in [
        header::CONTENT_TYPE,
        header::CONTENT_ENCODING,
        header::CONTENT_LANGUAGE,
    ] {
        fields.remove(name);
    }
}

/// A range of the body, and the text that comes before it.
type Part = (Bytes, Range<u64>);

fn partial(
    source: Readable,
    ranges: Vec<Range<u64>>,
    length: u64,
    fields: &mut Fields,
    random: impl FnOnce() -> u64,
) -> Option<Body> {
    let content_range = |range: &Range<u64>| {
        let range = range.clone();
        ContentRange { range, length }.to_string()
    };
    let parts: Vec<Part> = if let [range] = &ranges[..] {
        fields.set(header::CONTENT_RANGE, content_range(range));
        vec![(Bytes::new(), range.clone())]
    } else {
        let boundary = format!("worldtree-{:016x}", random());
        let kind = fields
            .text(header::CONTENT_TYPE)
            .unwrap_or("application/octet-stream")
            .to_owned();
        fields.set(
            header::CONTENT_TYPE,
            format!("multipart/byteranges; boundary={boundary}"),
        );
        let head = |range: &Range<u64>| {
            format!(
                "\r\n--{boundary}\r\nContent-Type: {kind}\r\nContent-Range: {}\r\n\r\n",
                content_range(range)
            )
        };
        let closing = (format!("\r\n--{boundary}--\r\n").into(), length..length);
        ranges
            .iter()
            .map(|range| (head(range).into(), range.clone()))
            .chain([closing])
            .collect()
    };
    let total = parts
        .iter()
        .map(|(text, range)| text.len() as u64 + range.end - range.start)
        .sum();
    let (first, last) = (ranges.first()?.start, ranges.last()?.start);
    let each = |parts: Vec<Part>, mut read: Box<dyn FnMut(Range<u64>) -> Chunks + Send>| {
        stream::iter(parts)
            .flat_map(move |(text, range)| Body::Full(text).into_chunks().chain(read(range)))
            .boxed()
    };
    let chunks = match source {
        Readable::Memory(bytes) => each(
            parts,
            Box::new(move |range| {
                Body::Full(bytes.slice(range.start as usize..range.end as usize)).into_chunks()
            }),
        ),
        Readable::Ranged { read, .. } => each(parts, read),
        Readable::Arriving(reader) if last <= reader.arrived().saturating_add(MAX_SKIP) => {
            reader.advance(first);
            in_one_pass(reader.chunks(), first, parts)
        }
        other if last <= MAX_SKIP => in_one_pass(other.into_body().into_chunks(), 0, parts),
        _ => return None,
    };
    Some(Body::chunks(Some(total), chunks))
}

/// Cuts the parts from a body that can only be read onwards from `position`.
fn in_one_pass(chunks: Chunks, position: u64, mut parts: Vec<Part>) -> Chunks {
    parts.reverse();
    let start = (chunks, Bytes::new(), position, parts);
    let next = |(mut chunks, mut chunk, mut position, mut parts): (
        Chunks,
        Bytes,
        u64,
        Vec<Part>,
    )| async move {
        while let Some((text, range)) = parts.last_mut() {
            let piece = if !text.is_empty() {
                std::mem::take(text)
            } else if range.is_empty() {
                parts.pop();
                continue;
            } else if chunk.is_empty() {
                chunk = chunks
                    .try_next()
                    .await?
                    .ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
                continue;
            } else {
                let wanted = position == range.start;
                let until = if wanted { range.end } else { range.start };
                let piece = chunk.split_to((until - position).min(chunk.len() as u64) as usize);
                position += piece.len() as u64;
                if !wanted {
                    continue;
                }
                range.start = position;
                piece
            };
            return Ok(Some((piece, (chunks, chunk, position, parts))));
        }
        Ok(None)
    };
    stream::try_unfold(start, next).boxed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn ranges_of_a_stream_equal_those_of_memory() {
        let text = Bytes::from_static(b"abcdefghijklmnopqrstuvwxyz");
        let pieces: Vec<_> = text
            .chunks(4)
            .map(|piece| Ok(Bytes::copy_from_slice(piece)))
            .collect();
        let passing = Readable::Passing(Body::chunks(Some(26), stream::iter(pieces)));
        for source in [Readable::Memory(text), passing] {
            let body = partial(
                source,
                vec![1..3, 7..14],
                26,
                &mut Fields::of([("content-type", "a/b")]),
                || 1,
            )
            .unwrap();
            let (length, bytes) = (body.length(), body.collect(999).await.unwrap());
            let part = |range| {
                format!(
                    "\r\n--worldtree-0000000000000001\r\nContent-Type: a/b\r\nContent-Range: bytes {range}/26\r\n\r\n"
                )
            };
            assert_eq!(
                bytes,
                format!(
                    "{}bc{}hijklmn\r\n--worldtree-0000000000000001--\r\n",
                    part("1-2"),
                    part("7-13")
                )
            );
            assert_eq!(length, Some(bytes.len() as u64));
        }
    }

    #[test]
    fn a_range_is_awaited_up_to_8_mib_into_a_passing_body() {
        let awaited = [8 << 20, (8 << 20) + 1].map(|start| {
            let source = Readable::Passing(Body::withheld(Some(9 << 20)));
            partial(
                source,
                vec![0..1, start..start + 1],
                9 << 20,
                &mut Fields::default(),
                || 1,
            )
            .is_some()
        });
        assert_eq!(awaited, [true, false]);
    }
}
