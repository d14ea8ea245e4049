//! Round trips, and mail that goes round a broken link.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use worldtree_mesh::memory::{Conditions, Network};
use worldtree_mesh::{Binding, Envelope, Mesh, Undelivered};

use crate::fixtures::*;
use crate::links::{Blob, blob};
use crate::processes::*;

fn delay(network: &Network, a: &str, b: &str, millis: u64) {
    let delay = Duration::from_millis(millis);
    for (from, to) in [(a, b), (b, a)] {
        let conditions = Conditions {
            delay: delay..=delay,
            ..Conditions::default()
        };
        network.set_link(&name(from), &name(to), conditions);
    }
}

fn millis_to(from: &Mesh, to: &str) -> Option<u128> {
    from.round_trip(&name(to)).map(|time| time.as_millis())
}

#[test]
fn the_round_trip_is_that_of_the_route_in_use() {
    on_virtual_clock(async {
        let (network, [a, b, _, _]) = cluster(["a", "b", "c", "friend"]);
        assert_eq!(millis_to(&a, "b"), None);
        delay(&network, "a", "b", 150);
        delay(&network, "a", "c", 20);
        delay(&network, "b", "c", 30);
        pass(3.0).await;
        let measured = ["a", "b", "c", "friend", "nobody"].map(|host| millis_to(&a, host));
        assert_eq!(measured, [Some(0), Some(300), Some(40), Some(2), None]);
        network.cut(a.host(), b.host());
        pass(2.0).await;
        assert_eq!(millis_to(&a, "b"), Some(100));
        network.heal();
        pass(3.0).await;
        assert_eq!(millis_to(&a, "b"), Some(2));
    });
}

#[test]
fn a_probe_has_five_seconds_for_its_round_trip() {
    for (each_way, expected) in [(2490, Some(4980)), (2510, None)] {
        on_virtual_clock(async {
            let (network, [a, _b]) = cluster(["a", "b"]);
            delay(&network, "a", "b", each_way);
            pass(30.0).await;
            assert_eq!(millis_to(&a, "b"), expected);
        });
    }
}

#[test]
fn stalls_and_deaths_change_no_route_and_no_round_trip() {
    on_virtual_clock(async {
        let (network, meshes) = cluster(["a", "b", "c"]);
        pass(3.0).await;
        for mesh in meshes.iter().cycle().take(9) {
            network.pause(mesh.host());
            pass(0.7).await;
            network.resume(mesh.host());
            for _ in 0..30 {
                pass(0.07).await;
                assert_eq!(meshes[0].relay_to(&name("b")), None);
                assert_eq!(millis_to(&meshes[0], "b"), Some(2));
            }
        }
        network.crash(&name("b"));
        pass(30.0).await;
        assert_eq!(millis_to(&meshes[0], "b"), Some(2));
        let file = meshes[0].view().topology.clone();
        network.start(&name("b"), file).unwrap();
        for _ in 0..40 {
            assert_eq!(meshes[0].problems(), [""; 0]);
            pass(0.1).await;
        }
    });
}

#[test]
fn two_hosts_that_lose_only_each_other_carry_on_through_a_third() {
    on_virtual_clock(async {
        for cut in [Network::cut, Network::cut_one_way] {
            let (network, [a, b, c]) = cluster(["a", "b", "c"]);
            let echoers = [&a, &b, &c].map(Echoer::on);
            pass(3.0).await;
            let views = [&a, &b, &c].map(Mesh::views);
            cut(&network, a.host(), b.host());
            let start = a.clock().now();
            assert_eq!(echo(&a, "b", 1, 60 * SECOND).await, Err(Undelivered::Lost));
            assert!(a.clock().now().since(start) < SECOND * 7 / 10);
            pass(0.2).await;
            assert_eq!(echo(&a, "b", 2, SECOND).await, Ok(2));
            assert_eq!(echo(&b, "a", 3, SECOND).await, Ok(3));
            a.address(b.host(), KEY).tell(Echo { number: 4 });
            pass(20.0).await;
            let seen = echoers.each_ref().map(Echoer::seen);
            assert_eq!(seen, [vec![3], vec![2, 4], vec![]]);
            let problem = "the link to `b` is broken, so mail for it goes through `c`";
            assert_eq!(a.problems(), [problem]);
            assert_eq!(c.problems(), [""; 0]);

            network.heal();
            pass(1.5).await;
            assert_eq!((a.problems(), b.problems()), (vec![], vec![]));
            assert!(views.iter().all(|views| !views.has_changed().unwrap()));
            network.crash(c.host());
            assert_eq!(echo(&a, "b", 5, SECOND).await, Ok(5));
        }
    });
}

