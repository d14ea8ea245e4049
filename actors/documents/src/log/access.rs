//! One request in a site's log: packed for the hit path, and turned into text only when somebody reads the log.

use std::io::Write;
use std::net::{IpAddr, Ipv6Addr};

use bytes::{Buf, BufMut};
use http::Version;
use worldtree_mesh::WallTime;

/// Bytes that are kept of each text.
const MAX_TEXT: usize = crate::naming::MAX_TARGET;
/// By the numbers under which they are stored.
const VERSIONS: [Version; 3] = [Version::HTTP_11, Version::HTTP_10, Version::HTTP_2];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Access<'a> {
    pub time: WallTime,
    pub client: Option<IpAddr>,
    pub method: &'a [u8],
    pub target: &'a [u8],
    pub version: Version,
    pub status: u16,
    pub sent: u64,
    pub referer: &'a [u8],
    pub agent: &'a [u8],
}

impl<'a> Access<'a> {
    pub(crate) fn pack(&self, batch: &mut Vec<u8>) {
        batch.put_u64_le(self.time.0);
        batch.put_u128_le(match self.client {
            Some(IpAddr::V4(address)) => address.to_ipv6_mapped().into(),
            Some(IpAddr::V6(address)) => address.into(),
            None => 0,
        });
        let version = VERSIONS.iter().position(|known| *known == self.version);
        batch.put_u8(version.unwrap_or(0) as u8);
        batch.put_u16_le(self.status);
        batch.put_u64_le(self.sent);
        for text in [self.method, self.target, self.referer, self.agent] {
            let kept = &text[..text.len().min(MAX_TEXT)];
            batch.put_u16_le(kept.len() as u16);
            batch.put_slice(kept);
        }
    }

    /// Takes the first request off a batch. `None` at its end, and where it is damaged.
    pub(crate) fn unpack(batch: &mut &'a [u8]) -> Option<Self> {
        let mut rest = *batch;
        let (time, client) = (
            WallTime(rest.try_get_u64_le().ok()?),
            rest.try_get_u128_le().ok()?,
        );
        let (version, status, sent) = (
            *VERSIONS.get(usize::from(rest.try_get_u8().ok()?))?,
            rest.try_get_u16_le().ok()?,
            rest.try_get_u64_le().ok()?,
        );
        let mut text = || {
            let length = rest.try_get_u16_le().ok()?;
            rest.split_off(..usize::from(length))
        };
        let (method, target, referer, agent) = (text()?, text()?, text()?, text()?);
        let client = (client != 0).then(|| Ipv6Addr::from(client).to_canonical());
        *batch = rest;
        Some(Self {
            time,
            client,
            method,
            target,
            version,
            status,
            sent,
            referer,
            agent,
        })
    }

    /// Appends a line in Combined Log Format.
    pub(crate) fn write_combined(&self, text: &mut Vec<u8>) {
        let time = i64::try_from(self.time.0)
            .ok()
            .and_then(|time| jiff::Timestamp::from_millisecond(time).ok())
            .unwrap_or_default();
        let client = self
            .client
            .map_or_else(|| "-".to_owned(), |client| client.to_string());
        let [method, target, referer, agent] =
            [self.method, self.target, self.referer, self.agent].map(Escaped);
        let (time, version) = (time.strftime("%d/%b/%Y:%H:%M:%S +0000"), self.version);
        let (status, sent) = (self.status, self.sent);
        // Writing to memory cannot fail.
        let _ = writeln!(
            text,
            "{client} - - [{time}] \"{method} {target} {version:?}\" {status} {sent} \"{referer}\" \"{agent}\""
        );
    }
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
    fn a_request_survives_packing_and_cannot_forge_a_line() {
        let access = Access {
            time: WallTime(1_596_261_600_000),
            client: "192.0.2.1".parse().ok(),
            method: b"GET",
            target: b"/a?b",
            version: Version::HTTP_11,
            status: 200,
            sent: 12,
            referer: b"",
            agent: b"x\"\n\xff",
        };
        let (mut batch, mut text) = (Vec::new(), Vec::new());
        access.pack(&mut batch);
        assert_eq!(Access::unpack(&mut &batch[..]), Some(access));
        assert!((0..batch.len()).all(|cut| Access::unpack(&mut &batch[..cut]).is_none()));
        access.write_combined(&mut text);
        let expected = r#"192.0.2.1 - - [01/Aug/2020:06:00:00 +0000] "GET /a?b HTTP/1.1" 200 12 "-" "x\x22\x0A\xFF""#;
        assert_eq!(String::from_utf8(text).unwrap(), format!("{expected}\n"));
    }

    #[test]
    fn a_text_is_cut_at_8_kib() {
        for length in [8192, 8193] {
            let (text, mut batch) = (vec![b'x'; length], Vec::new());
            let access = Access {
                time: WallTime(0),
                client: None,
                method: b"GET",
                target: &text,
                version: Version::HTTP_11,
                status: 200,
                sent: 0,
                referer: &text,
                agent: &text,
            };
            access.pack(&mut batch);
            let kept = Access::unpack(&mut &batch[..]).unwrap();
            assert_eq!([kept.target, kept.referer, kept.agent], [&text[..8192]; 3]);
        }
    }
}
