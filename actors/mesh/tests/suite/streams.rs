//! Streams within a host, on the simulated network and over real links.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use worldtree_mesh::memory::{Conditions, Network};
use worldtree_mesh::{
    Binding, Frame, Incoming, Mesh, Opening, StreamReceiver, StreamSender, Undelivered, certs,
};

use crate::fixtures::*;
use crate::processes::*;

#[derive(Debug, Serialize, Deserialize)]
struct Call<const PARTNER: bool = false>(String);

impl<const PARTNER: bool> Opening for Call<PARTNER> {
    const KIND: &'static str = "test.call";
    const PARTNER: bool = PARTNER;
}

type Side = (StreamSender, StreamReceiver);

/// The streams that a host has accepted.
struct Acceptor<const PARTNER: bool = false> {
    host: Mesh,
    streams: mpsc::UnboundedReceiver<Incoming<Call<PARTNER>>>,
    _binding: Binding,
}

impl<const PARTNER: bool> Acceptor<PARTNER> {
    fn new(host: &Mesh) -> Self {
        let (accepted, streams) = mpsc::unbounded_channel();
        Self {
            host: host.clone(),
            streams,
            _binding: host.accept(move |stream| drop(accepted.send(stream))),
        }
    }

    /// The opener's side of a new stream, and the acceptor's.
    async fn connect(&mut self, from: &Mesh) -> (Side, Side) {
        let near = from.open(self.host.host(), Call::<PARTNER>("hello".into()));
        let far = timeout(PATIENCE, self.streams.recv())
            .await
            .unwrap()
            .unwrap();
        assert_eq!((&far.from, &*far.opening.0), (from.host(), "hello"));
        (near, (far.sender, far.receiver))
    }
}

fn acceptor(host: &Mesh) -> Acceptor {
    Acceptor::new(host)
}

fn call(from: &Mesh, to: &str) -> Side {
    from.open(&name(to), Call::<false>(String::new()))
}

/// The error that both halves give.
async fn failure((mut sender, mut receiver): Side) -> Undelivered {
    let why = timeout(PATIENCE, receiver.next())
        .await
        .unwrap()
        .unwrap_err();
    assert_eq!(sender.closed().await, why);
    assert_eq!(sender.send(data(1)).await, Err(why));
    why
}

fn pattern(size: usize) -> Bytes {
    let period = Vec::from_iter(0..251);
    Bytes::from(period.repeat(size / 251 + 1)).slice(..size)
}

fn data(size: usize) -> Frame {
    Frame::Data(pattern(size))
}

async fn send_all(mut sender: StreamSender, frames: Vec<Frame>) {
    for frame in frames {
        sender.send(frame).await.unwrap();
    }
    sender.finish();
}

/// The frames with each run of data joined, and how the stream ended.
async fn receive_all(mut receiver: StreamReceiver) -> (Vec<Frame>, Result<(), Undelivered>) {
    let (mut frames, mut run) = (Vec::new(), Vec::new());
    loop {
        let next = receiver.next().await;
        if let Ok(Some(Frame::Data(bytes))) = &next {
            run.extend_from_slice(bytes);
            continue;
        }
        if !run.is_empty() {
            frames.push(Frame::Data(std::mem::take(&mut run).into()));
        }
        match next {
            Ok(Some(message)) => frames.push(message),
            end => return (frames, end.map(drop)),
        }
    }
}

/// Sends data and messages of every size both ways at once.
async fn exchange((near, far): (Side, Side)) {
    let sizes = [1, 65_535, 65_536, 65_537, 300_000, 1 << 20];
    let pairs = sizes.map(|size| [data(2 * size), Frame::Message(pattern(size))]);
    let frames = [&[Frame::Message(Bytes::new())], pairs.as_flattened()].concat();
    let (_, _, there, back) = tokio::join!(
        send_all(near.0, frames.clone()),
        send_all(far.0, frames.clone()),
        receive_all(far.1),
        receive_all(near.1)
    );
    assert!(there == (frames, Ok(())) && back == there);
}

/// Sends until a send has to wait for this long, and gives the bytes that were taken.
async fn fill(sender: &mut StreamSender, wait: Duration) -> usize {
    let (piece, mut sent) = (data(16 << 10), 0);
    while let Ok(outcome) = timeout(wait, sender.send(piece.clone())).await {
        outcome.unwrap();
        sent += 16 << 10;
        assert!(sent < 400 << 10, "nothing holds the sender back");
    }
    sent
}

