//! Who is up, and how soon the others know.

use std::time::Duration;

use worldtree_mesh::memory::{Conditions, Network};
use worldtree_mesh::{Mesh, NoRoom};
use worldtree_topology::{Role, Slice};

use crate::fixtures::*;

/// Virtual seconds until `observer` takes `host` to be up, or down.
async fn seconds_until(observer: &Mesh, host: &str, up: bool) -> f64 {
    let (start, mut views) = (observer.clock().now(), observer.views());
    let changed = views.wait_for(|view| view.is_up(&name(host)) == up);
    tokio::time::timeout(60 * SECOND, changed)
        .await
        .unwrap()
        .unwrap();
    observer.clock().now().since(start).as_secs_f64()
}

#[test]
fn a_dead_frozen_or_cut_off_host_is_down_in_about_two_seconds() {
    on_virtual_clock(async {
        for fault in [Network::crash, Network::pause, Network::isolate] {
            for host in ["c", "friend"] {
                let (network, [a, ..]) = cluster(["a", "b", "c", "friend"]);
                pass(5.0).await;
                fault(&network, &name(host));
                let seconds = seconds_until(&a, host, false).await;
                assert!((1.2..2.6).contains(&seconds), "{seconds}");
                assert!(a.view().is_up(&name("b")));
            }
        }
    });
}

#[test]
fn a_host_that_says_farewell_is_down_at_once_and_until_it_starts_again() {
    on_virtual_clock(async {
        let (network, [a, b, mut c]) = cluster(["a", "b", "c"]);
        for away in [0.0, 1.0, 10.0] {
            pass(5.0).await;
            let file = c.view().topology.clone();
            c.say_farewell().await;
            network.crash(c.host());
            assert!(seconds_until(&a, "c", false).await < 0.01 && !b.view().is_up(c.host()));
            let views = a.views();
            pass(away).await;
            assert!(!views.has_changed().unwrap());
            c = network.start(&name("c"), file).unwrap();
            assert!(seconds_until(&a, "c", true).await < 0.9);
            let views = a.views();
            pass(5.0).await;
            assert!(!views.has_changed().unwrap());
        }
    });
}

#[test]
fn a_host_is_up_again_within_a_round_however_long_it_was_away() {
    on_virtual_clock(async {
        let (network, [a, b, _]) = cluster(["a", "b", "c"]);
        for away in [4.0, 45.0, 100.0] {
            network.isolate(b.host());
            pass(away).await;
            assert!(!a.view().is_up(b.host()) && !b.view().is_up(a.host()));
            network.heal();
            assert!(seconds_until(&a, "b", true).await < 0.5);
            let views = a.views();
            pass(5.0).await;
            assert!(!views.has_changed().unwrap());
        }
    });
}

/// How many of the root's 16 partitions `observer` expects on `host`.
fn partitions_on(observer: &Mesh, host: &str) -> usize {
    let view = observer.view();
    let root = view.topology.root().id;
    Slice::all(16)
        .filter(|slice| view.host_of(Role::Directory, root, *slice) == name(host))
        .count()
}

#[test]
fn a_new_host_is_presumed_up_briefly_and_has_no_partitions_until_it_is_heard() {
    on_virtual_clock(async {
        let file = |hosts| topology(hosts, "london");
        let network = Network::new(1);
        let a = network.start(&name("a"), file(&["a", "b"])).unwrap();
        assert_eq!(partitions_on(&a, "b"), 0);
        assert!((1.9..2.5).contains(&seconds_until(&a, "b", false).await));

        a.reload(file(&["a", "b", "c"])).unwrap();
        assert!(a.view().is_up(&name("c")));
        assert_eq!(partitions_on(&a, "c"), 0);
        let c = network.start(&name("c"), file(&["a", "b", "c"])).unwrap();
        pass(0.05).await;
        for mesh in [&a, &c] {
            let has_some = ["a", "b", "c"].map(|host| partitions_on(mesh, host) > 0);
            assert_eq!(has_some, [true, false, true]);
        }
    });
}

#[test]
fn a_host_that_restarts_leaves_the_others_their_partitions_until_they_are_down() {
    on_virtual_clock(async {
        let (network, [a, b]) = cluster(["a", "b"]);
        pass(3.0).await;
        let file = a.view().topology.clone();
        [a, b].iter().for_each(|mesh| network.crash(mesh.host()));
        let a = network.start(&name("a"), file).unwrap();
        assert!(partitions_on(&a, "b") > 0);
        assert!((1.9..2.5).contains(&seconds_until(&a, "b", false).await));
        assert_eq!(partitions_on(&a, "b"), 0);
    });
}

#[test]
fn loss_delay_and_short_stalls_change_no_view() {
    on_virtual_clock(async {
        let (network, meshes) = cluster(["a", "b", "c"]);
        pass(3.0).await;
        let views = meshes.each_ref().map(Mesh::views);
        network.set_conditions(Conditions {
            delay: Duration::ZERO..=SECOND / 5,
            loss: 0.1,
            duplication: 0.1,
        });
        for mesh in meshes.iter().cycle().take(30) {
            network.pause(mesh.host());
            pass(0.7).await;
            network.resume(mesh.host());
            pass(1.3).await;
        }
        assert!(views.iter().all(|views| !views.has_changed().unwrap()));
    });
}

#[test]
fn a_host_does_not_blame_the_others_for_its_own_pause() {
    on_virtual_clock(async {
        let (network, [a, b, _]) = cluster(["a", "b", "c"]);
        pass(3.0).await;
        let views = a.views();
        network.pause(a.host());
        pass(15.0).await;
        network.resume(a.host());
        pass(5.0).await;
        assert!(!views.has_changed().unwrap());
        assert!(b.view().is_up(a.host()));
    });
}

#[test]
fn twelve_hosts_find_each_other_and_spread_what_they_announce() {
    on_virtual_clock(async {
        let (_network, meshes) =
            cluster(["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"]);
        meshes[0].announce("shards", "3").unwrap();
        assert_eq!(
            meshes[0].announce("essay", &"x".repeat(40_000)),
            Err(NoRoom)
        );
        pass(4.0).await;
        for mesh in &meshes {
            let hosts = mesh.hosts();
            assert!(
                hosts
                    .iter()
                    .all(|host| host.up && host.revision == Some(meshes[0].view().revision))
            );
            assert_eq!(
                Vec::from_iter(hosts[0].values.clone()),
                [("shards".to_owned(), "3".to_owned())]
            );
        }
    });
}
