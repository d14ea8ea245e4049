//! Finds the records that answer a question.

use std::net::IpAddr;

use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType;
use rand::seq::{IndexedRandom, SliceRandom};
use worldtree_redirect::{Candidates, Endpoint, Finding, Selection, Spread, Target, Via};
use worldtree_topology::{DomainId, Redirect};

use super::question::Question;
use super::reply::{Data, Reply};
use super::service_name::Reading;
use super::zones::{Meaning, Zones};
use super::{Dns, name, records};

/// The NS set changes only with an edit, and a resolver that has lost it must go back to the parent zone.
const MIN_NS_TTL: u32 = 300;
/// The label under which a CA looks for the answer to its challenge, in wire form.
const CHALLENGE: &[u8] = b"\x0f_acme-challenge";

#[derive(Clone, Copy)]
enum Asker {
    Sender(IpAddr),
    /// An agent in that leaf, and whether it is an insider.
    Agent(DomainId, bool),
}

/// Who asks.
struct Client {
    asker: Asker,
    /// Absent too if the resolver withholds it, by a prefix of length 0.
    subnet: Option<IpAddr>,
    /// How much of `subnet` has been used.
    scope: u8,
}

impl Client {
    fn leaf(&mut self, zones: &Zones) -> DomainId {
        let placement = match (self.subnet, self.asker) {
            (Some(address), _) | (None, Asker::Sender(address)) => zones.map.clients.place(address),
            (None, Asker::Agent(leaf, _)) => return leaf,
        };
        self.scope = self.subnet.map_or(0, |_| placement.scope);
        placement.leaf
    }
}

/// The records, perhaps none; or NXDOMAIN or SERVFAIL.
type Records = Result<Vec<Data>, ResponseCode>;

impl Dns {
    /// Ready when first polled, unless it has to wait for a lookup.
    pub(super) async fn answer(&self, question: &Question, sender: IpAddr) -> Reply {
        self.answer_to(question, Asker::Sender(sender)).await
    }

    pub(crate) async fn answer_for_agent(
        &self,
        message: &[u8],
        (leaf, is_insider): (DomainId, bool),
        udp: bool,
    ) -> Option<Vec<u8>> {
        let question = Question::read(message)?;
        let reply = self
            .answer_to(&question, Asker::Agent(leaf, is_insider))
            .await;
        let (limit, replies) = match udp {
            true => (super::udp::room_for(&question), &self.0.metrics.udp),
            false => (u16::MAX, &self.0.metrics.tcp),
        };
        replies.count(reply.code);
        Some(reply.write(&question, limit).bytes.to_vec())
    }