/// What holds on every carrier.
async fn keeps_its_promises(a: &Mesh, b: &Mesh) {
    assert_eq!(
        failure(call(a, b.host().as_str())).await,
        Undelivered::NoActor
    );
    let mut acceptor = acceptor(b);
    exchange(acceptor.connect(a).await).await;

    // An abort comes after what was sent, and leaves the other direction open.
    let ((mut sender, receiver), far) = acceptor.connect(a).await;
    let too_large = Frame::Message(pattern((1 << 20) + 1));
    assert_eq!(sender.send(too_large).await, Err(Undelivered::TooLarge));
    sender.send(data(5)).await.unwrap();
    drop(sender);
    assert_eq!(
        receive_all(far.1).await,
        (vec![data(5)], Err(Undelivered::Lost))
    );
    send_all(far.0, vec![data(7)]).await;
    assert_eq!(receive_all(receiver).await, (vec![data(7)], Ok(())));

    // An answer that comes before the request was read still arrives whole.
    let ((mut sender, receiver), far) = acceptor.connect(a).await;
    drop(far.1);
    send_all(far.0, vec![data(500_000)]).await;
    assert_eq!(sender.closed().await, Undelivered::Lost);
    assert!(receive_all(receiver).await == (vec![data(500_000)], Ok(())));

    // Stalled readers hold up their own senders, and no others.
    let mut stalled = Vec::new();
    for _ in 0..8 {
        let (near, mut far) = acceptor.connect(a).await;
        let sent = fill(&mut far.0, SECOND / 20).await;
        stalled.push((near, far, sent));
    }
    exchange(acceptor.connect(a).await).await;
    for (near, far, sent) in stalled {
        far.0.finish();
        let (frames, end) = receive_all(near.1).await;
        assert!(matches!(&frames[..], [Frame::Data(all)] if all.len() == sent) && end.is_ok());
    }
}

#[test]
fn streams_keep_their_promises_within_a_host_and_on_the_simulated_network() {
    on_virtual_clock(async {
        let (_network, [a, b]) = cluster(["a", "b"]);
        keeps_its_promises(&a, &a).await;
        keeps_its_promises(&a, &b).await;
    });
}

#[test]
fn streams_keep_their_promises_over_real_links_and_after_a_restart() {
    for extra in ["", TLS] {
        real(async {
            let mut site = Site::new(&["a", "b"], extra);
            let (a, b) = (site.start("a"), site.start("b"));
            keeps_its_promises(&a, &b).await;
            let (near, _far) = acceptor(&b).connect(&a).await;
            b.stop();
            assert_eq!(failure(near).await, Undelivered::Lost);
            let b = site.start("b");
            eventually("b answers", async || {
                failure(call(&a, "b")).await == Undelivered::NoActor
            })
            .await;
            exchange(acceptor(&b).connect(&a).await).await;
        });
    }
}

#[test]
fn within_a_host_no_byte_is_copied() {
    on_virtual_clock(async {
        let (_network, [a]) = cluster(["a"]);
        let ((mut near, mut far), bytes) = (acceptor(&a).connect(&a).await, pattern(1 << 20));
        near.0.send(Frame::Data(bytes.clone())).await.unwrap();
        let frame = far.1.next().await;
        assert!(matches!(frame, Ok(Some(Frame::Data(got))) if got.as_ptr() == bytes.as_ptr()));
    });
}

#[test]
fn a_sender_is_not_ready_while_most_of_a_large_frame_has_yet_to_leave() {
    on_virtual_clock(async {
        let (_network, [a, b]) = cluster(["a", "b"]);
        let ((mut sender, _receiver), far) = acceptor(&b).connect(&a).await;
        sender.send(data(1 << 20)).await.unwrap();
        assert!(timeout(SECOND, sender.ready()).await.is_err());
        tokio::spawn(receive_all(far.1));
        assert_eq!(timeout(SECOND, sender.ready()).await, Ok(Ok(())));
    });
}

#[test]
fn streams_and_bulk_tasks_run_on_the_bulk_threads() {
    real(async {
        let mut site = Site::new(&["a", "b"], TLS);
        let (a, b) = (site.start("a"), site.start("b"));
        let (seen, mut threads) = mpsc::unbounded_channel();
        let note = move || drop(seen.send(std::thread::current().name().map(str::to_owned)));
        b.spawn_bulk(futures::future::ready(note.clone()).map(|note| note()));
        let _binding = b.accept(move |_: Incoming<Call>| note());
        let _stream = call(&a, "b");
        for _ in 0..2 {
            assert_eq!(threads.recv().await.unwrap().as_deref(), Some("bulk"));
        }
    });
}

fn with_round_trip(network: &Network, millis: u64) {
    let delay = Duration::from_millis(millis / 2);
    network.set_conditions(Conditions {
        delay: delay..=delay,
        ..Conditions::default()
    });
}

