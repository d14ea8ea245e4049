//! Writes a reply, within a size.
//!
//! Records are written here and not by hickory. Their owner is always a name that is already in
//! the message, so a pointer does, and hickory would copy and search every name to find it.

use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashSet;
use hickory_proto::op::{Header, HeaderCounts, Metadata, ResponseCode};
use hickory_proto::rr::{DNSClass, RecordType};
use hickory_proto::serialize::binary::{BinEncodable, BinEncoder};
use ipnet::IpNet;

use super::question::{CLIENT_SUBNET, DNSSEC_OK, Edns, Question};

/// The most that goes in a datagram. It fits the smallest IPv6 packet, so nothing is fragmented.
pub(super) const MAX_DATAGRAM: u16 = 1232;
/// The length of the header, and so the place of the question's name.
const HEADER: usize = 12;
/// The bytes of a record before its data, with a pointer as its owner.
const RECORD_HEAD: usize = 12;
/// Priority, weight and port come before an SRV record's target.
const SRV_HEAD: usize = 6;
/// A pointer reaches no further into the message.
const MAX_POINTER: usize = 0x3fff;

/// The data of one record. Names are in wire form.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Data {
    Address(IpAddr),
    Alias(Vec<u8>),
    Nameserver(Vec<u8>),
    /// With the address that `target` stands for, if this server made that name.
    Service {
        weight: u16,
        port: u16,
        target: Vec<u8>,
        address: Option<IpAddr>,
    },
    Start(Arc<[u8]>),
    /// One of a site's `records`.
    Listed(RecordType, Arc<[u8]>),
}

pub(super) struct Reply {
    pub code: ResponseCode,
    pub ttl: u32,
    pub answers: Vec<Data>,
    /// In a negative answer: the length of the zone's name, which ends the question's, and its SOA.
    pub denial: Option<(usize, Data)>,
    /// How many leading bits of the client's subnet the answer depends on.
    pub scope: u8,
}

pub(super) struct Written {
    pub bytes: Vec<u8>,
    pub truncated: bool,
}

impl Reply {
    pub(super) fn refusal(code: ResponseCode) -> Self {
        Self {
            code,
            ttl: 0,
            answers: Vec::new(),
            denial: None,
            scope: 0,
        }
    }

    /// If the answers pass `limit`, a datagram has none and says so, which sends the client to TCP.
    /// There, where the limit is `u16::MAX`, as many as fit are given.
    pub(super) fn write(&self, question: &Question, limit: u16) -> Written {
        let mut out = Vec::with_capacity(512);
        let mut counts = HeaderCounts {
            queries: 0,
            answers: 0,
            authorities: 0,
            additionals: 0,
        };
        out.resize(HEADER, 0);
        if let Some(subject) = &question.subject {
            out.extend_from_slice(&subject.name);
            words(&mut out, &[subject.kind.into(), subject.class.into()]);
            counts.queries = 1;
        }
        let (bare, room) = (
            out.len(),
            usize::from(limit).saturating_sub(question.edns.map_or(0, opt_length)),
        );
        let truncated = !self.write_records(&mut out, &mut counts, room) && limit < u16::MAX;
        if truncated {
            out.truncate(bare);
            counts.answers = 0;
        }
        if let Some(edns) = question.edns {
            self.write_opt(&mut out, edns);
            counts.additionals += 1;
        }
        let mut metadata = Metadata::response_from_request(&question.header);
        metadata.authoritative =
            matches!(self.code, ResponseCode::NoError | ResponseCode::NXDomain);
        metadata.truncation = truncated;
        metadata.response_code = self.code;
        // It overwrites the bytes that were kept for it, so it cannot lack room.
        let _ = Header { metadata, counts }.emit(&mut BinEncoder::new(&mut out));
        Written {
            bytes: out,
            truncated,
        }
    }

    /// Whether all that a client needs has fitted. The addresses of SRV targets are only a courtesy.
    fn write_records(&self, out: &mut Vec<u8>, counts: &mut HeaderCounts, room: usize) -> bool {
        let name_ends = out.len() - 4;
        let mut targets = Vec::new();
        for data in &self.answers {
            if let Data::Service {
                address: Some(address),
                ..
            } = data
            {
                targets.push((out.len() + RECORD_HEAD + SRV_HEAD, *address));
            }
            if !self.write_record(out, HEADER, data, room) {
                return false;
            }
            counts.answers += 1;
        }
        if let Some((zone, soa)) = &self.denial {
            counts.authorities = self.write_record(out, name_ends - zone, soa, room).into();
            return counts.authorities == 1;
        }
        let mut seen = HashSet::default();
        for (owner, address) in targets {
            if owner <= MAX_POINTER && seen.insert(address) {
                counts.additionals +=
                    u16::from(self.write_record(out, owner, &Data::Address(address), room));
            }
        }
        true
    }

    /// Writes it whole, or not at all.
    fn write_record(&self, out: &mut Vec<u8>, owner: usize, data: &Data, room: usize) -> bool {
        let start = out.len();
        let mut record = |kind: RecordType, head: &[u16], rest: &[u8]| {
            words(
                out,
                &[0xc000 | owner as u16, kind.into(), DNSClass::IN.into()],
            );
            out.extend_from_slice(&self.ttl.to_be_bytes());
            words(out, &[(head.len() * 2 + rest.len()) as u16]);
            words(out, head);
            out.extend_from_slice(rest);
        };
        match data {
            Data::Address(IpAddr::V4(address)) => record(RecordType::A, &[], &address.octets()),
            Data::Address(IpAddr::V6(address)) => record(RecordType::AAAA, &[], &address.octets()),
            Data::Alias(name) => record(RecordType::CNAME, &[], name),
            Data::Nameserver(name) => record(RecordType::NS, &[], name),
            Data::Service {
                weight,
                port,
                target,
                ..
            } => record(RecordType::SRV, &[1, *weight, *port], target),
            Data::Listed(kind, data) => record(*kind, &[], data),
            Data::Start(soa) => record(RecordType::SOA, &[], soa),
        }
        let fits = out.len() <= room;
        if !fits {
            out.truncate(start);
        }
        fits
    }

    fn write_opt(&self, out: &mut Vec<u8>, edns: Edns) {
        let flags = if edns.dnssec_ok { DNSSEC_OK } else { 0 };
        let options = edns.subnet.map_or(0, |subnet| 8 + prefix_bytes(subnet));
        out.push(0);
        words(
            out,
            &[
                RecordType::OPT.into(),
                MAX_DATAGRAM,
                u16::from(self.code.high()) << 8,
                flags,
                options as u16,
            ],
        );
        if let Some(subnet) = edns.subnet {
            let (family, address) = match subnet.addr() {
                IpAddr::V4(address) => (1, u128::from(address.to_bits()) << 96),
                IpAddr::V6(address) => (2, address.to_bits()),
            };
            words(out, &[CLIENT_SUBNET, options as u16 - 4, family]);
            out.extend_from_slice(&[subnet.prefix_len(), self.scope]);
            out.extend_from_slice(&address.to_be_bytes()[..prefix_bytes(subnet)]);
        }
    }
}

fn prefix_bytes(subnet: IpNet) -> usize {
    subnet.prefix_len().div_ceil(8).into()
}

fn opt_length(edns: Edns) -> usize {
    11 + edns.subnet.map_or(0, |subnet| 8 + prefix_bytes(subnet))
}

fn words(out: &mut Vec<u8>, words: &[u16]) {
    for word in words {
        out.extend_from_slice(&word.to_be_bytes());
    }
}
