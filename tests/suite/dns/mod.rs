//! DNS and redirects, through real processes. hickory writes the questions and reads the replies.

#[cfg(target_os = "linux")]
mod audience;
mod catalog;
mod clients;
mod garbled;
mod limits;
mod names;
mod operation;
mod protocol;
mod records;
mod redirects;
mod sites;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use hickory_proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::opt::{ClientSubnet, EdnsCode, EdnsOption};
use hickory_proto::rr::{Name, Record, RecordType};
use ipnet::IpNet;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

use crate::process::{Cluster, PATIENCE, eventually};

/// One process. Clients on loopback belong to no network, and so to London.
const WORLD: &str = "
version: 1
hosts:
  solo: {api: $solo.api, web: $solo.web, dns: $solo.dns, public: [203.0.113.1, '2001:db8::1']}
tree:
  world:
    children:
      europe:
        children:
          london: {at: [51.51, -0.13]}
          paris: {at: [48.86, 2.35], networks: [192.0.2.0/24, '2001:db8:1::/48']}
      tokyo: {at: [35.68, 139.69], networks: [198.51.100.0/24]}
sites:
  www.example.org: {primary: london, root: ./site, aliases: [shop.test], secondaries: {tokyo: {}}}
dns: {zone: wt.test, contact: dns.admin@example.org}
";

/// Starts these hosts, with a folder `site` that has one page.
async fn start(topology: &str, hosts: &[&str]) -> Cluster {
    let mut cluster = Cluster::new(topology);
    std::fs::create_dir(cluster.folder().join("site")).unwrap();
    std::fs::write(cluster.folder().join("site/page.txt"), "hello").unwrap();
    for host in hosts {
        cluster.spawn(host, &[]);
    }
    for host in hosts {
        cluster.ready(host).await;
    }
    cluster
}

async fn solo() -> (Cluster, Server) {
    let cluster = start(WORLD, &["solo"]).await;
    let server = Server::of(&cluster, "solo");
    server
        .until("www.example.org", "0.0.0.0/0", &["203.0.113.1"])
        .await;
    (cluster, server)
}

async fn insert(cluster: &Cluster, handle: &str, leaf: &str, address: &str) {
    let (status, answer) = cluster.api("solo").insert(handle, leaf, address).await;
    assert_eq!(status, 200, "{answer}");
}

/// Gives the handle this number of addresses in London.
async fn insert_many(cluster: &Cluster, handle: &str, count: usize) {
    let line = |n: usize| {
        let address = format!("10.0.{}.{}:80", n / 256, n % 256);
        let line = serde_json::json!({"op": "insert", "handle": handle, "domain": "london", "address": address});
        format!("{line}\n")
    };
    let lines: String = (0..count).map(line).collect();
    let results = crate::server::batch(&cluster.api("solo"), lines).await;
    let inserted = results.iter().filter(|result| result["status"] == 200);
    assert_eq!(inserted.count(), count);
}

pub fn question(name: &str, kind: RecordType) -> Message {
    let name = Name::from_labels(name.trim_end_matches('.').split('.').map(str::as_bytes)).unwrap();
    let mut message = Message::new(7, MessageType::Query, OpCode::Query);
    message.add_query(Query::query(name, kind));
    message
}

fn from_subnet(mut question: Message, subnet: &str) -> Message {
    let (subnet, mut edns) = (subnet.parse::<IpNet>().unwrap(), Edns::new());
    edns.options_mut()
        .insert(EdnsOption::Subnet(ClientSubnet::new(
            subnet.addr(),
            subnet.prefix_len(),
            0,
        )));
    question.set_edns(edns);
    question
}

fn scope(reply: &Message) -> u8 {
    match reply
        .edns
        .as_ref()
        .and_then(|edns| edns.option(EdnsCode::Subnet))
    {
        Some(EdnsOption::Subnet(subnet)) => subnet.scope_prefix(),
        _ => panic!("no Client Subnet in {reply}"),
    }
}

/// The data of these records as text, sorted.
pub fn data(records: &[Record]) -> Vec<String> {
    let mut data: Vec<_> = records
        .iter()
        .map(|record| record.data.to_string())
        .collect();
    data.sort();
    data
}

/// A `dns` listener.
pub struct Server(pub String);

impl Server {
    fn of(cluster: &Cluster, host: &str) -> Self {
        Self(cluster.address(&format!("{host}.dns")).to_owned())
    }

    /// A socket that talks to the server alone.
    async fn socket(&self) -> UdpSocket {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        socket.connect(&self.0).await.unwrap();
        socket
    }

    /// `None` if nothing listens.
    async fn try_udp(&self, question: &Message) -> Option<Message> {
        let socket = self.socket().await;
        socket.send(&question.to_vec().unwrap()).await.ok()?;
        Some(receive(&socket, PATIENCE).await?.0)
    }

    async fn udp(&self, question: &Message) -> Message {
        let reply = self.try_udp(question).await.expect("a reply comes");
        assert_eq!((reply.id, &reply.queries), (question.id, &question.queries));
        reply
    }

    /// Sends all the questions before it reads a reply.
    pub async fn tcp(&self, questions: &[Message]) -> Vec<Message> {
        let mut stream = TcpStream::connect(&self.0).await.unwrap();
        for bytes in questions.iter().map(|question| question.to_vec().unwrap()) {
            stream.write_u16(bytes.len() as u16).await.unwrap();
            stream.write_all(&bytes).await.unwrap();
        }
        let mut replies = Vec::new();
        for _ in questions {
            let mut bytes = vec![0; stream.read_u16().await.unwrap().into()];
            stream.read_exact(&mut bytes).await.unwrap();
            replies.push(Message::from_vec(&bytes).unwrap());
        }
        replies
    }

    pub async fn ask(&self, name: &str, kind: RecordType) -> Message {
        self.udp(&question(name, kind)).await
    }

    /// Demands an authoritative answer, and gives its data.
    pub async fn answers(&self, name: &str, kind: RecordType) -> Vec<String> {
        let reply = self.ask(name, kind).await;
        assert!(
            reply.authoritative && reply.response_code == ResponseCode::NoError,
            "{reply}"
        );
        data(&reply.answers)
    }

    /// Asks until a client of `subnet` is given these IPv4 addresses.
    async fn until(&self, name: &str, subnet: &str, addresses: &[&str]) {
        let question = from_subnet(question(name, RecordType::A), subnet);
        let wanted: BTreeSet<_> = addresses
            .iter()
            .map(|address| address.parse::<IpAddr>().unwrap().to_string())
            .collect();
        eventually(
            &format!("{name} is {addresses:?} for {subnet}"),
            async || {
                let reply = self.try_udp(&question).await?;
                data(&reply.answers).iter().eq(&wanted).then_some(())
            },
        )
        .await;
    }
}

/// The next reply, with its length.
async fn receive(socket: &UdpSocket, within: Duration) -> Option<(Message, usize)> {
    let mut bytes = vec![0; 65_536];
    let length = tokio::time::timeout(within, socket.recv(&mut bytes))
        .await
        .ok()?
        .ok()?;
    Some((Message::from_vec(&bytes[..length]).unwrap(), length))
}

/// A browser at `from`, an address on loopback, which follows no redirect.
fn browser(from: &str) -> reqwest::Client {
    crate::sites::client()
        .local_address(from.parse::<IpAddr>().unwrap())
        .build()
        .unwrap()
}