#[test]
fn the_one_host_that_reaches_both_is_found_and_another_when_it_dies() {
    on_virtual_clock(async {
        let (network, meshes) = cluster(["a", "b", "c", "d", "e", "f", "g", "h"]);
        let [a, b, others @ .., g, h] = &meshes;
        let _echoer = Echoer::on(b);
        for mesh in others.iter().chain([a]) {
            network.cut(mesh.host(), b.host());
        }
        pass(3.0).await;
        let first = a.relay_to(b.host()).unwrap();
        network.crash(&first);
        pass(1.5).await;
        let left = [g, h].into_iter().find(|mesh| *mesh.host() != first);
        assert_eq!(a.relay_to(b.host()).as_ref(), left.map(Mesh::host));
        assert_eq!(echo(a, "b", 1, SECOND).await, Ok(1));
    });
}

#[test]
fn a_flapping_link_does_not_get_its_mail_back() {
    on_virtual_clock(async {
        let (network, [a, b, _]) = cluster(["a", "b", "c"]);
        let _echoer = Echoer::on(&b);
        network.cut(a.host(), b.host());
        pass(3.0).await;
        for number in 0..20 {
            network.heal();
            pass(0.7).await;
            network.cut(a.host(), b.host());
            assert_eq!(echo(&a, "b", number, SECOND).await, Ok(number));
            pass(0.3).await;
        }
    });
}

#[test]
fn a_route_has_one_relay_at_most() {
    on_virtual_clock(async {
        let (network, [a, b, c, d]) = cluster(["a", "b", "c", "d"]);
        let _echoers = [&c, &d].map(Echoer::on);
        for (one, other) in [(&a, &c), (&a, &d), (&b, &d)] {
            network.cut(one.host(), other.host());
        }
        pass(12.0).await;
        assert_eq!(echo(&a, "c", 1, SECOND).await, Ok(1));
        assert_eq!(echo(&a, "d", 2, SECOND).await, Err(Undelivered::Down));
        assert!(a.problems()[1].starts_with("`d` does not answer on its link"));
    });
}

#[test]
fn a_host_that_is_heard_but_hears_nothing_counts_as_down_until_it_answers() {
    on_virtual_clock(async {
        let (network, [a, b, c]) = cluster(["a", "b", "c"]);
        pass(3.0).await;
        network.cut_one_way(a.host(), c.host());
        network.cut_one_way(b.host(), c.host());
        pass(4.0).await;
        assert!(!a.view().is_up(c.host()) && a.view().is_up(b.host()));
        let views = a.views();
        pass(30.0).await;
        assert!(!views.has_changed().unwrap());
        network.heal();
        pass(0.7).await;
        assert!(a.view().is_up(c.host()));
    });
}

#[test]
fn a_partner_relays_nothing_and_is_reached_through_a_member() {
    on_virtual_clock(async {
        let (network, [a, b, friend]) = cluster(["a", "b", "friend"]);
        pass(3.0).await;
        network.cut(a.host(), b.host());
        pass(5.0).await;
        assert!(a.relay_to(b.host()).is_none() && !a.view().is_up(b.host()));
        network.heal();
        network.cut(a.host(), friend.host());
        pass(5.0).await;
        assert_eq!(a.relay_to(friend.host()), Some(name("b")));
        assert!(a.view().is_up(friend.host()) && friend.view().is_up(a.host()));
        let _echoer = Echoer::on(&a);
        let outcome = echo(&friend, "a", 1, SECOND).await;
        assert_eq!(outcome, Err(Undelivered::Refused));
    });
}

