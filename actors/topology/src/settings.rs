//! The sections of the file that tune a service.

use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;

use crate::AccessRule;

/// `location.cache`: the cache beside each partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheSettings {
    /// 0 turns caching off.
    pub entries: usize,
    pub max_age: Duration,
}

impl Default for CacheSettings {
    fn default() -> Self {
        CacheSettings {
            entries: 100_000,
            max_age: Duration::from_secs(24 * 3600),
        }
    }
}

/// `security`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Security {
    /// The folder of mesh certificates.
    pub mesh: Protection,
    /// The file of API tokens.
    pub tokens: Protection,
    pub trusted_proxies: Vec<IpNet>,
    /// Lower-case names.
    pub allowed_hosts: Vec<String>,
}

/// What guards a listener.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Protection {
    /// The key is absent, which is allowed on loopback alone.
    #[default]
    Unset,
    /// The word `none`: open on purpose.
    Waived,
    /// Relative to the topology file.
    Path(PathBuf),
}

impl Protection {
    pub fn path(&self) -> Option<&Path> {
        match self {
            Protection::Path(path) => Some(path),
            Protection::Unset | Protection::Waived => None,
        }
    }
}

/// `registry`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RegistrySettings {
    pub mode: RegistryMode,
    pub pull: PullWhen,
    /// In bytes per second; above 0.
    pub refresh_budget: u64,
    /// In the order of the file.
    pub access: Vec<AccessRule>,
}

impl Default for RegistrySettings {
    fn default() -> Self {
        RegistrySettings {
            mode: RegistryMode::Hybrid,
            pull: PullWhen::OnPublish,
            refresh_budget: 10_000_000,
            access: Vec::new(),
        }
    }
}

/// How content reaches the registry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegistryMode {
    Push,
    Pull,
    Hybrid,
    /// No content is cached.
    Links,
}

/// When the registry fetches a tuple's content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PullWhen {
    OnPublish,
    OnQuery,
}

/// `dns`. Names are lower-case and have no final dot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DnsSettings {
    pub zone: String,
    pub ttl: Duration,
    /// Relative to the topology file.
    pub geoip: Option<PathBuf>,
    /// Empty: names under the zone.
    pub nameservers: Vec<String>,
    /// An e-mail address.
    pub contact: Option<String>,
    /// The senders that may ask about any name.
    pub allow: Vec<IpNet>,
    /// The handles that anyone may ask about, in lower case. `*` stands for any text.
    pub public: Vec<String>,
}

/// Loopback, private (RFC 1918 and 4193), link-local and shared (RFC 6598) addresses.
const INTERNAL_NETWORKS: [&str; 9] = [
    "127.0.0.0/8",
    "::1/128",
    "10.0.0.0/8",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "fc00::/7",
    "169.254.0.0/16",
    "fe80::/10",
    "100.64.0.0/10",
];

impl Default for DnsSettings {
    fn default() -> Self {
        let (zone, ttl) = ("worldtree.internal".into(), Duration::from_secs(5));
        DnsSettings {
            zone,
            ttl,
            geoip: None,
            nameservers: Vec::new(),
            contact: None,
            allow: INTERNAL_NETWORKS
                .iter()
                .flat_map(|text| text.parse())
                .collect(),
            public: Vec::new(),
        }
    }
}
