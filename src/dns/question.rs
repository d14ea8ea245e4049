//! Reads a message, and judges whether it is a question that this server takes.

use hickory_proto::op::{Header, HeaderCounts, MessageType, Metadata, OpCode, Query, ResponseCode};
use hickory_proto::rr::{DNSClass, Name, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};
use ipnet::IpNet;

use super::name;

/// The option code of Client Subnet (RFC 7871).
pub(super) const CLIENT_SUBNET: u16 = 8;
/// The bit of an OPT record's flags that asks for signatures.
pub(super) const DNSSEC_OK: u16 = 0x8000;
/// Records beside the question. A real one has an OPT, and perhaps a signature or an SOA.
const MAX_RECORDS: usize = 8;

pub(super) struct Question {
    pub header: Metadata,
    /// Absent if it could not be read.
    pub subject: Option<Subject>,
    pub edns: Option<Edns>,
    /// The code to reply with, in place of an answer.
    pub refusal: Option<ResponseCode>,
}

pub(super) struct Subject {
    /// In the sender's letter case, which a reply must keep.
    pub name: Vec<u8>,
    pub kind: RecordType,
    pub class: DNSClass,
}

#[derive(Clone, Copy)]
pub(super) struct Edns {
    pub payload: u16,
    pub dnssec_ok: bool,
    pub subnet: Option<IpNet>,
}

impl Question {
    /// `None` for what must get no reply: a scrap, or itself a reply.
    pub(super) fn read(message: &[u8]) -> Option<Self> {
        let mut decoder = BinDecoder::new(message);
        let Header { metadata, counts } = Header::read(&mut decoder).ok()?;
        if metadata.message_type == MessageType::Response {
            return None;
        }
        let mut question = Self {
            header: metadata,
            subject: None,
            edns: None,
            refusal: None,
        };
        let is_whole = question.read_sections(&mut decoder, counts).is_some();
        question.refusal = match &question.subject {
            _ if metadata.op_code != OpCode::Query => Some(ResponseCode::NotImp),
            _ if question.refusal.is_some() => question.refusal,
            Some(subject) if is_whole => subject.is_refused().then_some(ResponseCode::Refused),
            _ => Some(ResponseCode::FormErr),
        };
        Some(question)
    }

    fn read_sections(&mut self, decoder: &mut BinDecoder<'_>, counts: HeaderCounts) -> Option<()> {
        let records: usize = [counts.answers, counts.authorities, counts.additionals]
            .map(usize::from)
            .iter()
            .sum();
        if usize::from(counts.queries) + records > MAX_RECORDS {
            return None;
        }
        for _ in 0..counts.queries {
            let query = Query::read(decoder).ok()?;
            let name = name::from_labels(query.name.iter())?;
            let subject = Subject {
                name,
                kind: query.query_type,
                class: query.query_class,
            };
            self.subject = Some(subject).filter(|_| counts.queries == 1);
        }
        (0..records).try_for_each(|_| self.read_record(decoder))
    }

    /// Not hickory's own reader, which lets malformed options pass and writes a log line for each.
    fn read_record(&mut self, decoder: &mut BinDecoder<'_>) -> Option<()> {
        let owner = Name::read(decoder).ok()?;
        let mut word = || Some(decoder.read_u16().ok()?.unverified());
        let (kind, payload, version, flags, length) =
            (word()?, word()?, word()? & 0xff, word()?, word()?);
        let mut options = decoder.read_slice(length.into()).ok()?.unverified();
        if RecordType::from(kind) != RecordType::OPT {
            return Some(());
        }
        if self.edns.is_some() || !owner.is_root() {
            return None;
        }
        let edns = self.edns.insert(Edns {
            payload,
            dnssec_ok: flags & DNSSEC_OK != 0,
            subnet: None,
        });
        if version != 0 {
            self.refusal = Some(ResponseCode::BADVERS);
            return Some(());
        }
        while !options.is_empty() {
            let (&[a, b, c, d], rest) = options.split_first_chunk()?;
            let option;
            (option, options) = rest.split_at_checked(u16::from_be_bytes([c, d]).into())?;
            if u16::from_be_bytes([a, b]) == CLIENT_SUBNET {
                edns.subnet = Some(subnet(option)?);
            }
        }
        Some(())
    }
}