    async fn answer_to(&self, question: &Question, asker: Asker) -> Reply {
        let (Some(subject), None) = (&question.subject, question.refusal) else {
            return Reply::refusal(question.refusal.unwrap_or(ResponseCode::FormErr));
        };
        let (zones, kind) = (self.0.zones.load_full(), subject.kind);
        let is_insider = match asker {
            Asker::Sender(sender) => zones.audience.is_insider(sender),
            Asker::Agent(_, is_insider) => is_insider,
        };
        // A length byte is below 64, so it is never taken for a letter.
        let name = subject.name.to_ascii_lowercase();
        let Some((zone, meaning)) = zones.find(&name, is_insider) else {
            return Reply::refusal(ResponseCode::Refused);
        };
        let subnet = question
            .edns
            .and_then(|edns| edns.subnet)
            .filter(|subnet| subnet.prefix_len() > 0);
        let mut client = Client {
            asker,
            subnet: subnet.map(|subnet| subnet.addr()),
            scope: 0,
        };
        let is_apex = zone == subject.name.len();
        let listed = zones.listed(&name);
        let chosen = listed.and_then(|sets| records::choose(sets, kind));
        let mut ttl = chosen.map_or(zones.ttl, |set| set.ttl);
        let proofs = self.proofs(&name);
        let is_in_order = matches!(meaning, Meaning::Service { .. });
        let records = match meaning {
            // RFC 8482: one set of records will do for ANY.
            _ if is_apex && matches!(kind, RecordType::SOA | RecordType::ANY) => {
                ttl = zones.ttl;
                Ok(vec![zones.soa.clone()])
            }
            _ if is_apex && kind == RecordType::NS => {
                ttl = ttl.max(MIN_NS_TTL);
                Ok(zones.nameservers.clone())
            }
            _ if !proofs.is_empty() => {
                // The next order has other answers.
                ttl = 0;
                let is_asked = matches!(kind, RecordType::TXT | RecordType::ANY);
                Ok(if is_asked { proofs } else { Vec::new() })
            }
            Meaning::Withheld => return Reply::refusal(ResponseCode::Refused),
            _ if chosen.is_some() => Ok(chosen.iter().flat_map(|set| set.data.clone()).collect()),
            // A wildcard makes it exist.
            Meaning::Missing if listed.is_some() => Ok(Vec::new()),
            Meaning::Missing => Err(ResponseCode::NXDomain),
            Meaning::Fixed(fixed) => Ok(addresses(fixed.iter().copied(), kind)),
            Meaning::Literal(address) => Ok(addresses([address].into_iter(), kind)),
            Meaning::Site(candidates) => self.site(&zones, candidates, kind, &mut client).await,
            Meaning::Service {
                readings,
                from,
                spread,
            } => {
                let from = from.unwrap_or_else(|| client.leaf(&zones));
                self.service(&zones, readings, (from, spread), kind).await
            }
        };
        match records {
            Ok(mut answers) if !answers.is_empty() => {
                if !is_in_order {
                    answers.shuffle(&mut rand::rng());
                }
                Reply {
                    code: ResponseCode::NoError,
                    ttl,
                    answers,
                    denial: None,
                    scope: client.scope,
                }
            }
            Err(ResponseCode::ServFail) => Reply::refusal(ResponseCode::ServFail),
            negative => Reply {
                ttl: zones.ttl,
                denial: Some((zone, zones.soa.clone())),
                // A name is missing for everyone. But the leaf of another client may have the type
                // that this one's lacks, and scope 0 would let a resolver deny it to all.
                scope: if negative.is_ok() { client.scope } else { 0 },
                ..Reply::refusal(negative.err().unwrap_or(ResponseCode::NoError))
            },
        }
    }

    /// The TXT records that answer a CA's open challenges at this name.
    fn proofs(&self, name: &[u8]) -> Vec<Data> {
        let subject = name.strip_prefix(CHALLENGE).and_then(name::to_text);
        let texts = subject.map(|subject| self.0.challenges.dns(&subject));
        let record = |text: String| {
            let data = [&[u8::try_from(text.len()).ok()?], text.as_bytes()].concat();
            Some(Data::Listed(RecordType::TXT, data.into()))
        };
        texts.into_iter().flatten().filter_map(record).collect()
    }

    async fn service(
        &self,
        zones: &Zones,
        readings: Vec<Reading>,
        (from, spread): (DomainId, Spread),
        kind: RecordType,
    ) -> Records {
        for Reading {
            handle,
            tag,
            srv_only,
        } in readings
        {
            let weighted = srv_only || kind == RecordType::SRV;
            let selection = Selection {
                tag,
                spread,
                weighted,
            };
            match self.0.redirector.service(handle, from, selection).await {
                Finding::Present(endpoints) => {
                    return Ok(in_order(
                        service(zones, &endpoints, kind, srv_only),
                        &endpoints,
                    ));
                }
                Finding::Absent => {}
                Finding::Unknown => return Err(ResponseCode::ServFail),
            }
        }
        Err(ResponseCode::NXDomain)
    }

