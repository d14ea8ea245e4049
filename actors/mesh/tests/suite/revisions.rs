//! Edits of the topology: how they spread, which wins, and what a restart keeps.

use worldtree_mesh::memory::Network;
use worldtree_mesh::{EditError, JoinError, Mesh};

use crate::fixtures::*;

const HOSTS: [&str; 3] = ["a", "b", "c"];

fn edit(mesh: &Mesh, hosts: &[&str], leaf: &str) -> Option<u64> {
    mesh.reload(topology(hosts, leaf))
        .unwrap()
        .map(|revision| revision.number)
}

#[test]
fn an_edit_spreads_and_the_same_content_elsewhere_changes_nothing() {
    on_virtual_clock(async {
        let (_network, [a, b, c]) = cluster(HOSTS);
        assert_eq!(edit(&b, &HOSTS, "paris"), Some(2));
        pass(0.1).await;
        assert_eq!([&a, &c].map(leaf_of), ["paris"; 2]);
        assert_eq!(a.view().author, name("b"));
        let views = a.views();
        assert_eq!(edit(&a, &HOSTS, "london"), None, "its file is unchanged");
        assert_eq!(edit(&a, &HOSTS, "paris"), None);
        pass(3.0).await;
        assert!(!views.has_changed().unwrap());
        assert_eq!(edit(&a, &HOSTS, "london"), Some(3), "going back is an edit");
    });
}

#[test]
fn the_earlier_of_two_concurrent_edits_wins_and_the_loser_is_kept() {
    on_virtual_clock(async {
        let (network, [a, b, c]) = cluster(HOSTS);
        pass(2.0).await;
        network.isolate(a.host());
        edit(&b, &HOSTS, "paris");
        pass(5.0).await;
        edit(&a, &HOSTS, "oslo");
        network.heal();
        pass(4.0).await;
        assert_eq!([&a, &b, &c].map(leaf_of), ["paris"; 3]);
        assert!(a.problems()[0].contains("saved on `b`"));
        assert_eq!((b.problems(), c.problems()), (vec![], vec![]));
        let history = a.history();
        let lost: Vec<_> = history.iter().filter(|entry| entry.lost).collect();
        assert!(lost.len() == 1 && lost[0].saved.text.contains("oslo"));
        let next = topology(&HOSTS, "rome");
        let (own, winner) = (a.own_file(&next), b.own_file(&next));
        assert!(own.lost && a.file_is_behind() && own.base.contains("london"));
        assert!(!winner.lost && !b.file_is_behind() && winner.base.contains("paris"));
    });
}

#[test]
fn a_host_that_was_down_gets_the_revisions_that_it_missed_and_a_partner_does_not() {
    on_virtual_clock(async {
        let hosts = ["a", "b", "friend"];
        let (network, [a, b, friend]) = cluster(hosts);
        pass(2.0).await;
        network.crash(b.host());
        network.isolate(friend.host());
        for leaf in ["paris", "oslo", "rome"] {
            edit(&a, &hosts, leaf);
        }
        network.heal();
        let b = network.start(b.host(), topology(&hosts, "london")).unwrap();
        pass(4.0).await;
        let numbers = |mesh: &Mesh| -> Vec<_> {
            let history = mesh.history().into_iter();
            history.map(|entry| entry.saved.revision.number).collect()
        };
        assert_eq!(
            (numbers(&b), numbers(&friend)),
            (vec![4, 3, 2, 1], vec![4, 1])
        );
    });
}

#[test]
fn a_restart_with_an_old_file_rolls_nothing_back_and_an_edited_one_spreads() {
    on_virtual_clock(async {
        let (network, [a, b, c]) = cluster(HOSTS);
        network.crash(c.host());
        edit(&a, &HOSTS, "paris");
        pass(0.1).await;
        network.crash(a.host());
        let b = network.start(b.host(), topology(&HOSTS, "london")).unwrap();
        assert_eq!(leaf_of(&b), "paris");
        let c = network.start(c.host(), topology(&HOSTS, "london")).unwrap();
        pass(3.0).await;
        assert_eq!(leaf_of(&c), "paris");
        let c = network.start(c.host(), topology(&HOSTS, "rome")).unwrap();
        assert_eq!(leaf_of(&c), "paris", "that would undo the edit on a");
        network.start(a.host(), topology(&HOSTS, "oslo")).unwrap();
        pass(3.0).await;
        assert_eq!([&b, &c].map(leaf_of), ["oslo"; 2]);
    });
}

#[test]
fn a_fresh_host_with_another_file_follows_the_cluster() {
    on_virtual_clock(async {
        let (network, [a, _, c]) = cluster(HOSTS);
        for leaf in ["paris", "oslo", "rome"] {
            pass(1.0).await;
            network.wipe(c.host());
            let c = network.start(c.host(), topology(&HOSTS, leaf)).unwrap();
            pass(3.0).await;
            assert_eq!([&a, &c].map(leaf_of), ["london"; 2]);
        }
        assert!(matches!(
            network.start(&name("z"), topology(&HOSTS, "rome")),
            Err(JoinError::UnknownHost(_))
        ));
    });
}

