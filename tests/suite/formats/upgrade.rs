//! A cluster of an earlier release, upgraded host by host under load.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::PathBuf;

use futures::future::{join, join_all};
use reqwest::Method;
use serde_json::json;

use crate::copies::{HOSTS, answer, settled_shards, topology};
use crate::process::{Api, Cluster, eventually};

const LEAVES: [&str; 2] = ["london", "paris"];

/// Inserts addresses and publishes tuples, deletes every third address, and notes what was acknowledged.
#[derive(Default)]
struct Clients {
    tried: Cell<usize>,
    /// Whether each object has its address.
    objects: RefCell<BTreeMap<String, bool>>,
    tuples: RefCell<Vec<String>>,
    stopping: Cell<bool>,
}

impl Clients {
    async fn work(&self, api: &Api) {
        while !self.stopping.get() {
            let number = self.tried.replace(self.tried.get() + 1);
            let (name, leaf, keep) = (
                format!("object-{number}"),
                LEAVES[number % 2],
                !number.is_multiple_of(3),
            );
            if api.insert(&name, leaf, "here").await.0 == 200
                && (keep || api.delete(&name, leaf, "here").await.0 == 204)
            {
                self.objects.borrow_mut().insert(name.clone(), keep);
            }
            let path = format!("/api/v1/registry/publish?domain={leaf}");
            let tuple = json!([{"link": format!("urn:{name}"), "TS3": "+1h", "content": "x"}]);
            if api.call(Method::POST, &path, Some(tuple)).await.0 == 200 {
                self.tuples.borrow_mut().push(format!("urn:{name}"));
            }
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    }

    async fn progress(&self) {
        let count = || self.objects.borrow().len().min(self.tuples.borrow().len());
        let goal = count() + 30;
        eventually("writes are acknowledged", async || {
            (count() >= goal).then_some(())
        })
        .await;
    }

    async fn check(&self, api: &Api) {
        for (handle, is_kept) in self.objects.clone().into_inner() {
            let expected = if is_kept { 200 } else { 404 };
            assert_eq!(answer(api, &handle).await, expected, "{handle}");
        }
        let links = eventually("a query is answered", async || {
            let query = api.request(Method::POST, "/api/v1/registry/query?scope=world");
            let response = query
                .body("/tupleset/tuple/string(@link)")
                .send()
                .await
                .ok()?;
            response.error_for_status().ok()?.text().await.ok()
        })
        .await;
        for link in &*self.tuples.borrow() {
            assert!(links.lines().any(|line| line == link), "{link}");
        }
    }
}

#[tokio::test]
#[ignore = "needs WORLDTREE_OLD_BINARY"]
async fn a_cluster_that_is_upgraded_host_by_host_under_load_loses_nothing() {
    let old =
        PathBuf::from(std::env::var_os("WORLDTREE_OLD_BINARY").expect("WORLDTREE_OLD_BINARY"));
    let mut cluster = Cluster::new(&topology(&HOSTS, "copies: 3"));
    for host in HOSTS {
        cluster.spawn_program(&old, host, &[]);
    }
    for host in HOSTS {
        cluster.ready(host).await;
    }
    let (apis, clients) = (HOSTS.map(|host| cluster.api(host)), Clients::default());
    let upgrade = async {
        for (upgraded, host) in (1..).zip(HOSTS) {
            clients.progress().await;
            cluster.stop(host).await.success();
            clients.progress().await;
            cluster.restart(host).await;
            clients.progress().await;

            // Old and new hosts hand over to each other, and then elect leaders among themselves.
            let partitions = upgraded + 1;
            cluster.edit(&topology(
                &HOSTS,
                &format!("copies: 3, partitions: {partitions}"),
            ));
            for api in &apis {
                let is_split = async || {
                    let shards = settled_shards(api).await?;
                    (shards.len() == LEAVES.len() * partitions).then_some(())
                };
                eventually("the leaves are split", is_split).await;
            }
            cluster.kill(HOSTS[0]);
            clients.progress().await;
            cluster.restart(HOSTS[0]).await;
        }
        clients.progress().await;
        clients.stopping.set(true);
    };
    join(upgrade, join_all(apis.iter().map(|api| clients.work(api)))).await;
    for api in &apis {
        clients.check(api).await;
    }
    let (objects, tuples) = (
        clients.objects.borrow().len(),
        clients.tuples.borrow().len(),
    );
    println!(
        "{objects} objects and {tuples} tuples were acknowledged, of {} each",
        clients.tried.get()
    );
}
