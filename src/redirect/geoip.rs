//! Reads where an address is on Earth from a MaxMind database.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use maxminddb::{LookupResult, Reader, WithinOptions, path};
use worldtree_topology::Coordinates;

/// A database with no place in this many of its first networks is of another kind.
const SAMPLE: usize = 10_000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum GeoIpError {
    #[error("cannot read `dns.geoip`, {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, std::io::Error),
    #[error("`dns.geoip`, {}, is not a MaxMind database ({}); if it is an archive, unpack the .mmdb file", .0.display(), .1)]
    Broken(PathBuf, String),
    #[error("`dns.geoip`, {}, has no coordinates; use a City database", .0.display())]
    NoPlaces(PathBuf),
}

/// Held in memory, so that the file can be overwritten while it is in use.
pub(crate) struct GeoIp(Reader<Vec<u8>>);

impl GeoIp {
    pub(crate) fn load(path: &Path) -> Result<Self, GeoIpError> {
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
    pub(super) fn find(&self, address: IpAddr) -> Option<(Option<usize>, u8)> {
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

    pub(super) fn coordinates(&self, address: IpAddr) -> Option<Coordinates> {
        coordinates(&self.0.lookup(address).ok()?)
    }
}

fn coordinates(found: &LookupResult<'_, Vec<u8>>) -> Option<Coordinates> {
    let degrees = |key: &str| {
        found
            .decode_path::<f64>(&path!["location", key])
            .ok()
            .flatten()
    };
    Some(Coordinates {
        latitude: degrees("latitude")?,
        longitude: degrees("longitude")?,
    })
}