#[test]
fn a_request_and_200_kb_take_one_round_trip_and_a_large_body_few() {
    on_virtual_clock(async {
        let (network, [a, b]) = cluster(["a", "b"]);
        with_round_trip(&network, 100);
        pass(3.0).await;
        let mut acceptor = acceptor(&b);
        for (pieces, most_millis) in [(50, 100), (16_384, 1000)] {
            let (start, (sender, mut receiver)) = (Instant::now(), call(&a, "b"));
            send_all(sender, vec![data(2000)]).await;
            let far = acceptor.streams.recv().await.unwrap();
            assert_eq!(receive_all(far.receiver).await.0, [data(2000)]);
            tokio::spawn(send_all(far.sender, vec![data(4096); pieces]));
            while receiver.next().await.unwrap().is_some() {}
            assert!(
                start.elapsed().as_millis() <= most_millis,
                "{:?}",
                start.elapsed()
            );
        }
    });
}

#[test]
fn loss_and_reordering_delay_frames_but_change_none_and_a_seed_repeats() {
    let run = || {
        let traffic = std::cell::Cell::new(None);
        on_virtual_clock(async {
            // A partner does not gossip, and the order of gossip is up to random numbers that no seed reaches.
            let (network, [a, b]) = cluster(["a", "friend"]);
            network.set_conditions(Conditions {
                delay: Duration::from_millis(1)..=Duration::from_millis(40),
                loss: 0.05,
                duplication: 0.1,
            });
            exchange(Acceptor::<true>::new(&b).connect(&a).await).await;
            traffic.set(Some(network.traffic()));
        });
        traffic.get()
    };
    assert_eq!(run(), run());
}

#[test]
fn a_stream_outlives_idleness_and_short_faults_but_no_crash_or_long_cut() {
    on_virtual_clock(async {
        let (network, [a, b]) = cluster(["a", "b"]);
        let mut acceptor = acceptor(&b);
        let (mut near, mut far) = acceptor.connect(&a).await;
        pass(200.0).await;
        for is_cut in [false, true] {
            match is_cut {
                true => network.cut(a.host(), b.host()),
                false => network.pause(b.host()),
            }
            near.0.send(data(3)).await.unwrap();
            assert!(timeout(SECOND / 2, far.1.next()).await.is_err());
            network.heal();
            network.resume(b.host());
            assert_eq!(far.1.next().await, Ok(Some(data(3))));
            pass(5.0).await;
        }
        network.cut(a.host(), b.host());
        assert_eq!(
            [failure(near).await, failure(far).await],
            [Undelivered::Lost; 2]
        );
        assert_eq!(failure(call(&a, "b")).await, Undelivered::Down);
        network.heal();
        pass(5.0).await;
        let (near, _far) = acceptor.connect(&a).await;
        network.crash(b.host());
        assert_eq!(failure(near).await, Undelivered::Lost);
    });
}

#[test]
fn streams_go_round_a_broken_link_but_not_through_a_partner() {
    on_virtual_clock(async {
        let (network, [a, b, c, _]) = cluster(["a", "b", "c", "friend"]);
        pass(3.0).await;
        let (near, _far) = acceptor(&b).connect(&a).await;
        network.cut(a.host(), b.host());
        assert_eq!(failure(near).await, Undelivered::Lost);
        assert_eq!(a.relay_to(b.host()).as_ref(), Some(c.host()));
        keeps_its_promises_by_relay(&a, &b).await;
        network.crash(c.host());
        pass(10.0).await;
        assert_eq!(failure(call(&a, "b")).await, Undelivered::Down);
    });
}

async fn keeps_its_promises_by_relay(a: &Mesh, b: &Mesh) {
    assert_eq!(failure(call(a, "b")).await, Undelivered::NoActor);
    exchange(acceptor(b).connect(a).await).await;
    let (near, mut far) = acceptor(b).connect(a).await;
    drop(near);
    assert_eq!(far.1.next().await, Err(Undelivered::Lost));
    assert_eq!(far.0.closed().await, Undelivered::Lost);
}

#[test]
fn a_partner_opens_and_gets_only_the_streams_that_are_meant_for_partners() {
    on_virtual_clock(async {
        let (network, [a, _, friend]) = cluster(["a", "b", "friend"]);
        for is_relayed in [false, true] {
            pass(5.0).await;
            assert_eq!(friend.relay_to(a.host()).is_some(), is_relayed);
            let _members_only = [acceptor(&a), acceptor(&friend)];
            assert_eq!(failure(call(&a, "friend")).await, Undelivered::Refused);
            let pretence = friend.open(a.host(), Call::<true>(String::new()));
            assert_eq!(failure(pretence).await, Undelivered::Refused);
            Acceptor::<true>::new(&a).connect(&friend).await;
            Acceptor::<true>::new(&friend).connect(&a).await;
            network.cut(a.host(), friend.host());
        }
    });
}

