//! Real links: order, bounds, reconnects, frozen peers and edits of addresses.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use worldtree_mesh::{
    Envelope, JoinError, MAX_MAIL_BYTES, Mail, Mesh, StoredRevision, Undelivered,
};
use worldtree_topology::Topology;

use crate::fixtures::*;
use crate::processes::*;

#[derive(Debug, Serialize, Deserialize)]
pub struct Blob(pub Bytes);

impl Mail for Blob {
    const KIND: &'static str = "test.blob";
    type Reply = Bytes;
}

pub fn blob(size: usize) -> Blob {
    Blob(vec![7; size].into())
}

#[test]
fn small_mail_arrives_in_order_and_large_mail_whole() {
    for extra in ["", TLS] {
        real(async {
            let mut site = Site::new(&["a", "b"], extra);
            let (a, b) = (site.start("a"), site.start("b"));
            let echoer = Echoer::on(&b);
            let _blobs = b.serve(KEY, |envelope: Envelope<Blob>| {
                envelope.reply.send(envelope.mail.0)
            });
            reaches(&a, "b").await;
            // Order holds while the connection's own buffer of calls has room.
            let echoes = a.address(b.host(), KEY);
            let asks: Vec<_> = (1..=1000)
                .filter_map(|number| match number % 2 {
                    0 => Some(echoes.ask(Echo { number }, PATIENCE)),
                    _ => {
                        echoes.tell(Echo { number });
                        None
                    }
                })
                .collect();
            for (ask, number) in asks.into_iter().zip((2..).step_by(2)) {
                assert_eq!(ask.await.map(|(echoed, _)| echoed), Ok(number));
            }
            let mut seen = echoer.seen();
            seen.retain(|number| *number != 0);
            assert_eq!(seen, Vec::from_iter(1..=1000));
            let blobs = a.address(b.host(), KEY);
            assert!(blobs.ask(blob(9 << 20), PATIENCE).await == Ok(blob(9 << 20).0));
            assert_eq!(
                blobs.ask(blob(MAX_MAIL_BYTES), PATIENCE).await,
                Err(Undelivered::TooLarge)
            );
        });
    }
}

#[test]
fn a_link_comes_back_after_its_peer_restarts() {
    real(async {
        let mut site = Site::new(&["a", "b"], TLS);
        let (a, b) = (site.start("a"), site.start("b"));
        let _echoer = Echoer::on(&b);
        reaches(&a, "b").await;
        b.stop();
        eventually("b is down", async || !a.view().is_up(b.host())).await;
        complains(&a, "cannot reach `b` at localhost").await;
        let _echoer = Echoer::on(&site.start("b"));
        reaches(&a, "b").await;
        eventually("no problem is left", async || a.problems().is_empty()).await;
    });
}

#[test]
fn unanswered_mail_is_bounded_and_the_room_comes_back() {
    real(async {
        let mut site = Site::new(&["a", "b"], "");
        let (a, b) = (site.start("a"), site.start("b"));
        let _echoer = Echoer::on(&b);
        let held = Arc::new(Mutex::new(Vec::new()));
        let hold = Arc::clone(&held);
        let _blobs = b.serve(KEY, move |envelope: Envelope<Blob>| {
            hold.lock().push(envelope.reply)
        });
        reaches(&a, "b").await;
        let ask = || a.address(b.host(), KEY).ask(blob(30 << 20), PATIENCE);
        let asks = [(); 5].map(|()| ask());
        assert_eq!(ask().now_or_never(), Some(Err(Undelivered::Busy)));
        assert_eq!(
            echo(&a, "b", 1, PATIENCE).await,
            Ok(1),
            "small mail has its own room"
        );
        eventually("all arrive", async || held.lock().len() == 5).await;
        held.lock()
            .drain(..)
            .for_each(|reply| reply.send(Bytes::new()));
        assert!(
            futures::future::join_all(asks)
                .await
                .iter()
                .all(Result::is_ok)
        );
        assert_eq!(ask().now_or_never(), None);
    });
}

#[derive(Debug, Serialize, Deserialize)]
struct Question(Bytes);

impl Mail for Question {
    const KIND: &'static str = "test.question";
    const PLENTIFUL: bool = true;
    type Reply = ();
}

#[test]
fn small_mail_passes_a_lane_that_plentiful_mail_has_filled() {
    real(async {
        let mut site = Site::new(&["a", "b"], "");
        let (a, b) = (site.start("a"), site.start("b"));
        let _echoer = Echoer::on(&b);
        let held = Mutex::new(Vec::new());
        let _questions = b.serve(KEY, move |envelope: Envelope<Question>| {
            held.lock().push(envelope.reply)
        });
        reaches(&a, "b").await;
        let mut unanswered = Vec::new();
        for size in [60_000, 0] {
            loop {
                let question = Question(blob(size).0);
                let mut ask = Box::pin(a.address(b.host(), KEY).ask(question, PATIENCE));
                match ask.as_mut().now_or_never() {
                    Some(outcome) => break assert_eq!(outcome, Err(Undelivered::Busy)),
                    None => unanswered.push(ask),
                }
            }
        }
        assert_eq!(echo(&a, "b", 1, PATIENCE).await, Ok(1));
    });
}

