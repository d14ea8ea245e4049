//! One process of the cluster, and the addresses it listens on.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use crate::HostName;
use crate::error::quoted;
use crate::read::is_dns_name;

/// An entry of `hosts`.
#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    pub name: HostName,
    pub api: Option<Listener>,
    pub web: Option<Listener>,
    pub dns: Option<Listener>,
    pub mesh: Option<Listener>,
    /// What DNS and redirects hand out.
    pub public: Vec<IpAddr>,
    /// It belongs to another administrator, and runs only primaries and secondaries.
    pub partner: bool,
}

/// Where a host accepts one kind of connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listener {
    /// The addresses to bind.
    pub listen: Vec<SocketAddr>,
    /// The `host:port` that others connect to. A name is resolved at each connect.
    pub advertise: String,
    /// On `api`, all of `listen` speaks TLS. On `web`, the certificate for sites that have none.
    pub tls: Option<TlsFiles>,
    /// On `web`, further addresses that speak TLS.
    pub https: Vec<SocketAddr>,
}

/// A PEM certificate chain and its key, relative to the topology file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Listener {
    /// Whether only this machine can connect.
    pub fn is_loopback(&self) -> bool {
        self.listen
            .iter()
            .chain(&self.https)
            .all(|address| address.ip().to_canonical().is_loopback())
    }

    /// The IP addresses at which clients reach it, as far as they are written down.
    pub fn public(&self) -> Vec<IpAddr> {
        let bound = self.listen.iter().chain(&self.https).map(SocketAddr::ip);
        let mut public: Vec<IpAddr> = self
            .advertised_host()
            .parse()
            .map_or_else(|_| bound.collect(), |ip| vec![ip]);
        public.retain(|ip| !ip.is_unspecified());
        public.sort();
        public.dedup();
        public
    }

    /// `advertise` without its port and brackets.
    pub fn advertised_host(&self) -> &str {
        let host = self
            .advertise
            .rsplit_once(':')
            .map_or(&*self.advertise, |(host, _)| host);
        host.trim_matches(['[', ']'])
    }
}

impl FromStr for Listener {
    type Err = String;

    /// Reads the short form. A name other than `localhost` listens on every IPv4 address,
    /// since it may resolve to a router's.
    fn from_str(text: &str) -> Result<Listener, String> {
        let advertise = text.trim().to_ascii_lowercase();
        let address = advertise.parse().ok().or_else(|| {
            let (name, port) = advertise
                .rsplit_once(':')
                .filter(|(name, _)| is_dns_name(name))?;
            let local = name == "localhost" || name.ends_with(".localhost");
            let ip = if local {
                Ipv4Addr::LOCALHOST
            } else {
                Ipv4Addr::UNSPECIFIED
            };
            Some(SocketAddr::from((ip, port.parse().ok()?)))
        });
        match address {
            Some(address) => Ok(Listener {
                listen: vec![address],
                advertise,
                tls: None,
                https: Vec::new(),
            }),
            None => Err(format!(
                "{} is not an address with a port; write it like 127.0.0.1:7400, \"[::1]:7400\" or example.org:7400",
                quoted(text)
            )),
        }
    }
}
