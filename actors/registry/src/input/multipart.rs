//! Tuple sets as `multipart/related` (RFC 2387): the set, and the parts that its tuples point to.

use std::collections::HashMap;
use std::convert::Infallible;

use bytes::Bytes;
use futures::{FutureExt, stream};
use mime::Mime;

use super::{InputError, Publication, Source, read_set};
use crate::content::{CONTENT, Fragment};

/// Parts are for large content; many small tuples go in the set itself.
const MAX_PARTS: usize = 10_000;

struct Part {
    id: Option<String>,
    media: Option<Mime>,
    base64: bool,
    bytes: Bytes,
}

/// The content of each part, by its `Content-ID` and by its number.
#[derive(Default)]
pub(super) struct Parts(HashMap<String, Fragment>);

impl Parts {
    pub fn content(&self, href: &str) -> Result<Fragment, String> {
        let found = self.0.get(href.trim()).cloned();
        found.ok_or_else(|| format!("no part of a multipart/related body is `{href}`; use cid: and its Content-ID, or its number"))
    }
}

pub(super) fn read(
    body: &Bytes,
    media: &Mime,
    source: &mut Source,
) -> Result<Vec<Publication>, InputError> {
    let malformed =
        |why: &dyn std::fmt::Display| InputError::Malformed(format!("bad multipart body: {why}"));
    let boundary = media
        .get_param(mime::BOUNDARY)
        .ok_or_else(|| malformed(&"its Content-Type has no boundary"))?;
    // The whole body is here, so nothing is ever waited for.
    let parts = split(body.clone(), boundary.as_str())
        .now_or_never()
        .ok_or_else(|| malformed(&"it is cut short"))?;
    let mut parts = parts.map_err(|error| malformed(&error))?;
    if parts.len() > MAX_PARTS {
        return Err(malformed(&format_args!(
            "it has more than {MAX_PARTS} parts"
        )));
    }
    let start = media.get_param("start").map(|id| bare(id.as_str()));
    let root = parts
        .iter()
        .position(|part| start.is_none() || part.id == start);
    let root = parts.remove(root.ok_or_else(|| malformed(&"it has no part with the tuple set"))?);
    let contents = &mut source.parts;
    for (number, part) in (1..).zip(parts) {
        let media_type = part.media.as_ref().map(Mime::as_ref);
        let content = match part.base64 {
            true => Fragment::from_labelled(
                CONTENT,
                &String::from_utf8_lossy(&part.bytes),
                media_type,
                Some("base64"),
            ),
            false => Fragment::content(&part.bytes, media_type),
        };
        let content = content.map_err(|why| malformed(&format_args!("part {number}: {why}")))?;
        contents
            .0
            .extend(part.id.map(|id| (format!("cid:{id}"), content.clone())));
        contents.0.insert(format!("{number}"), content);
    }
    read_set(&root.bytes, root.media.as_ref(), source)
}

async fn split(body: Bytes, boundary: &str) -> Result<Vec<Part>, Box<dyn std::error::Error>> {
    let mut reader = multer::Multipart::new(stream::iter([Ok::<_, Infallible>(body)]), boundary);
    let mut parts = Vec::new();
    while parts.len() <= MAX_PARTS
        && let Some(field) = reader.next_field().await?
    {
        let header = |name| {
            field
                .headers()
                .get(name)
                .and_then(|value| value.to_str().ok())
        };
        let base64 = match header("content-transfer-encoding")
            .map(str::to_ascii_lowercase)
            .as_deref()
        {
            None | Some("binary" | "8bit" | "7bit") => false,
            Some("base64") => true,
            Some(other) => {
                return Err(format!("send parts as binary or base64, not as {other}").into());
            }
        };
        let (id, media) = (
            header("content-id").map(bare),
            field.content_type().cloned(),
        );
        parts.push(Part {
            id,
            media,
            base64,
            bytes: field.bytes().await?,
        });
    }
    Ok(parts)
}

fn bare(id: &str) -> String {
    id.trim()
        .trim_start_matches('<')
        .trim_end_matches('>')
        .to_owned()
}
