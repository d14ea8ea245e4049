//! The DNS server's limits on time and on what it holds, each just within and just past, on a virtual clock.

use std::io;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::pin::pin;
use std::time::Duration;

use hickory_proto::op::{Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::RecordType;
use quinn_udp::{BATCH_SIZE, RecvMeta};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;
use worldtree_mesh::{Fate, Seen};
use worldtree_redirect::{RedirectMap, Redirector};

use super::question::Question;
use super::reply::{Data, Reply};
use super::{Dns, tcp, udp};
use crate::testing::Tree;

fn with_dns(test: impl AsyncFnOnce(Dns)) {
    worldtree_mesh::memory::on_virtual_clock_with_sockets(async {
        let world =
            "version: 1\nhosts: {a: {api: 127.0.0.1:7400}}\ntree: {rome}\ndns: {zone: wt.test}";
        let tree = Tree::spawn(world).await.unwrap();
        let host = tree.internals("a").unwrap();
        let map = RedirectMap::new(&host.mesh.view(), host.mesh.host(), None, None);
        let redirector = Redirector::new(host.mesh.clone(), host.location, map.into());
        let challenges = worldtree_acme::Challenges::new(host.mesh.clone());
        test(Dns::new(host.mesh, redirector, challenges)).await;
    });
}

fn question(name: &str, kind: RecordType) -> Vec<u8> {
    let mut message = Message::new(7, MessageType::Query, OpCode::Query);
    message.add_query(Query::query(name.parse().unwrap(), kind));
    message.to_vec().unwrap()
}

/// Asks over TCP, with these seconds before the question and before reading the reply.
async fn ask(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    pauses: [u64; 2],
) -> io::Result<()> {
    let pause = async |seconds| {
        if seconds > 0 {
            sleep(Duration::from_secs(seconds)).await;
        }
    };
    let question = question("wt.test.", RecordType::SOA);
    pause(pauses[0]).await;
    stream
        .write_all(&[&[0, question.len() as u8], &question[..]].concat())
        .await?;
    pause(pauses[1]).await;
    let mut reply = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut reply).await.map(drop)
}

#[test]
fn of_the_time_for_a_question_and_for_a_reply() {
    with_dns(async |dns| {
        for (pauses, is_answered) in [([9, 9], true), ([11, 0], false), ([0, 11], false)] {
            // Too narrow for a reply that nobody reads.
            let (mut client, server) = tokio::io::duplex(8);
            tokio::spawn(tcp::converse(
                dns.clone(),
                server,
                Ipv4Addr::LOCALHOST.into(),
            ));
            assert_eq!(
                ask(&mut client, pauses).await.is_ok(),
                is_answered,
                "{pauses:?}"
            );
        }
    });
}

#[test]
fn of_connections() {
    rlimit::increase_nofile_limit(4096).unwrap();
    with_dns(async |dns| {
        // The clock stands still while a task blocks, so no connection is closed for being idle.
        let (_hold, released) = std::sync::mpsc::channel::<()>();
        tokio::task::spawn_blocking(move || released.recv_timeout(Duration::from_secs(120)));
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, mut open) = (listener.local_addr().unwrap(), Vec::new());
        tokio::spawn(tcp::serve(dns, listener));
        for (count, oldest_is_open) in [(1024, true), (1025, false)] {
            while open.len() < count {
                let mut stream = TcpStream::connect(address).await.unwrap();
                ask(&mut stream, [0, 0]).await.unwrap();
                open.push(stream);
            }
            assert_eq!(ask(&mut open[0], [0, 0]).await.is_ok(), oldest_is_open);
            ask(&mut open[1], [0, 0]).await.unwrap();
        }
    });
}

/// How many datagrams have been answered with this code.
fn replies(dns: &Dns, code: &str) -> usize {
    let (mut registry, mut text) = Default::default();
    dns.register(&mut registry);
    prometheus_client::encoding::text::encode::<String>(&mut text, &registry).unwrap();
    let labels = format!("{{transport=\"udp\",code=\"{code}\"}} ");
    let count = text.lines().find_map(|line| line.split_once(&labels));
    count.map_or(0, |(_, count)| count.parse().unwrap())
}

#[test]
fn of_datagrams_that_are_read_before_other_work_has_a_turn() {
    with_dns(async |dns| {
        let [client, server] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let (question, asked) = (question("wt.test.", RecordType::SOA), 3 * BATCH_SIZE);
        client.connect(server.local_addr().unwrap()).unwrap();
        for _ in 0..asked {
            client.send(&question).unwrap();
        }
        let mut serving = pin!(udp::serve(dns.clone(), server));
        let (mut answered, began) = (0, std::time::Instant::now());
        while answered < asked {
            assert!(futures::poll!(&mut serving).is_pending());
            let before = std::mem::replace(&mut answered, replies(&dns, "noerror"));
            assert!(answered - before <= BATCH_SIZE, "{before} to {answered}");
            assert!(began.elapsed() < Duration::from_secs(60), "{answered}");
            tokio::task::yield_now().await;
        }
    });
}

#[test]
fn of_datagrams_that_wait() {
    with_dns(async |dns| {
        let [client, server] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let (responder, mut origin) = (
            udp::Responder::new(dns.clone(), server).unwrap(),
            RecvMeta::default(),
        );
        origin.addr = client.local_addr().unwrap();
        let question = question("absent.service.wt.test.", RecordType::A);
        // With a tap, every lookup needs mail.
        (dns.0.mesh).tap(std::sync::Arc::new(|_: Seen<'_>| Fate::Deliver));
        for (asked, replies_so_far) in [(16_385, 16_384), (1, 16_385)] {
            // No lookup can end before this task waits.
            (0..asked).for_each(|_| responder.take(&question, origin));
            sleep(Duration::from_secs(1)).await;
            assert_eq!(replies(&dns, "nxdomain"), replies_so_far);
        }
    });
}

#[test]
fn of_a_reply_over_tcp() {
    // It takes 18 bytes, the letters of the name, and 64 bytes for each record.
    let record = Data::Service {
        weight: 1,
        port: 80,
        target: [&[44][..], &[b'x'; 44], &[0]].concat(),
        address: None,
    };
    let reply = Reply {
        answers: vec![record; 1023],
        ..Reply::refusal(ResponseCode::NoError)
    };
    for (letters, length, records) in [(45, 65_535, 1023), (46, 65_472, 1022)] {
        let question = Question::read(&question(&"x".repeat(letters), RecordType::SRV)).unwrap();
        let bytes = reply.write(&question, u16::MAX).bytes;
        let read = Message::from_vec(&bytes).unwrap();
        assert_eq!(
            (bytes.len(), read.answers.len(), read.truncation),
            (length, records, false)
        );
    }
}
