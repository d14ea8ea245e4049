//! Real processes with three copies, killed, frozen and rearranged under load.
//!
//! The times that these print are measurements. What they assert holds on a loaded machine too.

use std::cell::{Cell, RefCell};
use std::process::Command;
use std::time::{Duration, Instant};

use futures::future::{join, join_all};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::process::{Api, Cluster, eventually};

pub const HOSTS: [&str; 3] = ["alpha", "beta", "gamma"];

/// A tree of two leaves on these hosts, each leaf with these settings.
pub fn topology(hosts: &[&str], leaf: &str) -> String {
    let listeners: String = hosts
        .iter()
        .map(|host| format!("  {host}: {{api: ${host}.api, mesh: ${host}.mesh}}\n"))
        .collect();
    let hosts = hosts.join(", ");
    format!(
        "version: 1\nhosts:\n{listeners}tree:\n  world:\n    hosts: [{hosts}]\n    children:\n      london: {{{leaf}}}\n      paris: {{{leaf}}}\n"
    )
}

/// The host's copies of addresses, once it knows of no handover.
pub async fn settled_shards(api: &Api) -> Option<Vec<Value>> {
    let (_, status) = api.get("/api/v1/status").await;
    let shards = status["shards"]
        .as_array()?
        .iter()
        .filter(|shard| shard["role"] == "directory");
    status["handovers"]
        .as_array()?
        .is_empty()
        .then(|| shards.cloned().collect())
}

pub async fn leader_of_london(cluster: &Cluster) -> &'static str {
    eventually("a host serves london", async || {
        for host in HOSTS {
            let shards = settled_shards(&cluster.api(host)).await.unwrap_or_default();
            if shards
                .iter()
                .any(|shard| shard["domain"] == "world/london" && shard["state"] == "serving")
            {
                return Some(host);
            }
        }
        None
    })
    .await
}

/// Inserts new objects without a pause, and keeps the handles of those that were acknowledged.
#[derive(Default)]
struct Writers {
    tried: Cell<usize>,
    acknowledged: RefCell<Vec<String>>,
    stopping: Cell<bool>,
}

impl Writers {
    async fn during(&self, apis: &[Api], work: impl Future<Output = ()>) {
        let work = async {
            self.progress().await;
            work.await;
            self.progress().await;
            self.stopping.set(true);
        };
        join(work, join_all(apis.iter().map(|api| self.write(api)))).await;
    }

    async fn write(&self, api: &Api) {
        while !self.stopping.get() {
            let number = self.tried.replace(self.tried.get() + 1);
            let handle = format!("object-{number}");
            if api
                .insert(&handle, ["london", "paris"][number % 2], "here")
                .await
                .0
                == 200
            {
                self.acknowledged.borrow_mut().push(handle);
            }
            sleep(Duration::from_millis(40)).await;
        }
    }

    async fn progress(&self) {
        let goal = self.acknowledged.borrow().len() + 10;
        eventually("writes are acknowledged", async || {
            (self.acknowledged.borrow().len() >= goal).then_some(())
        })
        .await;
    }

    async fn assert_all_found(self, api: &Api) {
        for handle in self.acknowledged.into_inner() {
            assert_eq!(answer(api, &handle).await, 200, "{handle} was acknowledged");
        }
    }
}

/// The first status that says whether an object exists.
pub async fn answer(api: &Api, handle: &str) -> u16 {
    eventually("a lookup is answered", async || {
        Some(api.lookup(handle, "paris").await.0).filter(|status| [200, 404].contains(status))
    })
    .await
}

/// Waits until both leaves take a write, and each write is found from the other leaf.
pub async fn works(api: &Api, name: &str) {
    let probe = async |(leaf, from): (&str, &str)| {
        let handle = format!("{name}-{leaf}");
        eventually("a write works", async || {
            (api.insert(&handle, leaf, "here").await.0 == 200).then_some(())
        })
        .await;
        eventually("a read works", async || {
            (api.lookup(&handle, from).await.0 == 200).then_some(())
        })
        .await;
    };
    join_all([("london", "paris"), ("paris", "london")].map(probe)).await;
}