#[test]
fn in_a_large_cluster_the_hosts_take_turns_to_be_probed() {
    on_virtual_clock(async {
        let names: Vec<_> = (0..35).map(|index| format!("h{index}")).collect();
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        let (network, file) = (Network::new(1), topology(&names, "london"));
        let start = |host: &&str| network.start(&name(host), Arc::clone(&file)).unwrap();
        let meshes: Vec<_> = names.iter().map(start).collect();
        for expected in [32, 34] {
            pass(0.15).await;
            let measured = |host: &&&str| millis_to(&meshes[0], host).is_some();
            assert_eq!(names[1..].iter().filter(measured).count(), expected);
        }
    });
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Wire {
    Whole,
    /// Connections are closed, as by a firewall that rejects.
    Closed,
    /// Nothing passes, and a connection that has lost bytes stays silent for good.
    Silent,
    /// The same for the replies alone.
    OneWay,
}

async fn copy_until_lost(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    loses: impl Fn() -> bool,
) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(count @ 1..) = from.read(&mut buffer).await {
        if loses() {
            std::future::pending::<()>().await;
        }
        if to.write_all(&buffer[..count]).await.is_err() {
            return;
        }
    }
}

/// Passes connections on to `target`, each over the wire that is the latest when it is made.
async fn forward(
    listener: TcpListener,
    target: std::net::SocketAddr,
    wires: watch::Receiver<watch::Receiver<Wire>>,
) {
    while let Ok((near, _)) = listener.accept().await {
        let (from_near, to_near) = near.into_split();
        let (from_far, to_far) = TcpStream::connect(target).await.unwrap().into_split();
        let (wire, mut changes) = (wires.borrow().clone(), wires.borrow().clone());
        tokio::spawn(async move {
            tokio::select! {
                biased;
                Ok(_) = changes.wait_for(|wire| *wire == Wire::Closed) => {}
                () = copy_until_lost(from_near, to_far, || *wire.borrow() == Wire::Silent) => {}
                () = copy_until_lost(from_far, to_near, || *wire.borrow() != Wire::Whole) => {}
            }
        });
    }
}

async fn carries_all_mail(from: &Mesh, to: &str) {
    reaches(from, to).await;
    let blobs = from.address(&name(to), KEY);
    eventually("large mail comes back", async || {
        blobs.ask(blob(1 << 20), PATIENCE).await == Ok(blob(1 << 20).0)
    })
    .await;
}

/// Starts three hosts, and gives the wire by which `a` reaches `b`.
async fn wired(site: &mut Site) -> ([Mesh; 3], watch::Sender<Wire>, (Echoer, Binding)) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let file = site.with_b_behind(&listener);
    let (wires, latest) = watch::channel(watch::channel(Wire::Whole).1);
    tokio::spawn(forward(listener, site.addresses[1].1, latest));
    let [b, c] = ["b", "c"].map(|host| site.join(host, Arc::clone(&file)).unwrap());
    let blobs = b.serve(KEY, |blob: Envelope<Blob>| blob.reply.send(blob.mail.0));
    let mailboxes = (Echoer::on(&b), blobs);
    // TLS hides who calls, so `c` opens its connections before the breakable wire is laid.
    carries_all_mail(&c, "b").await;
    eventually("a probe", async || c.round_trip(b.host()).is_some()).await;
    let (wire, breakable) = watch::channel(Wire::Whole);
    wires.send_replace(breakable);
    ([site.join("a", file).unwrap(), b, c], wire, mailboxes)
}

#[test]
fn real_links_are_routed_round_and_used_again() {
    let cases = [(TLS, Wire::Silent), (TLS, Wire::Closed), ("", Wire::OneWay)];
    real(async {
        let runs = cases.map(async |(extra, broken)| {
            let mut site = Site::new(&["a", "b", "c"], extra);
            let ([a, b, c], wire, (echoer, _blobs)) = wired(&mut site).await;
            carries_all_mail(&a, "b").await;
            wire.send_replace(broken);
            carries_all_mail(&a, "b").await;
            complains(&a, "so mail for it goes through `c`").await;
            a.address(b.host(), KEY).tell(Echo { number: 7 });
            eventually("a tell", async || echoer.seen().contains(&7)).await;
            assert!(a.round_trip(b.host()) > Some(Duration::ZERO));

            wire.send_replace(Wire::Whole);
            eventually("no problem is left", async || a.problems().is_empty()).await;
            c.stop();
            carries_all_mail(&a, "b").await;
        });
        futures::future::join_all(runs).await;
    });
}
