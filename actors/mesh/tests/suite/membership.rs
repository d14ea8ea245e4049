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
    paused(async {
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
fn a_host_is_up_again_within_a_round_however_long_it_was_away() {
    paused(async {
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

#[test]
fn a_host_that_never_started_is_presumed_up_briefly_and_then_passed_over() {
    paused(async {
        let a = Network::new(1)
            .start(&name("a"), topology(&["a", "b"], "london"))
            .unwrap();
        let on_b = || {
            let view = a.view();
            Slice::all(16)
                .filter(|slice| {
                    view.host_of(Role::Directory, view.topology.root().id, *slice) == name("b")
                })
                .count()
        };
        assert!(on_b() > 0);
        assert!((1.9..2.5).contains(&seconds_until(&a, "b", false).await));
        assert_eq!(on_b(), 0);
    });
}

#[test]
fn loss_delay_and_short_stalls_change_no_view() {
    paused(async {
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
    paused(async {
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
    paused(async {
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
