//! Reads what providers publish: a tuple set as XML, as JSON, or with its content in MIME parts.

mod json;
mod multipart;
mod xml;

use std::cell::Cell;
use std::sync::Arc;

use bytes::Bytes;
use mime::Mime;
use serde::{Deserialize, Serialize};
pub use xml::write_tupleset;

use crate::content::{Fragment, decode_marked};
use crate::key::{Key, check_label};
use crate::stamps::{Stamp, Stamps, When};

/// Parts, entities and namespaces are written once and may be used by every tuple. What a set
/// holds may be this many times its body, and this much more.
const MAX_GROWTH: usize = 4;
const FREE_GROWTH_BYTES: usize = 32 << 20;

/// One tuple as its provider gives it. What is absent is no statement.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Publication {
    pub key: Key,
    /// The tuple's `type`.
    pub kind: Option<Arc<str>>,
    /// TS1, TS2 and TS3.
    pub stamps: [Option<When>; 3],
    pub metadata: Option<Fragment>,
    pub content: Option<Fragment>,
}

/// Why a body is not a tuple set.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InputError {
    #[error("{0}")]
    Malformed(String),
    #[error(
        "the body is not a tuple set; send a <tupleset>, or a JSON array of objects with a `link`"
    )]
    SomethingElse,
    /// Its number, from 1, and what is wrong with it.
    #[error("tuple {0}: {1}")]
    Tuple(usize, String),
}

/// Reads a tuple set. The text shows whether it is XML or JSON, whatever the media type says.
pub fn read_tuples(
    body: &Bytes,
    content_type: Option<&str>,
) -> Result<Vec<Publication>, InputError> {
    let room = Cell::new(body.len() * MAX_GROWTH + FREE_GROWTH_BYTES);
    let mut source = Source {
        parts: multipart::Parts::default(),
        room,
    };
    match content_type.and_then(|text| text.parse::<Mime>().ok()) {
        Some(media) if media.type_() == mime::MULTIPART => {
            multipart::read(body, &media, &mut source)
        }
        media => read_set(body, media.as_ref(), &source),
    }
}

/// What the tuples of one body draw on.
struct Source {
    parts: multipart::Parts,
    /// The bytes that their content and metadata may still take.
    room: Cell<usize>,
}

fn read_set(
    bytes: &[u8],
    media: Option<&Mime>,
    source: &Source,
) -> Result<Vec<Publication>, InputError> {
    let charset = media
        .and_then(|media| media.get_param(mime::CHARSET))
        .map(|name| name.as_str());
    let text = decode_marked(bytes, charset).map_err(InputError::Malformed)?;
    match text.trim_start().chars().next() {
        Some('<') => xml::read(text.trim_start(), source),
        Some('[' | '{') => json::read(&text, source),
        _ => Err(InputError::SomethingElse),
    }
}

/// The plain fields of a tuple, as both syntaxes give them.
#[derive(Default)]
struct Fields<'a> {
    link: &'a str,
    ctx: &'a str,
    kind: Option<&'a str>,
    stamps: [Option<When>; 3],
}

impl<'a> Fields<'a> {
    /// A misspelt field would be a silent change of meaning, so unknown ones are refused.
    fn set(&mut self, name: &str, value: &'a str) -> Result<(), String> {
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        if let Some(index) = ["TS1", "TS2", "TS3"].into_iter().position(is) {
            self.stamps[index] = Some(value.parse().map_err(|why| format!("`{name}`: {why}"))?);
        } else if is("link") {
            self.link = value;
        } else if is("ctx") {
            self.ctx = value;
        } else if is("type") {
            check_label("type", value.trim())?;
            self.kind = Some(value.trim());
        } else if !is("TC") && !is("domain") {
            let name: String = name.chars().take(40).collect();
            return Err(format!(
                "`{name}` is not part of a tuple, which has link, type, ctx, TS1, TS2, TS3, metadata and content"
            ));
        }
        Ok(())
    }

    fn finish(
        self,
        metadata: Option<Fragment>,
        content: Option<Fragment>,
        source: &Source,
    ) -> Result<Publication, String> {
        let weight = [&metadata, &content]
            .into_iter()
            .flatten()
            .map(Fragment::weight)
            .sum();
        let room = source.room.get().checked_sub(weight);
        source.room.set(
            room.ok_or("the set repeats too much of what it writes once; send it in smaller sets")?,
        );
        // An empty element is how the paper writes that no content is cached.
        let content = content.filter(|content| !content.is_blank());
        Ok(Publication {
            key: Key::new(self.link, self.ctx)?,
            kind: self.kind.map(Arc::from),
            stamps: self.stamps,
            metadata,
            content,
        })
    }
}

impl Publication {
    /// A tuple of which nothing is said but that it is alive.
    pub fn new(key: Key) -> Self {
        Self {
            key,
            kind: None,
            stamps: [None; 3],
            metadata: None,
            content: None,
        }
    }