#[tokio::test]
async fn no_acknowledged_write_is_lost_when_each_host_is_killed_and_then_all() {
    let mut cluster = Cluster::start(&topology(&HOSTS, "copies: 3"), &HOSTS).await;
    let (apis, writers) = (HOSTS.map(|host| cluster.api(host)), Writers::default());
    let faults = async {
        // The last round takes the leader, in case it always moved out of the way before.
        for round in 0..4 {
            let leader = leader_of_london(&cluster).await;
            let victim = HOSTS.get(round).copied().unwrap_or(leader);
            let survivor = cluster.api(HOSTS.into_iter().find(|host| *host != victim).unwrap());
            let killed = Instant::now();
            cluster.kill(victim);
            works(&survivor, &format!("probe-{round}")).await;
            eprintln!(
                "killed {victim} while {leader} led london: reads and writes work after {:?}",
                killed.elapsed()
            );
            cluster.restart(victim).await;
            writers.progress().await;
        }
        HOSTS.into_iter().for_each(|host| cluster.kill(host));
        HOSTS.into_iter().for_each(|host| cluster.spawn(host, &[]));
    };
    writers.during(&apis, faults).await;
    writers.assert_all_found(&apis[1]).await;
}

#[tokio::test]
async fn one_host_becomes_three_and_one_again_by_edits_alone() {
    let one = topology(&["alpha"], "");
    let mut cluster = Cluster::start(&one, &["alpha"]).await;
    let (alpha, writers) = (cluster.api("alpha"), Writers::default());
    let edits = async {
        cluster.edit(&topology(&HOSTS, "copies: 3, partitions: 2"));
        for host in ["beta", "gamma"] {
            cluster.spawn(host, &[]);
        }
        has_shards(&cluster, [4, 4, 4]).await;
        writers.progress().await;
        cluster.edit(&one);
        has_shards(&cluster, [2, 0, 0]).await;
        for host in ["beta", "gamma"] {
            cluster.stop(host).await.success();
        }
    };
    let lookups = async {
        let mut statuses = Vec::new();
        while !writers.stopping.get() {
            let known = writers.acknowledged.borrow().clone();
            for handle in known.first().into_iter().chain(known.last()) {
                statuses.push(alpha.lookup(handle, "paris").await.0);
            }
            sleep(Duration::from_millis(20)).await;
        }
        statuses
    };
    let ((), statuses) = join(writers.during(std::slice::from_ref(&alpha), edits), lookups).await;
    let failed = statuses.iter().filter(|status| **status != 200).count();
    let refused = writers.tried.get() - writers.acknowledged.borrow().len();
    eprintln!(
        "{failed} of {} lookups and {refused} of {} writes failed",
        statuses.len(),
        writers.tried.get()
    );
    // A starved machine can run a lookup past its deadline, so that none fails is asserted in `location::scaling`.
    assert!(
        !statuses.contains(&404) && failed < statuses.len() / 2,
        "{statuses:?}"
    );
    writers.assert_all_found(&alpha).await;
}

async fn has_shards(cluster: &Cluster, counts: [usize; 3]) {
    for (host, count) in HOSTS.into_iter().zip(counts) {
        let what = format!("{host} has {count} shards");
        eventually(&what, async || {
            settled_shards(&cluster.api(host))
                .await
                .filter(|shards| shards.len() == count)
        })
        .await;
    }
}