    async fn site(
        &self,
        zones: &Zones,
        candidates: &Candidates,
        kind: RecordType,
        client: &mut Client,
    ) -> Records {
        if !matches!(kind, RecordType::A | RecordType::AAAA | RecordType::ANY) {
            return Ok(Vec::new());
        }
        let from = match candidates.redirect {
            Redirect::Dns | Redirect::Both => client.leaf(zones),
            Redirect::Http | Redirect::None => candidates.primary,
        };
        let mut public = Vec::new();
        for server in self
            .0
            .redirector
            .servers(candidates, from, (Via::Dns, false))
            .await
        {
            public.extend_from_slice(&server.public);
        }
        // Resolvers would keep a negative answer; a failure lets them try another host, or an old answer.
        if public.is_empty() {
            return Err(ResponseCode::ServFail);
        }
        public.sort();
        Ok(addresses(public.into_iter(), kind))
    }
}

/// The A or AAAA records among sorted addresses. ANY gets those of the first one's family.
fn addresses(all: impl Iterator<Item = IpAddr>, kind: RecordType) -> Vec<Data> {
    let mut all = all.peekable();
    let wants_ipv4 = match kind {
        RecordType::A => true,
        RecordType::AAAA => false,
        RecordType::ANY => all.peek().is_some_and(IpAddr::is_ipv4),
        _ => return Vec::new(),
    };
    let mut records: Vec<_> = all
        .filter(|address| address.is_ipv4() == wants_ipv4)
        .map(Data::Address)
        .collect();
    records.dedup();
    records
}

/// Shuffles them. Many clients take the first address, so that one is drawn by weight.
fn in_order(mut records: Vec<Data>, endpoints: &[Endpoint]) -> Vec<Data> {
    let random = &mut rand::rng();
    records.shuffle(random);
    if let Some(Data::Address(any)) = records.first()
        && endpoints.iter().any(|it| it.weight != endpoints[0].weight)
    {
        let weight = |it: &Endpoint| match it.target {
            Target::Ip(address) if address.is_ipv4() == any.is_ipv4() => u32::from(it.weight),
            _ => 0,
        };
        let drawn = endpoints
            .choose_weighted(random, weight)
            .ok()
            .map(|it| &it.target);
        let is_drawn = |record: &Data| matches!(record, Data::Address(address) if drawn == Some(&Target::Ip(*address)));
        let place = records.iter().position(is_drawn);
        records.swap(0, place.unwrap_or(0));
    }
    records
}

/// The factor for the weights of SRV records. Only their ratios count (RFC 2782), but HAProxy divides
/// each by 256 and rounds up, so it would take 99 and 1 for equal.
fn stretch_of(endpoints: &[Endpoint]) -> u16 {
    let weights = || endpoints.iter().map(|endpoint| endpoint.weight);
    match weights()
        .max()
        .filter(|most| Some(*most) != weights().min())
    {
        Some(most) => (u16::MAX / most).min(256),
        None => 1,
    }
}

fn service(zones: &Zones, endpoints: &[Endpoint], kind: RecordType, srv_only: bool) -> Vec<Data> {
    let address = |endpoint: &Endpoint| match endpoint.target {
        Target::Ip(address) => Some(address),
        Target::Name(_) => None,
    };
    let target = |endpoint: &Endpoint| match &endpoint.target {
        Target::Ip(address) => zones.name_of(*address),
        Target::Name(name) => name::from_text(name),
    };
    let stretch = stretch_of(endpoints);
    let srv = |endpoint: &Endpoint| {
        Some(Data::Service {
            weight: endpoint.weight * stretch,
            port: endpoint.port?,
            target: target(endpoint)?,
            address: address(endpoint),
        })
    };
    if kind == RecordType::SRV || srv_only && kind == RecordType::ANY {
        endpoints.iter().filter_map(srv).collect()
    } else if srv_only {
        Vec::new()
    } else if endpoints.iter().any(|endpoint| address(endpoint).is_some()) {
        addresses(endpoints.iter().filter_map(address), kind)
    } else if matches!(
        kind,
        RecordType::A | RecordType::AAAA | RecordType::CNAME | RecordType::ANY
    ) {
        // This server resolves no names, and a name can have only one alias.
        Vec::from_iter(
            (endpoints
                .choose_weighted(&mut rand::rng(), |it| u32::from(it.weight))
                .ok())
            .or(endpoints.first())
            .and_then(target)
            .map(Data::Alias),
        )
    } else {
        Vec::new()
    }
}
