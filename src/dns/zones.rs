//! The names that this server answers for, and what each stands for.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use foldhash::HashMap;
use worldtree_location::Handle;
use worldtree_mesh::Revision;
use worldtree_redirect::{Candidates, RedirectMap, Spread};
use worldtree_topology::{Domain, DomainId, Host};

use super::audience::Audience;
use super::name::{self, MAX_LABEL};
use super::records::{ListedRecords, RecordSet};
use super::reply::Data;
use super::service_name::{Reading, readings};

/// Refresh, retry and expiry of the SOA. No secondary reads them; these are values that zone checkers accept.
const SOA_TIMERS: [u32; 3] = [3600, 900, 1_209_600];
/// The default NS set has at most this many hosts, as many as the root zone's.
const MAX_NAMESERVERS: usize = 13;
/// The last label of `_HANDLE._tcp` and `_HANDLE._udp`, in wire form.
const PROTOCOLS: [&[u8]; 2] = [b"\x04_tcp", b"\x04_udp"];

/// A name that the topology gives rise to. By default it exists only for the sake of those below it.
#[derive(Default)]
struct NameData {
    is_apex: bool,
    /// Anyone may learn that it exists, since a public name lies at or below it.
    is_public: bool,
    addresses: Vec<IpAddr>,
    site: Option<Arc<Candidates>>,
    below: Option<Below>,
}

/// The names under a node that are not listed, but read.
#[derive(Clone, Copy)]
enum Below {
    /// Handles, asked for from this leaf or else from the client's.
    Services(Option<DomainId>, Spread),
    /// The names of machines, in the same way.
    Machines(Option<DomainId>, Spread),
    /// IP addresses in hexadecimal, for the targets of SRV records.
    Addresses,
}