#[tokio::test]
async fn no_lease_that_is_renewed_expires_while_the_leader_is_frozen() {
    const TTL: Duration = Duration::from_secs(5);
    let mut cluster = Cluster::start(&topology(&HOSTS, "copies: 3"), &HOSTS).await;
    let leader = leader_of_london(&cluster).await;
    let api = cluster.api(HOSTS.into_iter().find(|host| *host != leader).unwrap());
    let (done, started, frozen) = (Cell::new(false), Cell::new(0), Cell::new(None));
    let keep_alive = async |number: usize| {
        let path = format!("/api/v1/objects/leased-{number}/addresses");
        let mut deadline: Option<Instant> = None;
        while !done.get() {
            // Had it expired, renewing would bring it back unnoticed. On a starved machine it may rightly have.
            if let Some(deadline) = deadline
                && api.lookup(&format!("leased-{number}"), "london").await.0 == 404
            {
                let extended = frozen
                    .get()
                    .filter(|frozen| *frozen < deadline)
                    .map(|frozen| frozen + TTL);
                assert!(
                    Instant::now() > deadline.max(extended.unwrap_or(deadline)),
                    "leased-{number} expired early"
                );
                eprintln!("leased-{number} was not renewed in time");
            }
            let (body, sent) = (
                json!({"domain": "london", "address": "here", "ttl": TTL.as_secs()}),
                Instant::now(),
            );
            if api.call(Method::PUT, &path, Some(body)).await.0 == 200
                && deadline.replace(sent + TTL).is_none()
            {
                started.set(started.get() + 1);
            }
            sleep(Duration::from_secs(1)).await;
        }
    };
    let freeze = async {
        eventually("all are inserted", async || {
            (started.get() == 100).then_some(())
        })
        .await;
        frozen.set(Some(Instant::now()));
        cluster.process(leader).signal("STOP");
        sleep(Duration::from_secs(15)).await;
        cluster.process(leader).signal("CONT");
        cluster.ready(leader).await;
        sleep(TTL + Duration::from_secs(2)).await;
        for number in 0..100 {
            let (woken, handle) = (cluster.api(leader), format!("leased-{number}"));
            eventually("the woken host finds it", async || {
                (woken.lookup(&handle, "paris").await.0 == 200).then_some(())
            })
            .await;
        }
        done.set(true);
    };
    join(freeze, join_all((0..100).map(keep_alive))).await;
}

#[tokio::test]
async fn a_leader_whose_old_directory_is_put_back_loses_nothing() {
    let mut cluster = Cluster::start(&topology(&HOSTS, "copies: 3"), &HOSTS).await;
    let leader = leader_of_london(&cluster).await;
    let api = cluster.api(leader);
    let insert = async |handle: &str| {
        eventually("an insert works", async || {
            (api.insert(handle, "london", "here").await.0 == 200).then_some(())
        })
        .await;
    };
    insert("deleted").await;
    let data = cluster.folder().join(".worldtree").join(leader);
    let image = cluster.folder().join("image");
    cluster.process(leader).signal("STOP");
    let copied = Command::new("cp").arg("-R").args([&data, &image]).status();
    assert!(copied.unwrap().success());
    cluster.process(leader).signal("CONT");
    let handles: Vec<String> = (0..50).map(|number| format!("later-{number}")).collect();
    for handle in &handles {
        insert(handle).await;
    }
    eventually("the delete works", async || {
        let status = api.delete("deleted", "london", "here").await.0;
        [200, 204, 404].contains(&status).then_some(())
    })
    .await;

    cluster.kill(leader);
    std::fs::remove_dir_all(&data).unwrap();
    std::fs::rename(&image, &data).unwrap();
    cluster.restart(leader).await;
    for handle in &handles {
        assert_eq!(answer(&api, handle).await, 200, "{handle}");
    }
    assert_eq!(answer(&api, "deleted").await, 404);
    eventually("it says what happened", async || {
        let log = cluster.process(leader).stderr();
        log.contains("gone back in time has caught up")
            .then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_leaf_is_added_while_the_host_of_another_is_down() {
    let hosts = ["alpha", "beta"];
    let before = topology(&hosts, "hosts: [alpha]");
    let mut cluster = Cluster::start(&before, &hosts).await;
    let api = cluster.api("beta");
    works(&api, "before").await;
    // Time for a comparison of layouts, which comes every second.
    sleep(Duration::from_secs(3)).await;
    cluster.kill("alpha");
    cluster.edit(&format!("{before}      rome: {{hosts: [beta]}}\n"));
    eventually("the new leaf serves", async || {
        (api.insert("printer", "rome", "here").await.0 == 200).then_some(())
    })
    .await;
    cluster.ready("beta").await;
}
