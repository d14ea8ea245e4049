//! Reads where an address is on Earth from a MaxMind database.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use maxminddb::{LookupResult, PathElement, Reader, WithinOptions, path};
use serde::Deserialize;
use worldtree_topology::Coordinates;

/// A database with no place in this many of its first networks is of another kind.
const SAMPLE: usize = 10_000;

#[derive(Debug, thiserror::Error)]
pub enum GeoIpError {
    #[error("cannot read `dns.geoip`, {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, std::io::Error),
    #[error("`dns.geoip`, {}, is not a MaxMind database ({}); if it is an archive, unpack the .mmdb file", .0.display(), .1)]
    Broken(PathBuf, String),
    #[error("`dns.geoip`, {}, has no coordinates; use a City database", .0.display())]
    NoPlaces(PathBuf),
}

/// Held in memory, so that the file can be overwritten while it is in use.
pub struct GeoIp(Reader<Vec<u8>>);

impl GeoIp {
    pub fn load(path: &Path) -> Result<Self, GeoIpError> {
        let broken =
            |error: maxminddb::MaxMindDbError| GeoIpError::Broken(path.into(), error.to_string());
        let bytes =
            std::fs::read(path).map_err(|error| GeoIpError::Unreadable(path.into(), error))?;
        let reader = Reader::from_source(bytes).map_err(broken)?;
        let networks = reader.networks(WithinOptions::default()).map_err(broken)?;
        if !networks
            .take(SAMPLE)
            .flatten()
            .any(|found| coordinates(&found).is_some())
        {
            return Err(GeoIpError::NoPlaces(path.into()));
        }
        Ok(Self(reader))
    }

    /// The number of an address's record, if it has one, and the length of the prefix for which that holds.
    pub(crate) fn find(&self, address: IpAddr) -> Option<(Option<usize>, u8)> {
        let found = self.0.lookup(address).ok()?;
        let network = found.network().ok()?;
        // An IPv4 address may lie in a wider IPv6 network, which then covers all of IPv4.
        let length = if network.is_ipv4() == address.is_ipv4() {
            network.prefix()
        } else {
            0
        };
        Some((found.offset(), length))
    }

    pub(crate) fn coordinates(&self, address: IpAddr) -> Option<Coordinates> {
        coordinates(&self.0.lookup(address).ok()?)
    }
}

/// MaxMind writes 64-bit numbers, and other makers of the format 32-bit ones, or text.
#[derive(Deserialize)]
#[serde(untagged)]
enum Degrees {
    Number(f64),
    Text(String),
}

/// They are under `location` in MaxMind's own files, and at the top of the record in others.
fn coordinates(found: &LookupResult<'_, Vec<u8>>) -> Option<Coordinates> {
    let degrees = |key: &str, most: f64| {
        let at = |path: &[PathElement]| found.decode_path(path).ok().flatten();
        let degrees = match at(&path!["location", key]).or_else(|| at(&path![key]))? {
            Degrees::Number(number) => number,
            Degrees::Text(text) => text.parse().ok()?,
        };
        (degrees.abs() <= most).then_some(degrees)
    };
    Some(Coordinates {
        latitude: degrees("latitude", 90.0)?,
        longitude: degrees("longitude", 180.0)?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(text: &str) -> Vec<u8> {
        [&[0x40 | text.len() as u8], text.as_bytes()].concat()
    }

    fn map(entries: &[(&str, Vec<u8>)]) -> Vec<u8> {
        let pairs = entries
            .iter()
            .flat_map(|(key, value)| [text(key), value.clone()].concat());
        [0xe0 | entries.len() as u8]
            .into_iter()
            .chain(pairs)
            .collect()
    }

    /// A database of one node, whose halves of IPv4 both lead to `record`.
    fn load(record: Vec<u8>) -> Result<GeoIp, GeoIpError> {
        let metadata = map(&[
            ("binary_format_major_version", vec![0xa1, 2]),
            ("binary_format_minor_version", vec![0xa0]),
            ("build_epoch", vec![0x01, 0x02, 1]),
            ("database_type", text("test")),
            ("description", map(&[])),
            ("ip_version", vec![0xa1, 4]),
            ("languages", vec![0x00, 0x04]),
            ("node_count", vec![0xc1, 1]),
            ("record_size", vec![0xa1, 24]),
        ]);
        let tree = [0, 0, 17, 0, 0, 17];
        let parts: [&[u8]; 5] = [
            &tree,
            &[0; 16],
            &record,
            b"\xab\xcd\xefMaxMind.com",
            &metadata,
        ];
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, parts.concat()).unwrap();
        GeoIp::load(file.path())
    }

    #[test]
    fn coordinates_are_read_nested_or_flat_in_any_width() {
        let spellings: [fn(f64) -> Vec<u8>; 3] = [
            |degrees| [&[0x68][..], &degrees.to_be_bytes()].concat(),
            |degrees| [&[0x04, 0x08][..], &(degrees as f32).to_be_bytes()].concat(),
            |degrees| text(&degrees.to_string()),
        ];
        for spell in spellings {
            let flat = map(&[("latitude", spell(51.5)), ("longitude", spell(-0.125))]);
            for record in [map(&[("location", flat.clone())]), flat] {
                let place = load(record)
                    .unwrap()
                    .coordinates([192, 0, 2, 1].into())
                    .unwrap();
                assert_eq!((place.latitude, place.longitude), (51.5, -0.125));
            }
        }
        let nowhere = map(&[("latitude", text("NaN")), ("longitude", text("1"))]);
        assert!(matches!(load(nowhere), Err(GeoIpError::NoPlaces(_))));
    }
}
