//! One request in a site's log: packed for the hit path, and turned into text only when somebody reads the log.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use bytes::{Buf, BufMut};
use http::Version;
use worldtree_mesh::WallTime;
use worldtree_topology::DomainId;

/// Bytes that are kept of each text.
const MAX_TEXT: usize = crate::naming::MAX_TARGET;
/// By the numbers under which they are stored.
const VERSIONS: [Version; 3] = [Version::HTTP_11, Version::HTTP_10, Version::HTTP_2];

/// Added to the version's number where the fields from `leaf` on follow, which version 0.1 did not have.
const EXTENDED: u8 = 0x80;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
    pub leaf: Option<DomainId>,
    pub took: Duration,
    pub upstream_took: Option<Duration>,
    pub host: &'a [u8],
    /// One of [`crate::Outcome::KINDS`].
    pub cache: &'a [u8],
    pub request_id: &'a [u8],
    pub upstream: &'a [u8],
    pub error: &'a [u8],
}

fn put_texts<const N: usize>(batch: &mut Vec<u8>, texts: [&[u8]; N]) {
    for text in texts {
        let kept = &text[..text.len().min(MAX_TEXT)];
        batch.put_u16_le(kept.len() as u16);
        batch.put_slice(kept);
    }
}

fn get_texts<'a, const N: usize>(rest: &mut &'a [u8]) -> Option<[&'a [u8]; N]> {
    let mut texts = [&[][..]; N];
    for text in &mut texts {
        let length = rest.try_get_u16_le().ok()?;
        *text = rest.split_off(..usize::from(length))?;
    }
    Some(texts)
}

impl<'a> Access<'a> {
    pub fn pack(&self, batch: &mut Vec<u8>) {
        batch.put_u64_le(self.time.0);
        batch.put_u128_le(match self.client {
            Some(IpAddr::V4(address)) => address.to_ipv6_mapped().into(),
            Some(IpAddr::V6(address)) => address.into(),
            None => 0,
        });
        let version = VERSIONS.iter().position(|known| *known == self.version);
        batch.put_u8(version.unwrap_or(0) as u8 | EXTENDED);
        batch.put_u16_le(self.status);
        batch.put_u64_le(self.sent);
        put_texts(batch, [self.method, self.target, self.referer, self.agent]);
        batch.put_u64_le(self.leaf.map_or(0, |leaf| leaf.0));
        batch.put_u64_le(self.took.as_micros() as u64);
        batch.put_u64_le((self.upstream_took).map_or(u64::MAX, |took| took.as_micros() as u64));
        put_texts(
            batch,
            [
                self.host,
                self.cache,
                self.request_id,
                self.upstream,
                self.error,
            ],
        );
    }

    /// Takes the first request off a batch. `None` at its end, and where it is damaged.
    pub fn unpack(batch: &mut &'a [u8]) -> Option<Self> {
        let (mut rest, mut access) = (*batch, Self::default());
        access.time = WallTime(rest.try_get_u64_le().ok()?);
        let client = Some(rest.try_get_u128_le().ok()?).filter(|client| *client != 0);
        access.client = client.map(|client| Ipv6Addr::from(client).to_canonical());
        let version = rest.try_get_u8().ok()?;
        access.version = *VERSIONS.get(usize::from(version & !EXTENDED))?;
        (access.status, access.sent) = (rest.try_get_u16_le().ok()?, rest.try_get_u64_le().ok()?);
        [access.method, access.target, access.referer, access.agent] = get_texts(&mut rest)?;
        if version & EXTENDED != 0 {
            access.leaf = Some(DomainId(rest.try_get_u64_le().ok()?)).filter(|leaf| leaf.0 != 0);
            access.took = Duration::from_micros(rest.try_get_u64_le().ok()?);
            let upstream = Some(rest.try_get_u64_le().ok()?).filter(|took| *took != u64::MAX);
            access.upstream_took = upstream.map(Duration::from_micros);
            [
                access.host,
                access.cache,
                access.request_id,
                access.upstream,
                access.error,
            ] = get_texts(&mut rest)?;
        }
        *batch = rest;
        Some(access)
    }

    pub fn all(mut batch: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || Self::unpack(&mut batch))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_survives_packing_and_its_texts_are_cut_at_8_kib() {
        let (text, mut batch) = (vec![b'x'; 8193], Vec::new());
        let access = Access {
            client: "192.0.2.1".parse().ok(),
            leaf: Some(DomainId(7)),
            version: Version::HTTP_2,
            target: &text[1..],
            upstream_took: Some(Duration::from_micros(5)),
            ..Access::default()
        };
        Access {
            target: &text,
            ..access
        }
        .pack(&mut batch);
        assert_eq!(Access::unpack(&mut &batch[..]), Some(access));
        assert!((0..batch.len()).all(|cut| Access::unpack(&mut &batch[..cut]).is_none()));
    }
}
