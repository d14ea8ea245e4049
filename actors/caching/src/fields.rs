//! The header fields of one message, and the ways in which a cache reads and edits them.

use std::ops::{Deref, DerefMut};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use worldtree_topology::WallTime;

/// Fields that describe one connection, or are meant for one proxy (RFC 9111, section 3.1).
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];

/// Fields that describe the very bytes that are stored, which a 304 does not replace.
const OF_THE_BYTES: [&str; 5] = [
    "content-digest",
    "content-encoding",
    "content-length",
    "content-md5",
    "content-range",
];

/// Header fields. The lines of one name keep their order.
#[derive(Clone, Debug, Default)]
pub struct Fields(pub HeaderMap);

impl Fields {
    /// Fields from names and values. A pair that HTTP does not allow is left out.
    pub fn of<N: AsRef<[u8]>, V: AsRef<[u8]>>(pairs: impl IntoIterator<Item = (N, V)>) -> Self {
        let mut fields = HeaderMap::new();
        for (name, value) in pairs {
            if let (Ok(name), Ok(value)) = (
                HeaderName::from_bytes(name.as_ref()),
                HeaderValue::from_bytes(value.as_ref()),
            ) {
                // The map holds 32,768 names, far more than any message that is accepted.
                let _ = fields.try_append(name, value);
            }
        }
        Self(fields)
    }

    /// The first line of a field, if it is text.
    pub fn text(&self, name: impl header::AsHeaderName) -> Option<&str> {
        self.get(name).and_then(as_text).map(str::trim)
    }

    /// Every line of a field that is text.
    pub fn lines(&self, name: impl header::AsHeaderName) -> impl Iterator<Item = &str> {
        self.get_all(name).into_iter().filter_map(as_text)
    }

    /// The members of a comma-separated field, over all its lines.
    pub fn members(&self, name: impl header::AsHeaderName) -> impl Iterator<Item = &str> {
        self.lines(name).flat_map(split_list)
    }

    pub fn date(&self, name: HeaderName) -> Option<WallTime> {
        let time = httpdate::parse_http_date(self.text(name)?).ok()?;
        Some(WallTime::default() + time.duration_since(UNIX_EPOCH).ok()?)
    }

    /// Replaces a field. Text that a field cannot hold, such as a line break, leaves it unset.
    pub fn set(&mut self, name: HeaderName, value: impl AsRef<str>) {
        match HeaderValue::from_str(value.as_ref()) {
            Ok(value) => drop(self.insert(name, value)),
            Err(_) => drop(self.remove(name)),
        }
    }

    /// Removes what must be neither forwarded nor stored.
    pub fn strip_hop_by_hop(&mut self) {
        let listed = self.members(header::CONNECTION);
        let listed = Vec::from_iter(listed.filter_map(|name| HeaderName::try_from(name).ok()));
        for name in listed {
            self.remove(name);
        }
        self.remove_where(|name| HOP_BY_HOP.contains(&name));
    }

    /// Looking through a message's few names is quicker than hashing each that it might have.
    pub fn remove_where(&mut self, is_unwanted: impl Fn(&str) -> bool) {
        let unwanted = self.keys().filter(|name| is_unwanted(name.as_str()));
        for name in Vec::from_iter(unwanted.cloned()) {
            self.remove(name);
        }
    }

    /// A copy to keep. The values of a parsed message would keep its connection's whole buffer alive.
    #[must_use]
    pub fn detached(&self) -> Self {
        let mut fields = HeaderMap::with_capacity(self.keys_len());
        for (name, value) in self.iter() {
            let copy = HeaderValue::from_bytes(value.as_bytes());
            fields.append(name, copy.unwrap_or_else(|_| value.clone()));
        }
        Self(fields)
    }

    /// The same, but keeps what a proxy that passes the message on says again on its own hop: that trailers are
    /// welcome, and with `is_upgrade` the protocol to change to.
    pub fn prepare_to_forward(&mut self, is_upgrade: bool) {
        let protocols = self.get_all(header::UPGRADE).into_iter();
        let protocols = Vec::from_iter(protocols.filter(|_| is_upgrade).cloned());
        let takes_trailers = self.has_member(header::TE, "trailers");
        self.strip_hop_by_hop();
        if takes_trailers {
            self.insert(header::TE, HeaderValue::from_static("trailers"));
        }
        for protocol in protocols {
            self.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
            self.append(header::UPGRADE, protocol);
        }
    }

    /// Whether a comma-separated field has this member, in any letter case.
    pub fn has_member(&self, name: impl header::AsHeaderName, member: &str) -> bool {
        self.members(name)
            .any(|found| found.eq_ignore_ascii_case(member))
    }

