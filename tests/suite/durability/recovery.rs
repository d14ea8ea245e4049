//! `recover` and `run --restore`.

use std::fs;
use std::time::Duration;

use futures::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use worldtree::testing::{self, Tree};

use super::disks::{data, has_problem, insert};
use crate::copies::{HOSTS, answer, topology};
use crate::process::{Cluster, eventually};

#[tokio::test]
async fn after_kill_9_and_two_lost_disks_recover_keeps_all_that_the_third_holds() {
    for others_run in [true, false] {
        let mut cluster = Cluster::start(&topology(&HOSTS, "copies: 3"), &HOSTS).await;
        let (api, handles) = (
            cluster.api("gamma"),
            Vec::from_iter((0..100).map(|n| format!("o{n}"))),
        );
        let said = api.run(&["recover"]).success();
        assert!(said.contains("nothing to recover"), "{said}");
        // With beta gone, gamma is part of every majority.
        cluster.kill("beta");
        join_all(handles.iter().map(|handle| insert(&api, handle, "london"))).await;
        cluster.kill("alpha");
        cluster.kill("gamma");
        for host in ["alpha", "beta"] {
            fs::remove_dir_all(data(&cluster, host)).unwrap();
        }
        let running = if others_run { &HOSTS[..] } else { &["gamma"] };
        running.iter().for_each(|host| cluster.spawn(host, &[]));
        if others_run {
            has_problem(&api, "run `worldtree recover`").await;
        }
        let state = if others_run { "data lost" } else { "down" };
        let warning = format!("world/london ({state}: alpha, beta) goes on with the copy on gamma");
        let asked = eventually("it says what may be lost", async || {
            Some(api.run(&["recover", "london"])).filter(|asked| asked.stdout.contains(&warning))
        })
        .await;
        assert!(asked.failure(1).contains("nothing was changed"));
        assert!(api.run(&["recover", "rome"]).failure(2).contains("rome"));
        assert_eq!(api.lookup("o1", "london").await.0, 503);

        let done = api.run(&["recover", "--yes"]).success();
        assert!(
            done.contains(&warning) && done.contains("recovered 2 leaves"),
            "{done}"
        );
        for handle in &handles {
            assert_eq!(answer(&api, handle).await, 200, "{handle}");
        }
        assert_eq!(
            api.run(&["recover", "--json"]).json(),
            json!({"losses": []})
        );
    }
}

#[tokio::test]
async fn a_cluster_that_restores_never_says_that_nothing_exists_and_restores_once() {
    let mut cluster = Cluster::start(&topology(&["alpha"], ""), &["alpha"]).await;
    let (api, snapshot) = (cluster.api("alpha"), cluster.folder().join("snapshot"));
    insert(&api, "printer", "london").await;
    api.run(&["snapshot", "save", snapshot.to_str().unwrap()])
        .success();
    cluster.kill("alpha");
    fs::remove_dir_all(data(&cluster, "alpha")).unwrap();

    cluster.edit(&topology(&HOSTS, "copies: 3"));
    cluster.spawn("alpha", &[]);
    cluster.spawn("gamma", &[]);
    let whole = fs::read(&snapshot).unwrap();
    fs::write(cluster.folder().join("cut"), &whole[..whole.len() - 1]).unwrap();
    for (file, cause) in [
        ("cut", "damaged"),
        ("topology.yaml", "not a worldtree snapshot"),
        ("missing", "cannot be read"),
    ] {
        cluster.spawn("beta", &["--restore", file]);
        let refusal = cluster.process("beta").finished().await.failure(2);
        assert!(refusal.contains(cause), "{refusal}");
    }
    cluster.spawn("beta", &["--restore", "snapshot"]);
    assert_eq!(answer(&api, "printer").await, 200);
    cluster.process("beta").prints("restored").await;

    let delete =
        async || (api.delete("printer", "london", "10.20.30.40:5000").await.0 == 204).then_some(());
    eventually("a delete works", delete).await;
    cluster.kill("beta");
    fs::remove_dir_all(data(&cluster, "beta")).unwrap();
    cluster.spawn("beta", &["--restore", "snapshot"]);
    cluster.process("beta").prints("is ignored").await;
    cluster.ready("beta").await;
    assert_eq!(answer(&cluster.api("beta"), "printer").await, 404);
}

