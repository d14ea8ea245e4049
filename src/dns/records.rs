//! The records that the topology lists under its sites.

use std::sync::Arc;

use foldhash::HashMap;
use hickory_proto::rr::RecordType;
use worldtree_topology::DnsRecord;

use super::name;
use super::reply::Data;

/// The first label of a wildcard, in wire form.
const WILDCARD: &[u8] = b"\x01*";

/// The records of one name and type. RFC 2181 gives them all one TTL.
pub(super) struct RecordSet {
    kind: RecordType,
    pub ttl: u32,
    pub data: Vec<Data>,
}

/// By name, in wire form.
#[derive(Default)]
pub(super) struct ListedRecords(HashMap<Vec<u8>, Vec<RecordSet>>);

impl ListedRecords {
    pub fn add(&mut self, record: &DnsRecord) {
        let Some(name) = name::from_text(&record.name) else {
            return;
        };
        let (sets, kind) = (self.0.entry(name).or_default(), record.kind.into());
        let data = Data::Listed(kind, Arc::from(&*record.data));
        match sets.iter_mut().find(|set| set.kind == kind) {
            Some(set) => {
                set.ttl = set.ttl.min(record.ttl);
                set.data.push(data);
            }
            None => sets.push(RecordSet {
                kind,
                ttl: record.ttl,
                data: vec![data],
            }),
        }
    }

    /// The sets of a name in lower case. One that does not exist gets those of a wildcard, but only
    /// of the one right below the nearest name above it that `exists` (RFC 4592).
    pub fn of(&self, name: &[u8], exists: impl Fn(&[u8]) -> bool) -> Option<&[RecordSet]> {
        if self.0.is_empty() {
            return None;
        }
        let sets = match name::ancestry(name).find(|above| exists(above))? {
            nearest if nearest == name => self.0.get(name),
            nearest => self.0.get(&[WILDCARD, nearest].concat()),
        };
        sets.map(Vec::as_slice)
    }
}

/// The set that answers a question for `kind`. A CNAME answers them all, and any set does for ANY.
pub(super) fn choose(sets: &[RecordSet], kind: RecordType) -> Option<&RecordSet> {
    let answers = |set: &&RecordSet| {
        set.kind == kind || set.kind == RecordType::CNAME || kind == RecordType::ANY
    };
    sets.iter().find(answers)
}
