//! Sizes, transports, and messages that are no plain question.

use hickory_proto::rr::DNSClass;
use hickory_proto::rr::RecordType::{A, AXFR, SOA, SRV};

use super::*;

fn with_room(mut question: Message, bytes: u16) -> Message {
    question
        .edns
        .get_or_insert_with(Edns::new)
        .set_max_payload(bytes);
    question
}

#[tokio::test]
async fn what_does_not_fit_a_datagram_comes_over_tcp() {
    let (cluster, server) = solo().await;
    insert_many(&cluster, "many", 60).await;
    let (addresses, services) = (
        question("many.service.wt.test", A),
        question("many.service.wt.test", SRV),
    );
    let cut = server.udp(&addresses).await;
    assert!(
        cut.truncation && cut.answers.is_empty() && cut.edns.is_none(),
        "{cut}"
    );
    let whole = server.udp(&with_room(addresses.clone(), 1232)).await;
    assert_eq!((whole.truncation, whole.answers.len()), (false, 60));
    let cut = server.udp(&with_room(services.clone(), 65_000)).await;
    assert!(cut.truncation && cut.edns.is_some(), "{cut}");

    let replies = server
        .tcp(&[addresses, services, question("wt.test", AXFR)])
        .await;
    let sizes: Vec<_> = replies
        .iter()
        .map(|reply| {
            (
                reply.response_code,
                reply.answers.len(),
                reply.additionals.len(),
            )
        })
        .collect();
    assert_eq!(
        sizes,
        [
            (ResponseCode::NoError, 60, 0),
            (ResponseCode::NoError, 60, 60),
            (ResponseCode::Refused, 0, 0)
        ]
    );
    let metrics = cluster.api("solo").metrics().await;
    for line in [
        "worldtree_dns_truncated_total 2\n",
        "worldtree_dns_replies_total{transport=\"tcp\",code=\"refused\"} 1\n",
    ] {
        assert!(metrics.contains(line), "{metrics}");
    }
}

#[tokio::test]
async fn a_run_of_long_replies_is_sent_to_tcp() {
    let (cluster, server) = solo().await;
    insert_many(&cluster, "many", 70).await;
    let (question, socket) = (
        with_room(question("many.service.wt.test", A), 1232),
        server.socket().await,
    );
    let bytes = question.to_vec().unwrap();
    eventually("a reply is held back", async || {
        for _ in 0..40 {
            socket.send(&bytes).await.unwrap();
        }
        let mut held_back = None;
        for _ in 0..40 {
            let (reply, length) = receive(&socket, PATIENCE).await.unwrap();
            assert!(if reply.truncation {
                length <= bytes.len()
            } else {
                reply.answers.len() == 70
            });
            held_back = held_back.or(reply.truncation.then_some(()));
        }
        held_back
    })
    .await;
    assert_eq!(server.tcp(&[question]).await[0].answers.len(), 70);
}

#[tokio::test]
async fn odd_messages_get_a_code_or_silence() {
    let (_cluster, server) = solo().await;
    let changed = |change: fn(&mut Message)| {
        let mut message = question("WT.tEsT", SOA);
        change(&mut message);
        message
    };
    for (message, code) in [
        (
            changed(|message| message.metadata.op_code = OpCode::Update),
            ResponseCode::NotImp,
        ),
        (
            changed(|message| message.queries[0].query_class = DNSClass::CH),
            ResponseCode::Refused,
        ),
        (
            changed(|message| message.queries.clear()),
            ResponseCode::FormErr,
        ),
        (
            changed(|message| message.queries.push(Query::new())),
            ResponseCode::FormErr,
        ),
        (
            changed(|message| _ = message.edns.insert(Edns::new()).set_version(1)),
            ResponseCode::BADVERS,
        ),
    ] {
        let reply = server.try_udp(&message).await.unwrap();
        assert_eq!(
            (u16::from(reply.response_code), reply.answers.len()),
            (code.into(), 0),
            "{message}"
        );
    }
    // Nothing here needs a lookup, so replies keep their order, and the first shows that the others got none.
    let socket = server.socket().await;
    let reply = changed(|message| message.metadata.message_type = MessageType::Response);
    for bytes in [
        vec![],
        vec![0; 11],
        reply.to_vec().unwrap(),
        changed(|message| message.metadata.id = 8).to_vec().unwrap(),
    ] {
        socket.send(&bytes).await.unwrap();
    }
    let (reply, _) = receive(&socket, PATIENCE).await.unwrap();
    assert_eq!(
        (reply.id, &*reply.queries[0].name.to_ascii()),
        (8, "WT.tEsT.")
    );
}