/// Starts `a` and `b`, with a relay before `b` that stops reading a connection once it has
/// carried more bytes than the returned limit.
async fn relayed(site: &mut Site) -> (Mesh, Mesh, watch::Sender<usize>) {
    let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let target = site.addresses[1].1;
    let file = site.with_b_behind(&relay);
    let [a, b] = ["a", "b"].map(|host| site.join(host, Arc::clone(&file)).unwrap());
    let (limit, limits) = watch::channel(usize::MAX);
    tokio::spawn(async move {
        while let Ok((near, _)) = relay.accept().await {
            let (mut from_a, mut to_a) = near.into_split();
            let (mut from_b, mut to_b) = TcpStream::connect(target).await.unwrap().into_split();
            tokio::spawn(async move { tokio::io::copy(&mut from_b, &mut to_a).await });
            let (mut limits, mut carried, mut buffer) = (limits.clone(), 0, vec![0; 1 << 16]);
            tokio::spawn(async move {
                while let Ok(count @ 1..) = from_a.read(&mut buffer).await {
                    carried += count;
                    limits.wait_for(|limit| carried < *limit).await.ok()?;
                    to_b.write_all(&buffer[..count]).await.ok()?;
                }
                Some(())
            });
        }
    });
    (a, b, limit)
}

#[test]
fn large_mail_that_is_stuck_delays_no_small_mail() {
    real(async {
        let mut site = Site::new(&["a", "b"], TLS);
        let (a, b, limit) = relayed(&mut site).await;
        let _echoer = Echoer::on(&b);
        let _blobs = b.serve(KEY, |envelope: Envelope<Blob>| {
            envelope.reply.send(Bytes::new())
        });
        reaches(&a, "b").await;
        limit.send_replace(1 << 20);
        let mut large = Box::pin(a.address(b.host(), KEY).ask(blob(20 << 20), PATIENCE));
        for number in 0..20 {
            assert_eq!(echo(&a, "b", number, PATIENCE).await, Ok(number));
        }
        assert_eq!((&mut large).now_or_never(), None);
        limit.send_replace(usize::MAX);
        assert_eq!(large.await, Ok(Bytes::new()));
    });
}

#[test]
fn deadlines_hold_against_a_peer_that_takes_no_bytes() {
    real(async {
        let mut site = Site::new(&["a", "b"], TLS);
        let (a, b, limit) = relayed(&mut site).await;
        let _echoer = Echoer::on(&b);
        reaches(&a, "b").await;
        limit.send_replace(0);
        // Enough to fill the socket's buffers, which is when tarpc's own deadlines stop.
        let asks = (0..400).map(|_| a.address(b.host(), KEY).ask(blob(60_000), SECOND / 2));
        let replies = futures::future::join_all(asks).await;
        assert!(
            replies
                .iter()
                .all(|reply| matches!(reply, Err(why) if why.maybe_handled()))
        );
        limit.send_replace(usize::MAX);
        reaches(&a, "b").await;
    });
}

#[test]
fn one_host_grows_to_two_under_tls_and_shrinks_back_by_edits() {
    real(async {
        let mut site = Site::new(&["a", "b"], TLS);
        let alone = Arc::new(
            Topology::parse("version: 1\nhosts: {a: {api: 127.0.0.1:0}}\ntree: {world: {}}")
                .unwrap(),
        );
        let a = site.join("a", Arc::clone(&alone)).unwrap();
        assert!(a.view().solo());
        let b = site.start("b");
        let _echoers = [&a, &b].map(Echoer::on);
        a.reload(site.topology()).unwrap();
        reaches(&b, "a").await;
        a.reload(Arc::clone(&alone)).unwrap();
        eventually("b hears that it is removed", async || {
            b.view().removed().eq([b.host()])
        })
        .await;
        a.stop();
        let a = site.join("a", alone).unwrap();
        let _echoer = Echoer::on(&a);
        reaches(&b, "a").await;
        reaches(&a, "b").await;
    });
}

#[test]
fn a_host_moves_to_an_address_that_was_edited_while_it_was_away() {
    real(async {
        let mut site = Site::new(&["a", "b"], "");
        let (a, old) = (site.start("a"), site.topology());
        site.addresses[1].1 = free_address();
        a.reload(site.topology()).unwrap();
        let _echoer = Echoer::on(&site.join("b", old).unwrap());
        reaches(&a, "b").await;
    });
}

#[test]
fn a_start_that_fails_names_the_cause_and_stores_nothing() {
    real(async {
        let mut site = Site::new(&["a", "b"], "");
        let first = site.topology();
        site.start("a").stop();
        let taken = TcpListener::bind("127.0.0.1:0").await.unwrap();
        site.addresses[0].1 = taken.local_addr().unwrap();
        assert!(matches!(
            site.join("a", site.topology()),
            Err(JoinError::Listen { .. })
        ));
        let data = site.folder("a").join("data");
        let stored = StoredRevision::read(&data);
        assert!(stored.is_kept_by(&first) && !stored.is_kept_by(&site.topology()));

        // With other hosts, a damaged revision would be fetched from them.
        let mut site = Site::new(&["a"], "");
        let (first, data) = (site.topology(), site.folder("a").join("data"));
        std::fs::create_dir_all(&data).unwrap();
        let newer = rmp_serde::to_vec(&std::collections::BTreeMap::from([("format", 2)])).unwrap();
        for (bytes, cause) in [(newer, "a newer worldtree"), (b"junk".to_vec(), "damaged")] {
            std::fs::write(data.join("topology.revision"), &bytes).unwrap();
            assert!(
                site.join("a", Arc::clone(&first))
                    .unwrap_err()
                    .to_string()
                    .contains(cause)
            );
            assert_eq!(
                std::fs::read(data.join("topology.revision")).unwrap(),
                bytes
            );
        }
    });
}