#[test]
fn a_removed_host_stays_reachable_until_it_has_retired_and_stopped() {
    on_virtual_clock(async {
        let network = Network::new(1);
        let a = network
            .start(&name("a"), topology(&["a"], "london"))
            .unwrap();
        pass(86_400.0).await;
        assert!(a.view().solo() && network.traffic().messages == 0);
        let [b, c] = ["b", "c"].map(|host| {
            network
                .start(&name(host), topology(&HOSTS, "london"))
                .unwrap()
        });
        edit(&a, &HOSTS, "london");
        pass(3.0).await;
        edit(&a, &["a"], "london");
        let _echoers = [&a, &b].map(Echoer::on);
        b.retire();
        pass(5.0).await;
        assert!(!a.hosts()[1].retired, "it had not heard of its removal yet");
        b.retire();
        pass(3.0).await;
        assert_eq!(
            (
                echo(&a, "b", 1, SECOND).await,
                echo(&b, "a", 2, SECOND).await
            ),
            (Ok(1), Ok(2))
        );
        assert!(a.hosts()[1].retired && !a.view().solo() && !b.view().solo());
        network.crash(b.host());
        network.crash(c.host());
        pass(5.0).await;
        assert_eq!(Vec::from_iter(a.view().removed()), [c.host()]);
        network.step_wall(a.host(), 7 * 86_400_000 - 60_000);
        pass(1.0).await;
        assert!(!a.view().solo(), "it is remembered for seven days");
        network.step_wall(a.host(), 60_000);
        pass(1.0).await;
        assert!(a.view().solo());
    });
}

#[test]
fn a_partner_follows_edits_and_cannot_make_one() {
    on_virtual_clock(async {
        let hosts = ["a", "friend"];
        let (_network, [a, friend]) = cluster(hosts);
        edit(&a, &hosts, "paris");
        pass(3.0).await;
        assert_eq!(leaf_of(&friend), "paris");
        let refusal = friend.reload(topology(&hosts, "oslo"));
        assert!(matches!(refusal, Err(EditError::Partner)));
        pass(5.0).await;
        assert_eq!([&a, &friend].map(leaf_of), ["paris"; 2]);
    });
}

#[test]
fn every_host_learns_of_one_that_only_a_losing_edit_added() {
    on_virtual_clock(async {
        let (network, [a, b, c]) = cluster(HOSTS);
        pass(1.0).await;
        network.isolate(b.host());
        network.isolate(c.host());
        edit(&b, &HOSTS, "oslo");
        pass(1.0).await;
        edit(&a, &["a", "b", "c", "d"], "paris");
        let d = network
            .start(&name("d"), a.view().topology.clone())
            .unwrap();
        pass(3.0).await;
        network.heal();
        pass(8.0).await;
        for mesh in [&a, &b, &c, &d] {
            assert_eq!(
                (leaf_of(mesh), mesh.view().revision),
                ("oslo".to_owned(), a.view().revision)
            );
            assert!(mesh.view().removed().eq([d.host()]) && mesh.view().is_up(d.host()));
        }
    });
}

#[test]
fn a_host_is_known_once_it_has_joined_and_not_once_it_is_listed() {
    on_virtual_clock(async {
        let (network, [a]) = cluster(["a"]);
        let only_b = topology(&["b"], "london");
        edit(&a, &["a", "b"], "london");
        pass(3.0).await;
        assert!(!a.keeps_a_known_host(&only_b));
        network
            .start(&name("b"), a.view().topology.clone())
            .unwrap();
        pass(3.0).await;
        assert!(a.keeps_a_known_host(&only_b));
    });
}

#[test]
fn a_dead_host_that_is_given_up_is_forgotten() {
    on_virtual_clock(async {
        let (network, [a, b]) = cluster(["a", "b"]);
        network.crash(b.host());
        let text = format!("{}drop_hosts: [b]", topology(&["a"], "london").source());
        a.reload(worldtree_topology::Topology::parse(&text).unwrap().into())
            .unwrap();
        assert!(a.view().removed().eq([b.host()]));
        pass(3.0).await;
        assert!(a.view().solo());
    });
}

#[test]
fn edits_on_a_new_host_that_has_not_joined_make_nobody_forget_a_removed_host() {
    for c_hears_of_the_removal in [true, false] {
        on_virtual_clock(async {
            let (network, [a, b, c]) = cluster(HOSTS);
            pass(2.0).await;
            if !c_hears_of_the_removal {
                network.isolate(c.host());
            }
            edit(&b, &["c", "d"], "london");
            pass(0.01).await;
            let file = b.view().topology.clone();
            network.isolate(a.host());
            network.isolate(b.host());
            let d = network.start(&name("d"), file).unwrap();
            network.isolate(d.host());
            edit(&d, &["c", "d"], "paris");
            edit(&d, &["c", "d"], "oslo");
            network.heal();
            network.isolate(a.host());
            network.isolate(b.host());
            pass(4.0).await;
            network.heal();
            pass(8.0).await;
            for mesh in [&a, &b, &c, &d] {
                assert_eq!(leaf_of(mesh), "oslo");
                assert!(mesh.view().removed().eq([a.host(), b.host()]));
            }
        });
    }
}