pub(super) enum Meaning<'a> {
    Missing,
    /// The sender may not learn whether it exists.
    Withheld,
    /// The name exists, with these addresses and perhaps none.
    Fixed(&'a [IpAddr]),
    Literal(IpAddr),
    Site(&'a Candidates),
    Service {
        readings: Vec<Reading>,
        from: Option<DomainId>,
        spread: Spread,
    },
}

pub(super) struct Zones {
    pub map: Arc<RedirectMap>,
    pub ttl: u32,
    /// Every zone has the same.
    pub soa: Data,
    pub nameservers: Vec<Data>,
    pub audience: Audience,
    /// `dns.zone`, in wire form. The other zones are sites.
    zone: Vec<u8>,
    nodes: HashMap<Vec<u8>, NameData>,
    listed: ListedRecords,
}

impl Zones {
    pub(super) fn new(map: Arc<RedirectMap>, revision: Revision) -> Self {
        let (topology, servers) = (&map.topology, nameservers(&map));
        let (zone, mut table) = (&topology.dns().zone, Table::default());
        for apex in map.sites.keys().chain([zone]) {
            table.set(apex, true, |node| node.is_apex = true);
        }
        // A resolver asks for the names above a public service first, and then for its SRV targets.
        let has_public = !topology.dns().public.is_empty();
        let mut read_below = |name: String, below| {
            table.set(&format!("{name}.{zone}"), has_public, |node| {
                node.below = Some(below)
            });
        };
        read_below("addr".into(), Below::Addresses);
        read_below("service".into(), Below::Services(None, Spread::All));
        for Domain { id, name, .. } in topology.leaves() {
            read_below(
                format!("service.{name}"),
                Below::Services(Some(*id), Spread::Inserted),
            );
            read_below(
                format!("service.{name}.dc"),
                Below::Services(Some(*id), Spread::None),
            );
        }
        let leaves = topology.leaves().flat_map(|Domain { id, name, .. }| {
            [format!("node.{name}"), format!("node.{name}.dc")]
                .map(|name| (name, Below::Machines(Some(*id), Spread::None)))
        });
        for (name, below) in leaves.chain([("node".into(), Below::Machines(None, Spread::All))]) {
            table.set(&format!("{name}.{zone}"), false, |node| {
                node.below = Some(below)
            });
        }
        for (site, candidates) in &map.sites {
            for name in [site, &format!("{site}.site.{zone}")] {
                table.set(name, true, |node| node.site = Some(candidates.clone()));
            }
            for server in &candidates.servers {
                if let Some(leaf) = topology.domain(server.leaf) {
                    table.set(&format!("{}.{site}", leaf.name), true, |node| {
                        node.addresses.clone_from(&server.public)
                    });
                }
            }
        }
        for (server, addresses) in &servers {
            table.set(server, true, |node| node.addresses.clone_from(addresses));
        }
        let mut listed = ListedRecords::default();
        for record in topology.sites().flat_map(|site| &site.records) {
            table.set(&record.name, true, |_| {});
            listed.add(record);
        }
        let names: Vec<_> = servers
            .iter()
            .filter_map(|(server, _)| name::from_text(server))
            .collect();
        let ttl = topology.dns().ttl.as_secs() as u32;
        Self {
            soa: soa(&map, names.first(), revision.number as u32, ttl),
            nameservers: names.into_iter().map(Data::Nameserver).collect(),
            audience: Audience::new(topology.dns()),
            zone: name::from_text(zone).unwrap_or_default(),
            nodes: table.0,
            listed,
            ttl,
            map,
        }
    }

    /// For a name in lower case: the length of its zone's name, and its meaning. `None` outside every zone.
    pub(super) fn find(&self, name: &[u8], for_insider: bool) -> Option<(usize, Meaning<'_>)> {
        let (mut meaning, mut closest) = (None, None);
        for above in name::ancestry(name) {
            let Some(node) = self.nodes.get(above) else {
                continue;
            };
            let front = &name[..name.len() - above.len()];
            let closest = *closest.get_or_insert(node);
            meaning = meaning.or_else(|| match (front, node.below) {
                ([], _) => Some(
                    node.site
                        .as_deref()
                        .map_or(Meaning::Fixed(&node.addresses), Meaning::Site),
                ),
                (_, Some(Below::Services(from, spread))) => service(front, from, spread),
                (_, Some(Below::Machines(from, spread))) => machine(front, from, spread),
                (_, Some(Below::Addresses)) => literal(front).map(Meaning::Literal),
                (_, None) => None,
            });
            if node.is_apex {
                let meaning = meaning.unwrap_or(Meaning::Missing);
                let is_internal = !for_insider && above == self.zone;
                return Some((
                    above.len(),
                    match is_internal {
                        true => self.for_outsider(meaning, closest),
                        false => meaning,
                    },
                ));
            }
        }
        None
    }

    /// What the sites' `records` have for a name in lower case.
    pub(super) fn listed(&self, name: &[u8]) -> Option<&[RecordSet]> {
        self.listed.of(name, |above| self.nodes.contains_key(above))
    }

    /// What is left of a name in `dns.zone` for a sender outside `dns.allow`. It rests on the
    /// topology alone, so a refusal does not tell whether a service exists.
    fn for_outsider<'a>(&self, mut meaning: Meaning<'a>, closest: &NameData) -> Meaning<'a> {
        let is_public = match &mut meaning {
            Meaning::Service { readings, .. } => {
                readings.retain(|Reading { handle, .. }| {
                    !handle.is_machine() && self.audience.is_public(handle)
                });
                !readings.is_empty()
            }
            // Told apart from a refusal, it would show which leaves there are.
            Meaning::Missing => closest.is_public && !closest.is_apex && closest.below.is_none(),
            _ => closest.is_public,
        };
        if is_public {
            meaning
        } else {
            Meaning::Withheld
        }
    }

    /// The name that [`Zones::find`] reads as this address.
    pub(super) fn name_of(&self, address: IpAddr) -> Option<Vec<u8>> {
        let zone = &self.map.topology.dns().zone;
        name::from_text(&match address {
            IpAddr::V4(address) => format!("{:08x}.addr.{zone}", address.to_bits()),
            IpAddr::V6(address) => format!("{:032x}.addr.{zone}", address.to_bits()),
        })
    }

    /// What keeps `HANDLE.service.ZONE` from leading to this handle.
    pub(super) fn obstacle(&self, handle: &Handle) -> Option<&'static str> {
        let name = name::from_text(&format!(
            "{handle}.service.{}",
            self.map.topology.dns().zone
        ));
        let mut labels = handle.as_str().split('.');
        match name.as_ref().and_then(|name| self.find(name, true)) {
            Some((_, Meaning::Service { readings, .. })) if readings[0].handle == *handle => None,
            Some(_) => Some("its name has another meaning there"),
            None if labels.clone().any(str::is_empty) => {
                Some("it has a dot at one end, or two in a row")
            }
            None if labels.any(|label| label.len() > MAX_LABEL) => {
                Some("a label, the text between two dots, holds at most 63 bytes")
            }
            None => Some("with `.service.` and the zone it is longer than the 253 bytes of a name"),
        }
    }
}

