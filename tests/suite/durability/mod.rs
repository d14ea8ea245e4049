//! What survives when processes are killed or stopped, and disks are damaged, full or lost.

mod disks;
mod recovery;

use std::cell::RefCell;
use std::collections::BTreeMap;

use serde_json::json;

use crate::process::{Api, eventually};
use crate::server::{self, Watch, addresses, batch};

/// For each handle whose last update was acknowledged: whether it has its address.
type Acknowledged = RefCell<BTreeMap<String, bool>>;

/// Inserts handles, and deletes every third, until the server is gone.
async fn write_until_killed(api: &Api, acknowledged: &Acknowledged, writer: String) {
    for (number, city) in ["london", "nice", "tokyo", "paris"]
        .into_iter()
        .cycle()
        .enumerate()
    {
        let (handle, keep) = (format!("{writer}-{number}"), number % 3 != 0);
        if api.insert(&handle, city, &handle).await.0 != 200 {
            return;
        }
        if !keep && api.delete(&handle, city, &handle).await.0 != 204 {
            return;
        }
        acknowledged.borrow_mut().insert(handle, keep);
    }
}

#[tokio::test]
async fn every_acknowledged_update_survives_kill_9() {
    let (mut cluster, api) = server::start().await;
    let acknowledged = Acknowledged::default();
    for round in 1..=3 {
        let writers = (0..16)
            .map(|writer| write_until_killed(&api, &acknowledged, format!("{round}-{writer}")));
        let killer = async {
            eventually("enough is written", async || {
                (acknowledged.borrow().len() >= round * 200).then_some(())
            })
            .await;
            cluster.kill("solo");
        };
        tokio::join!(futures::future::join_all(writers), killer);
        cluster.restart("solo").await;

        // Nothing was inserted in Amsterdam, so each answer needs the rebuilt tree above the leaves.
        let expected = acknowledged.borrow().clone();
        let lookup =
            |handle| json!({"op": "lookup", "handle": handle, "from": "amsterdam"}).to_string();
        let results = batch(
            &api,
            expected.keys().map(lookup).collect::<Vec<_>>().join("\n"),
        )
        .await;
        assert_eq!(results.len(), expected.len());
        for ((handle, kept), result) in expected.iter().zip(results) {
            if *kept {
                assert_eq!(addresses(&result), [handle]);
            } else {
                assert_eq!(result["status"], 404, "{handle}: {result}");
            }
        }
    }
}

#[tokio::test]
async fn sigterm_and_ctrl_c_stop_cleanly_even_with_a_watch_open() {
    let (mut cluster, api) = server::start().await;
    for signal in ["TERM", "INT"] {
        assert_eq!(api.insert(signal, "london", "a").await.0, 200);
        let mut watch = Watch::open(&api, signal, "").await;
        watch.hears(&["a"]).await;
        cluster.process("solo").signal(signal);
        assert_eq!(watch.next().await, None);
        let run = cluster.process("solo").finished().await;
        assert!(
            !run.stderr.contains("panic") && !run.stderr.contains("ERROR"),
            "{run:?}"
        );
        run.success();
        cluster.restart("solo").await;
        assert_eq!(addresses(&api.lookup(signal, "tokyo").await.1), ["a"]);
    }
}