impl Subject {
    /// There is nothing to transfer: every answer is looked up.
    fn is_refused(&self) -> bool {
        !matches!(self.class, DNSClass::IN | DNSClass::ANY)
            || matches!(self.kind, RecordType::AXFR | RecordType::IXFR)
    }
}

/// RFC 7871 allows no byte and no set bit beyond the prefix.
fn subnet(option: &[u8]) -> Option<IpNet> {
    fn padded<const N: usize>(bytes: &[u8]) -> Option<[u8; N]> {
        let mut whole = [0; N];
        whole.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(whole)
    }
    let (&[high, low, length, _scope], bytes) = option.split_first_chunk()?;
    let address = match (high, low) {
        (0, 1) => padded::<4>(bytes)?.into(),
        (0, 2) => padded::<16>(bytes)?.into(),
        _ => return None,
    };
    let subnet = IpNet::new(address, length).ok()?;
    (subnet == subnet.trunc() && bytes.len() == usize::from(length.div_ceil(8))).then_some(subnet)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::dns::reply::Reply;

    /// `a.test A`, with one EDNS option.
    fn message(option: &[u8]) -> Vec<u8> {
        let head =
            b"\0\x07\0\0\0\x01\0\0\0\0\0\x01\x01a\x04test\0\0\x01\0\x01\0\0\x29\x04\xd0\0\0\0\0\0";
        [head, &[option.len() as u8][..], option].concat()
    }

    #[test]
    fn a_malformed_client_subnet_is_a_format_error() {
        let good = Question::read(&message(&[0, 8, 0, 7, 0, 1, 23, 0, 192, 0, 2])).unwrap();
        assert_eq!(
            (good.refusal, good.edns.unwrap().subnet),
            (None, "192.0.2.0/23".parse().ok())
        );
        for option in [
            &[0, 8, 0, 7, 0, 1, 23, 0, 192, 0, 3][..],
            &[0, 8, 0, 8, 0, 1, 24, 0, 192, 0, 2, 0],
            &[0, 8, 0, 6, 0, 1, 24, 0, 192, 0],
            &[0, 8, 0, 9, 0, 1, 40, 0, 192, 0, 2, 0, 0],
            &[0, 8, 0, 4, 0, 3, 0, 0],
            &[0, 8, 0, 9, 0],
            &[0, 8],
        ] {
            let question = Question::read(&message(option)).unwrap();
            assert_eq!(question.refusal, Some(ResponseCode::FormErr), "{option:?}");
            assert!(question.edns.is_some());
        }
    }

    #[test]
    fn a_damaged_message_gets_silence_or_a_short_and_well_formed_refusal() {
        let mut random = rand::rngs::StdRng::seed_from_u64(7);
        let mut refused = 0;
        for _ in 0..20_000 {
            let mut bytes = message(&[0, 8, 0, 7, 0, 1, 24, 0, 192, 0, 2]);
            for _ in 0..random.random_range(1..4) {
                let at = random.random_range(0..bytes.len());
                bytes[at] = random.random();
            }
            bytes.truncate(random.random_range(1..bytes.len() * 3));
            let Some(question) = Question::read(&bytes) else {
                assert!(bytes.len() < 12 || bytes[2] >= 0x80);
                continue;
            };
            if let Some(code) = question.refusal {
                let reply = Reply::refusal(code).write(&question, 512).bytes;
                assert!(reply.len() <= bytes.len(), "{bytes:?}");
                hickory_proto::op::Message::from_vec(&reply).unwrap();
                refused += 1;
            }
        }
        assert!(refused > 5000);
    }
}