#[derive(Default)]
struct Table(HashMap<Vec<u8>, NameData>);

impl Table {
    /// Adds a name, and those between it and the top: a resolver takes a missing one to have nothing below it.
    fn set(&mut self, text: &str, is_public: bool, change: impl FnOnce(&mut NameData)) {
        let Some(name) = name::from_text(text) else {
            return;
        };
        for above in name::ancestry(&name) {
            self.0.entry(above.to_vec()).or_default().is_public |= is_public;
        }
        change(self.0.entry(name).or_default());
    }
}

fn service(front: &[u8], from: Option<DomainId>, spread: Spread) -> Option<Meaning<'static>> {
    if PROTOCOLS.contains(&front) {
        return Some(Meaning::Fixed(&[]));
    }
    let readings = readings(&name::to_text(front)?);
    (!readings.is_empty()).then_some(Meaning::Service {
        readings,
        from,
        spread,
    })
}

fn machine(front: &[u8], from: Option<DomainId>, spread: Spread) -> Option<Meaning<'static>> {
    let reading = Reading {
        handle: Handle::of_machine(&name::to_text(front)?).ok()?,
        tag: None,
        srv_only: false,
    };
    Some(Meaning::Service {
        readings: vec![reading],
        from,
        spread,
    })
}

fn literal(front: &[u8]) -> Option<IpAddr> {
    let digits =
        name::to_text(front).filter(|text| text.bytes().all(|digit| digit.is_ascii_hexdigit()))?;
    let bits = u128::from_str_radix(&digits, 16).ok()?;
    match digits.len() {
        8 => Some(Ipv4Addr::from_bits(bits as u32).into()),
        32 => Some(Ipv6Addr::from_bits(bits).into()),
        _ => None,
    }
}

/// The names of the NS set, with the addresses to give for those that lie in a zone of this server.
fn nameservers(map: &RedirectMap) -> Vec<(String, Vec<IpAddr>)> {
    let settings = map.topology.dns();
    let hosts = map
        .hosts
        .iter()
        .filter(|host| host.dns.is_some() && !host.partner);
    if settings.nameservers.is_empty() {
        let named = hosts.map(|host| {
            (
                format!("{}.ns.{}", host.name, settings.zone),
                dns_addresses(host),
            )
        });
        return named.take(MAX_NAMESERVERS).collect();
    }
    let addresses = |server: &str| {
        let is_named = |host: &Host| {
            host.dns
                .as_ref()
                .is_some_and(|dns| dns.advertised_host() == server)
        };
        let any_is = hosts.clone().any(is_named);
        let chosen = hosts.clone().filter(|host| !any_is || is_named(host));
        let mut addresses: Vec<_> = chosen.flat_map(dns_addresses).collect();
        addresses.sort();
        addresses.dedup();
        addresses
    };
    settings
        .nameservers
        .iter()
        .map(|server| (server.clone(), addresses(server)))
        .collect()
}

fn dns_addresses(host: &Host) -> Vec<IpAddr> {
    let advertised = host
        .dns
        .as_ref()
        .and_then(|dns| dns.advertised_host().parse::<IpAddr>().ok());
    advertised
        .filter(|address| !address.is_unspecified())
        .map_or_else(|| host.public.clone(), |address| vec![address])
}

fn soa(map: &RedirectMap, primary: Option<&Vec<u8>>, serial: u32, ttl: u32) -> Data {
    let settings = map.topology.dns();
    let contact = settings
        .contact
        .as_ref()
        .and_then(|contact| contact.split_once('@'));
    // The part before the @ is one label, dots and all.
    let (user, domain) = contact.unwrap_or(("hostmaster", &settings.zone));
    let labels = [user]
        .into_iter()
        .chain(domain.trim_end_matches('.').split('.'));
    let mut data = primary.cloned().unwrap_or(vec![0]);
    data.extend(name::from_labels(labels.map(str::as_bytes)).unwrap_or(vec![0]));
    data.extend(
        [serial]
            .into_iter()
            .chain(SOA_TIMERS)
            .chain([ttl])
            .flat_map(u32::to_be_bytes),
    );
    Data::Start(data.into())
}