    /// The same tuple as a neutral refresh.
    #[must_use]
    pub fn renewal(&self) -> Self {
        let [_, ts2, ts3] = self.stamps;
        Self {
            kind: self.kind.clone(),
            stamps: [None, ts2, ts3],
            ..Self::new(self.key.clone())
        }
    }

    /// Its TS3, if it were taken at `now`.
    pub fn expiry(&self, now: Stamp) -> Stamp {
        Stamps::complete(self.stamps, now, now).ts3
    }

    /// Checks TS1 ≤ TS2 ≤ TS3. A past TS3 deletes, whatever the others say.
    pub(crate) fn check_order(&self, now: Stamp) -> Result<(), String> {
        let Stamps { ts1, ts2, ts3, .. } = Stamps::complete(self.stamps, now, now);
        if ts3 <= now || (ts1 <= ts2 && ts2 <= ts3 && ts1 < Stamp::INFINITY) {
            return Ok(());
        }
        Err(format!(
            "it needs TS1 <= TS2 <= TS3 with a finite TS1, and has {ts1}, {ts2} and {ts3}"
        ))
    }

    /// About as many bytes as it takes as XML.
    pub fn weight(&self) -> usize {
        let parts = [&self.metadata, &self.content]
            .into_iter()
            .flatten()
            .map(Fragment::weight);
        64 + self.key.as_bytes().len()
            + self.kind.as_deref().map_or(0, str::len)
            + parts.sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn again(body: &str, content_type: Option<&str>) -> Result<String, String> {
        let tuples = read_tuples(&Bytes::copy_from_slice(body.as_bytes()), content_type)
            .map_err(|error| error.to_string())?;
        write_tupleset(&tuples)
    }

    #[test]
    fn xml_and_json_say_the_same() {
        let expected = r#"<tupleset><tuple link="a:1" type="t" ctx="c" TS3="+60000ms"><content><s n="1"/></content></tuple></tupleset>"#;
        for body in [
            "\u{FEFF}\n<?xml version='1.0'?><tupleset><!-- --><tuple link='a:1' type='t' ctx='c' TS3='+1m' TC='5' domain='x'><content><s n='1'/></content></tuple></tupleset>",
            "<Tuple Link=' a:1' type=' t ' ctx=' c ' ts3='+60'><Content><s n='1'/></Content></Tuple>",
            r#"[{"link": "a:1", "type": "t", "ctx": "c", "TS1": null, "TS3": "+1m", "content": "<s n='1'/>"}]"#,
        ] {
            assert_eq!(
                again(body, Some("application/x-www-form-urlencoded")).unwrap(),
                expected
            );
        }
    }

    #[test]
    fn json_values_and_mime_parts_become_content() {
        let json = again(
            r#"{"link": "a:1", "TS1": 12.5, "content": {"n": 1.10}}"#,
            None,
        )
        .unwrap();
        assert!(
            json.contains(r#"TS1="12.500"><content type="application/json">{"n": 1.10}</content>"#),
            "{json}"
        );
        let body = "--b\r\nContent-Type: image/png\r\nContent-ID: <pic>\r\n\r\n\x01\x02\r\n--b\r\nContent-ID: <set>\r\n\r\n\
                    <tupleset><tuple link='a:1'><content href='cid:pic'/></tuple></tupleset>\r\n--b--\r\n";
        let related = Some("multipart/related; boundary=b; start=\"<set>\"");
        assert!(
            again(body, related)
                .unwrap()
                .contains(r#"<content type="image/png" encoding="base64">AQI=</content>"#)
        );
        assert!(
            again(&body.replace("cid:pic", "cid:other"), related)
                .unwrap_err()
                .contains("cid:other")
        );
    }

    #[test]
    fn a_mistake_is_named_with_its_tuple() {
        for (body, words) in [
            (
                "<tupleset><tuple link='a'/><tuple/></tupleset>",
                "tuple 2: it has no `link`",
            ),
            (
                "<tupleset><tuple link='a' ttl='5'/></tupleset>",
                "`ttl` is not part of a tuple",
            ),
            (
                "<tupleset><tuple link='a'><service/></tuple></tupleset>",
                "inside <content>",
            ),
            (
                "<tupleset><tuple link='a'><content>1</content><content>2</content></tuple></tupleset>",
                "twice",
            ),
            ("<tupleset><tupel link='a'/></tupleset>", "only <tuple>"),
            (
                "<tupleset><tuple link='a' TS3='soon'/></tupleset>",
                "`TS3`: `soon` is not a time",
            ),
            (r#"[{"link": "a\u0000b"}]"#, "U+0000"),
            (r#"[{"link": "a"}, 7]"#, "tuple 2"),
            ("<service/>", "not a tuple set"),
            ("", "not a tuple set"),
        ] {
            let error = again(body, None).unwrap_err();
            assert!(error.contains(words), "{body}: {error}");
        }
    }
}
