//! The limits of the DNS server, each at its value and one past it.

use hickory_proto::rr::RData;
use hickory_proto::rr::RecordType::{A, NS, SOA};

use super::*;

#[tokio::test]
async fn of_a_reply() {
    let (cluster, server) = solo().await;
    // A reply takes 34 bytes, the handle, 16 bytes for each address, and 11 for EDNS.
    for (room, addresses, letters) in [(None, 29, 14), (Some(4096), 74, 3)] {
        for (handle, fits) in [
            ("x".repeat(letters), true),
            ("x".repeat(letters + 1), false),
        ] {
            insert_many(&cluster, &handle, addresses).await;
            let mut question = question(&format!("{handle}.service.wt.test"), A);
            if let Some(room) = room {
                question.edns.insert(Edns::new()).set_max_payload(room);
            }
            let socket = server.socket().await;
            socket.send(&question.to_vec().unwrap()).await.unwrap();
            let (reply, length) = receive(&socket, PATIENCE).await.unwrap();
            assert_eq!(reply.truncation, !fits);
            assert!(!fits || length == room.map_or(512, |_| 1232), "{length}");
        }
    }
    insert_many(&cluster, "many", 1000).await;
    let question = [question("many.service.wt.test", A)];
    let all = data(&server.tcp(&question).await[0].answers);
    assert_eq!(all.len(), 1000);
    insert(&cluster, "many", "london", "10.9.9.9").await;
    assert_eq!(data(&server.tcp(&question).await[0].answers), all);
}

#[tokio::test]
async fn of_a_question() {
    let (_cluster, server) = solo().await;
    for (records, code) in [(8, ResponseCode::NoError), (9, ResponseCode::FormErr)] {
        let mut question = question("wt.test", SOA);
        let record = Record::from_rdata(Name::root(), 0, RData::A("10.0.0.1".parse().unwrap()));
        question.additionals = vec![record; records - 1];
        assert_eq!(server.try_udp(&question).await.unwrap().response_code, code);
    }
    for (size, is_answered) in [(4096, true), (4097, false)] {
        let mut question = question("wt.test", SOA);
        question.set_edns(Edns::new());
        let padding = vec![0; size - question.to_vec().unwrap().len() - 4];
        let options = question.edns.as_mut().unwrap().options_mut();
        options.insert(EdnsOption::Unknown(12, padding));
        let framed = [
            (size as u16).to_be_bytes().into(),
            question.to_vec().unwrap(),
        ]
        .concat();
        let mut stream = TcpStream::connect(&server.0).await.unwrap();
        let exchange = async {
            stream.write_all(&framed).await?;
            stream.read_u16().await
        };
        assert_eq!(exchange.await.is_ok(), is_answered);
    }
}

#[tokio::test]
async fn of_the_default_ns_set() {
    for hosts in [13, 14] {
        let host =
            |n| format!("  h{n}: {{mesh: $h{n}.mesh, dns: $h{n}.dns, public: [203.0.113.{n}]}}\n");
        let mut cluster = Cluster::new(&format!(
            "version: 1\nhosts:\n  solo: {{api: $solo.api, mesh: $solo.mesh, dns: $solo.dns}}\n{}\
             tree: {{london}}\ndns: {{zone: wt.test}}",
            (1..hosts).map(host).collect::<String>()
        ));
        cluster.spawn("solo", &[]);
        let (server, question) = (Server::of(&cluster, "solo"), [question("wt.test", NS)]);
        cluster.process("solo").prints("started at revision").await;
        assert_eq!(server.tcp(&question).await[0].answers.len(), 13);
    }
}
