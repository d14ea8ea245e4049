//! Seeded damage to questions for every kind of name: each gets a well-formed reply.

use hickory_proto::rr::RecordType::{A, ANY, NS, SRV};

use super::*;
use crate::damage::damaged;

#[tokio::test]
async fn a_damaged_question_gets_a_well_formed_reply() {
    let (mut cluster, server) = solo().await;
    insert(&cluster, "web", "paris", "10.0.0.1:80").await;
    let samples = [
        from_subnet(question("web.service.paris.wt.test", A), "192.0.2.0/24"),
        from_subnet(question("www.example.org", ANY), "2001:db8:1::/48"),
        question("_web._tcp.service.wt.test", SRV),
        question("0a000001.addr.wt.test", A),
        question("wt.test", NS),
    ]
    .map(|sample| sample.to_vec().unwrap());
    let (socket, mut codes) = (server.socket().await, BTreeSet::new());
    for bytes in damaged(&samples.each_ref().map(Vec::as_slice), 600) {
        // What is shorter than a header, or is a reply, gets silence.
        if bytes.len() >= 12 && bytes[2] < 0x80 {
            socket.send(&bytes).await.unwrap();
            let reply = receive(&socket, PATIENCE).await;
            let (reply, _) = reply.unwrap_or_else(|| panic!("no reply to {bytes:?}"));
            assert_eq!(reply.id.to_be_bytes(), bytes[..2]);
            codes.insert(u16::from(reply.response_code));
        }
    }
    // NOERROR, FORMERR, NXDOMAIN, NOTIMP and REFUSED.
    assert!(codes.is_superset(&[0, 1, 3, 4, 5].into()), "{codes:?}");
    assert!(!cluster.process("solo").stderr().contains("panicked"));
}
