//! Reads the `records` of every site, and refuses those that could not be answered as they are written.

use foldhash::{HashMap, HashSet};
use hickory_proto::rr::RecordType;

use super::zone_line::ZoneLine;
use crate::yaml::{Node, Result};
use crate::{DnsRecord, Site, Topology, keys};

/// In the whole file, counting each once for every name that it applies under.
const MAX_RECORDS: usize = 100_000;
/// The records of one name and type, so that all fit an answer over TCP.
const MAX_SET_BYTES: usize = 60_000;
/// What an answer takes for each record, besides its data.
const RECORD_HEAD: usize = 12;

/// Gives each site its records. It comes last, since they must fit all the other names of the file.
pub(super) fn read(sites: &Node, topology: &mut Topology) -> Result<()> {
    let mut count = 0;
    for (index, (_, site)) in sites.entries()?.iter().enumerate() {
        let Some(lines) = site.fields(keys::SITE)?.get("records") else {
            continue;
        };
        let mut zone = SiteRecords::new(topology, index);
        for node in lines.items() {
            if node.is_map() {
                return Err(
                    node.error("put the whole record in single quotes, since it has a colon")
                );
            }
            zone.add_line(node.text()?, &mut count)
                .map_err(|cause| node.error(cause))?;
        }
        topology.sites[index].records = zone.records;
    }
    Ok(())
}

struct SiteRecords<'a> {
    topology: &'a Topology,
    index: usize,
    origins: Vec<&'a str>,
    records: Vec<DnsRecord>,
    seen: HashSet<(String, u16, Box<[u8]>)>,
    /// The size of each set, by name and type.
    sets: HashMap<String, HashMap<u16, usize>>,
}

impl<'a> SiteRecords<'a> {
    fn new(topology: &'a Topology, index: usize) -> Self {
        let Site { name, aliases, .. } = &topology.sites[index];
        Self {
            topology,
            index,
            origins: [name]
                .into_iter()
                .chain(aliases)
                .map(String::as_str)
                .collect(),
            records: Vec::new(),
            seen: HashSet::default(),
            sets: HashMap::default(),
        }
    }

    /// The zone that `name` lies in, and its site unless that is `dns.zone`.
    fn zone_of<'n>(&self, name: &'n str) -> Option<(&'n str, Option<usize>)> {
        let mut ancestry = std::iter::successors(Some(name), |name| Some(name.split_once('.')?.1));
        ancestry.find_map(|above| {
            let site = self.topology.sites_by_name.get(above).copied();
            let is_ours = above == self.topology.dns.zone;
            (is_ours || site.is_some()).then_some((above, site.filter(|_| !is_ours)))
        })
    }

    fn add_line(&mut self, text: &str, count: &mut usize) -> std::result::Result<(), String> {
        let line = ZoneLine::parse(text)?;
        let owner = &line.owner;
        let own_zone = self
            .zone_of(owner.trim_end_matches('.'))
            .filter(|(_, site)| *site == Some(self.index));
        let origins = match (owner.ends_with('.'), own_zone) {
            (true, Some((zone, _))) => vec![zone],
            // `add` says where it lies.
            (true, None) => vec![self.origins[0]],
            (false, Some(_)) => {
                return Err(format!(
                    "`{owner}` has no final dot, so the site's name would be added to it; write `{owner}.`"
                ));
            }
            (false, None) => self.origins.clone(),
        };
        *count += origins.len();
        if *count > MAX_RECORDS {
            return Err(format!(
                "there are more records than the limit of {MAX_RECORDS}, counting each once for every name of its site"
            ));
        }
        origins
            .into_iter()
            .try_for_each(|origin| self.add(line.under(origin)?))
    }

    fn add(&mut self, record: DnsRecord) -> std::result::Result<(), String> {
        let (name, kind) = (&record.name, RecordType::from(record.kind));
        let zone = match self.zone_of(name) {
            Some((zone, Some(site))) if site == self.index => zone,
            Some((zone, Some(_))) => {
                return Err(format!(
                    "`{name}` lies under `{zone}`, which is another site's name"
                ));
            }
            Some((zone, None)) => {
                return Err(format!(
                    "`{name}` lies in `dns.zone`, `{zone}`, whose names are those of services"
                ));
            }
            None => {
                return Err(format!(
                    "`{name}` lies under neither the site's name nor an alias"
                ));
            }
        };
        if matches!(kind, RecordType::A | RecordType::AAAA | RecordType::CNAME)
            && let Some(what) = self.own_use(name, zone)
        {
            return Err(format!(
                "`{name}` is {what}, whose addresses worldtree gives itself, so it can have no {kind} record"
            ));
        }
        if !self
            .seen
            .insert((name.clone(), record.kind, record.data.clone()))
        {
            return Ok(());
        }
        let sets = self.sets.entry(name.clone()).or_default();
        if sets.contains_key(&RecordType::CNAME.into())
            || (kind == RecordType::CNAME && !sets.is_empty())
        {
            return Err(format!(
                "`{name}` has a CNAME and another record, but a CNAME must stand alone"
            ));
        }
        let bytes = sets.entry(record.kind).or_default();
        *bytes += RECORD_HEAD + record.data.len();
        if *bytes > MAX_SET_BYTES {
            return Err(format!(
                "the {kind} records of `{name}` are over the limit of {MAX_SET_BYTES} bytes"
            ));
        }
        self.records.push(record);
        Ok(())
    }

    /// What else `name`, in `zone`, stands for.
    fn own_use(&self, name: &str, zone: &str) -> Option<&'static str> {
        let (topology, site) = (self.topology, &self.topology.sites[self.index]);
        let leaves = site.secondaries.iter().map(|secondary| secondary.leaf);
        let mut servers = leaves
            .chain([site.primary])
            .filter_map(|leaf| topology.domain(leaf));
        if name == zone {
            Some("a name of the site")
        } else if servers.any(|leaf| name.split_once('.') == Some((&leaf.name, zone))) {
            Some("one of the site's servers")
        } else if topology.dns.nameservers.iter().any(|server| server == name) {
            Some("in `dns.nameservers`")
        } else {
            None
        }
    }
}