#[tokio::test]
async fn the_copies_that_recover_gave_up_are_set_aside_and_can_be_restored() {
    let mut cluster = Cluster::start(&topology(&HOSTS, "copies: 3"), &HOSTS).await;
    let (alpha, gamma) = (cluster.api("alpha"), cluster.api("gamma"));
    cluster.kill("gamma");
    insert(&alpha, "given-up", "london").await;
    cluster.kill("alpha");
    cluster.kill("beta");
    cluster.spawn("gamma", &[]);
    eventually("the leaves are recovered", async || {
        (gamma
            .run(&["recover", "--yes"])
            .stdout
            .contains("recovered 2 leaves"))
        .then_some(())
    })
    .await;
    insert(&gamma, "recovered", "london").await;
    cluster.spawn("alpha", &[]);
    cluster.spawn("beta", &[]);
    has_problem(&gamma, "`worldtree snapshot restore ").await;
    has_problem(&alpha, "alpha/set-aside/london-directory-").await;
    assert_eq!(answer(&alpha, "given-up").await, 404);

    let folder = data(&cluster, "alpha").join("set-aside");
    for file in fs::read_dir(&folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        eventually("the file is restored", async || {
            let restored = gamma.run(&["snapshot", "restore", file.to_str().unwrap()]);
            (restored.status == Some(0)).then_some(())
        })
        .await;
    }
    for handle in ["given-up", "recovered"] {
        assert_eq!(answer(&alpha, handle).await, 200, "{handle}");
    }
    fs::remove_dir_all(folder).unwrap();
    let problems = alpha.get("/api/v1/status").await.1["problems"].to_string();
    assert!(!problems.contains("alpha/set-aside"), "{problems}");
}

const THREE: &str = "
version: 1
hosts:
  a: {api: 127.0.0.1:7400, mesh: 127.0.0.1:7447}
  b: {api: 127.0.0.1:7401, mesh: 127.0.0.1:7448}
  c: {api: 127.0.0.1:7402, mesh: 127.0.0.1:7449}
tree:
  world:
    hosts: [a, b, c]
    children:
      london: {copies: 3}
      paris: {copies: 3, partitions: 2}
      rome: {hosts: [b]}
";

/// An empty host is told to start afresh, although the hosts that are down hold the leaves.
async fn two_histories_meet(seed: u64) {
    let mut dice = StdRng::seed_from_u64(seed);
    let tree = Tree::spawn_hosts(THREE, seed).await.unwrap();
    let (hosts, leaves) = (["a", "b", "c"], ["london", "paris", "rome"]);
    let mut pause = async || {
        tree.advance(Duration::from_millis(dice.random_range(0..1500)))
            .await
    };
    let objects = || (0..12).map(|number| (format!("old-{number}"), leaves[number % 3]));
    for (handle, leaf) in objects() {
        tree.client().insert(&handle, "here", leaf).await.unwrap();
    }
    hosts.iter().for_each(|host| tree.crash(host).unwrap());
    let (empty, others) = [
        ("a", ["b", "c"]),
        ("a", ["c", "b"]),
        ("c", ["a", "b"]),
        ("c", ["b", "a"]),
    ][seed as usize % 4];
    tree.wipe(empty).unwrap();
    tree.start(empty).await.unwrap();
    let recover = async {
        tree.recover(empty).await.unwrap();
        let _ = tree
            .client_of(empty)
            .unwrap()
            .insert("new", "here", "london")
            .await;
    };
    let come_back = async {
        // Not before it has seen that they are down, or it would give up what they hold.
        tree.advance(Duration::from_millis(3200)).await;
        for host in others {
            pause().await;
            tree.start(host).await.unwrap();
        }
    };
    tokio::join!(recover, come_back);
    tree.advance(Duration::from_secs(20)).await;
    for host in hosts {
        let client = tree.client_of(host).unwrap();
        for ((handle, _), from) in
            objects().flat_map(|object| leaves.map(|from| (object.clone(), from)))
        {
            let found = client.lookup(&handle).from(from).await;
            let count = found.as_ref().map(|answer| answer.addresses.len());
            assert_eq!(count, Ok(1), "seed {seed}: {handle} from {from} at {host}");
        }
    }
}

#[test]
fn when_two_histories_of_a_leaf_meet_every_address_of_the_older_is_found() {
    let rounds = std::env::var("WORLDTREE_ROUNDS").map_or(1, |text| text.parse().unwrap());
    for seed in 0..8 * rounds {
        testing::run(two_histories_meet(seed));
    }
}