#[test]
fn streams_and_openings_are_bounded_and_the_room_comes_back() {
    real(async {
        let mut site = Site::new(&["a", "b"], "");
        let (a, b) = (site.start("a"), site.start("b"));
        let mut acceptor = acceptor(&b);
        // An opening's kind and address count too, and take less than 128 bytes.
        let open = |bytes: usize| a.open(b.host(), Call::<false>("x".repeat(bytes)));
        assert_eq!(failure(open(1 << 20)).await, Undelivered::TooLarge);
        let near = Vec::from_iter((0..16_384).map(|_| call(&a, "b")));
        assert_eq!(failure(call(&a, "b")).await, Undelivered::Busy);
        let mut far = Vec::new();
        while far.len() < 16_384 {
            far.push(
                timeout(PATIENCE, acceptor.streams.recv())
                    .await
                    .unwrap()
                    .unwrap(),
            );
        }
        drop(near);
        for mut stream in far {
            assert_eq!(stream.receiver.next().await, Err(Undelivered::Lost));
        }
        drop(acceptor);
        eventually("there is room", async || {
            failure(call(&a, "b")).await == Undelivered::NoActor
        })
        .await;
        assert_eq!(failure(open((1 << 20) - 128)).await, Undelivered::NoActor);
    });
}

#[test]
fn a_host_that_hangs_up_on_streams_refuses_them() {
    real(async {
        let mut site = Site::new(&["a", "b"], TLS);
        let old = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (file, b) = (site.with_b_behind(&old), site.addresses[1].1);
        let [a, _] = ["a", "b"].map(|host| site.join(host, Arc::clone(&file)).unwrap());
        tokio::spawn(async move {
            while let Ok((mut near, _)) = old.accept().await {
                let mut first = [0];
                if near.peek(&mut first).await.is_ok() && first == *b"S" {
                    let _ = near.read_u32().await;
                    continue;
                }
                let mut far = tokio::net::TcpStream::connect(b).await.unwrap();
                tokio::spawn(
                    async move { tokio::io::copy_bidirectional(&mut near, &mut far).await },
                );
            }
        });
        assert_eq!(failure(call(&a, "b")).await, Undelivered::Refused);
    });
}

#[test]
fn a_stream_ends_when_its_peer_is_no_longer_trusted() {
    real(async {
        let mut site = Site::new(&["a", "b"], TLS);
        let (a, b) = (site.start("a"), site.start("b"));
        let (near, far) = acceptor(&b).connect(&a).await;
        std::fs::remove_dir_all(site.certs("admin")).unwrap();
        certs::issue(&site.certs("admin"), &site.hosts()).unwrap();
        site.hand_out("a");
        assert_eq!(
            [failure(near).await, failure(far).await],
            [Undelivered::Lost; 2]
        );
        assert!(!failure(call(&a, "b")).await.maybe_handled());
    });
}

#[test]
fn a_relay_carries_16384_streams_to_one_host_besides_its_own() {
    on_virtual_clock(async {
        let (network, [a, b, c, d]) = cluster(["a", "b", "c", "d"]);
        for far in [&a, &d] {
            network.cut(far.host(), b.host());
        }
        pass(10.0).await;
        let mut acceptor = acceptor(&b);
        let _near = Vec::from_iter((1..16_384).map(|_| call(&a, "b")));
        let _last = call(&d, "b");
        let mut far = Vec::new();
        while far.len() < 16_384 {
            far.push(timeout(SECOND, acceptor.streams.recv()).await.unwrap());
        }
        assert_eq!(failure(call(&d, "b")).await, Undelivered::Busy);
        exchange(acceptor.connect(&c).await).await;
    });
}

#[test]
fn a_stream_sends_16_kib_without_waiting_for_its_turn() {
    for (kib, is_prompt) in [(15, true), (17, false)] {
        on_virtual_clock(async {
            let (network, [a, b]) = cluster(["a", "b"]);
            let (mut acceptor, mut downloads) = (acceptor(&b), Vec::new());
            for _ in 0..3 {
                downloads.push(acceptor.connect(&a).await);
            }
            let (mut near, mut far) = acceptor.connect(&a).await;
            with_round_trip(&network, 400);
            for (near, _) in &mut downloads {
                near.0.send(data(200 << 10)).await.unwrap();
            }
            pass(0.01).await;
            near.0.send(data(kib << 10)).await.unwrap();
            let arrival = timeout(SECOND * 3 / 10, far.1.next()).await;
            assert_eq!(arrival.is_ok(), is_prompt);
        });
    }
}