    /// Takes over the fields of a 304, but for those that describe the stored bytes (RFC 9111, section 3.2).
    pub fn update_from(&mut self, newer: &Self) {
        for name in newer.keys() {
            if OF_THE_BYTES.contains(&name.as_str()) {
                continue;
            }
            self.remove(name);
            for value in newer.get_all(name) {
                self.append(name.clone(), value.clone());
            }
        }
    }

    /// The names by which a purge can select this response.
    pub fn tags(&self) -> impl Iterator<Item = &str> {
        self.members("cache-tag").chain(
            self.lines("surrogate-key")
                .flat_map(str::split_ascii_whitespace),
        )
    }
}

fn as_text(value: &HeaderValue) -> Option<&str> {
    std::str::from_utf8(value.as_bytes()).ok()
}

/// Splits at the commas that are outside quoted strings, and drops empty members.
pub(crate) fn split_list(line: &str) -> impl Iterator<Item = &str> {
    let (mut quoted, mut escaped) = (false, false);
    let is_separator = move |c: char| {
        match c {
            _ if escaped => escaped = false,
            '\\' if quoted => escaped = true,
            '"' => quoted = !quoted,
            _ => return c == ',' && !quoted,
        }
        false
    };
    line.split(is_separator)
        .map(str::trim)
        .filter(|member| !member.is_empty())
}

pub fn http_date(time: WallTime) -> String {
    /// The last second that the format can write.
    const END_OF_9999: u64 = 253_402_300_799;
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs((time.0 / 1000).min(END_OF_9999)))
}

impl Deref for Fields {
    type Target = HeaderMap;

    fn deref(&self) -> &HeaderMap {
        &self.0
    }
}

impl DerefMut for Fields {
    fn deref_mut(&mut self) -> &mut HeaderMap {
        &mut self.0
    }
}

impl Serialize for Fields {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let pairs = self
            .iter()
            .map(|(name, value)| (name.as_str(), Bytes::copy_from_slice(value.as_bytes())));
        // The map's own order differs from one process to the next, and a simulation must replay byte for byte.
        let mut pairs: Vec<_> = pairs.collect();
        pairs.sort_by_key(|(name, _)| *name);
        pairs.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Fields {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self::of(Vec::<(String, Bytes)>::deserialize(deserializer)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commas_in_quoted_strings_do_not_split() {
        let members: Vec<_> = split_list(r#" a, ,b="x,\",y" ,c"#).collect();
        assert_eq!(members, ["a", r#"b="x,\",y""#, "c"]);
    }

    #[test]
    fn fields_named_by_connection_are_stripped() {
        let mut fields = Fields::of([
            ("connection", "close, X-Hop"),
            ("x-hop", "1"),
            ("te", "a"),
            ("x-kept", "2"),
        ]);
        fields.strip_hop_by_hop();
        assert_eq!(
            fields.keys().map(HeaderName::as_str).collect::<Vec<_>>(),
            ["x-kept"]
        );
    }

    #[test]
    fn a_forwarded_message_keeps_its_wish_for_trailers_and_its_upgrade() {
        let sent = [
            ("connection", "keep-alive, Upgrade, TE"),
            ("te", "gzip, Trailers"),
            ("upgrade", "websocket"),
        ];
        let forwarded = |is_upgrade| {
            let mut fields = Fields::of(sent);
            fields.prepare_to_forward(is_upgrade);
            sent.map(|(name, _)| fields.text(name).unwrap_or("-").to_owned())
        };
        assert_eq!(forwarded(true), ["upgrade", "trailers", "websocket"]);
        assert_eq!(forwarded(false), ["-", "trailers", "-"]);
    }

    #[test]
    fn a_detached_copy_lets_go_of_the_buffer_that_was_parsed() {
        let (buffer, mut parsed) = (Bytes::from(b"onetwo".to_vec()), Fields::default());
        for range in [0..3, 3..6] {
            let value = HeaderValue::from_maybe_shared(buffer.slice(range));
            parsed.append(header::LINK, value.unwrap());
        }
        let kept = parsed.detached();
        drop(parsed);
        assert!(buffer.is_unique());
        assert_eq!(Vec::from_iter(kept.lines(header::LINK)), ["one", "two"]);
    }

    #[test]
    fn tags_come_from_both_fields() {
        let fields = Fields::of([("cache-tag", "a, b"), ("surrogate-key", "c  d")]);
        assert_eq!(fields.tags().collect::<Vec<_>>(), ["a", "b", "c", "d"]);
    }
}
