//! Freshness that the client chooses.

use std::time::Duration;

use serde_json::json;
use worldtree::testing::{self, ErrorKind, Tree};

use super::provider::Provider;
use super::{answer, post, publish, query, simulated, spread_world, tupleset};
use crate::process::Cluster;

const LOADS: &str = "/tupleset/tuple[@type = 'load']/string(content)";
/// It cannot run where the tuples are, so they are gathered.
const JOINED: &str =
    "string-join(for $t in /tupleset/tuple[@type = 'load'] order by $t/@link return $t/content)";

fn pushed(link: &str, kind: &str) -> String {
    format!(
        "<tuple link='{link}' type='{kind}'><content><load cpu='0'>old</load></content></tuple>"
    )
}

#[tokio::test]
async fn old_content_is_pulled_first_and_what_cannot_be_is_named() {
    let provider = Provider::start();
    let cluster = Cluster::start(&spread_world(&provider.allowed()), &["a", "b", "c"]).await;
    let api = cluster.api("a");
    let links = ["/1", "/2", "/other"].map(|path| provider.serve(path, "<load cpu='1'>new</load>"));
    publish(&api, "rome", pushed(&links[0], "load")).await;
    publish(
        &api,
        "geneva",
        tupleset([pushed(&links[1], "load"), pushed(&links[2], "other")]),
    )
    .await;
    let ask = async |fresh: &str, text: &str| {
        let request = post(&api, &format!("query?fresh={fresh}"), text.to_owned());
        answer(request.header("accept", "application/json")).await
    };

    assert_eq!(ask("1h", LOADS).await, (200, json!(["old", "old"])));
    assert!(provider.statuses("/1").is_empty());
    // The old content would not be selected, and the new is.
    let busy = "/tupleset/tuple[@type = 'load'][content/load/@cpu = '1']/string(content)";
    assert_eq!(ask("0s", busy).await, (200, json!(["new", "new"])));
    assert_eq!(query(&api, LOADS).await, ["new", "new"]);
    provider.serve("/1", "<load>newer</load>");
    assert_eq!(ask("0s", JOINED).await, (200, json!(["newernew"])));
    assert_eq!(provider.statuses("/2"), [200, 304]);
    assert!(provider.statuses("/other").is_empty());

    provider.serve("/1", "");
    publish(&api, "chicago", pushed("urn:pushed", "load")).await;
    let never = provider.url("/never");
    publish(
        &api,
        "chicago",
        format!("<tuple link='{never}' type='load'/>"),
    )
    .await;
    publish(&api, "chicago", "<tuple link='urn:bare' type='load'/>").await;
    for text in [LOADS, JOINED] {
        let (status, problem) = ask("0s", text).await;
        assert_eq!((status, &problem["code"]), (424, &json!("not_fresh")));
        assert_eq!(problem["tuples"], json!([links[0], never, "urn:pushed"]));
    }
    let failed = api.run(&["query", "--fresh", "0s", LOADS]);
    assert!(
        failed
            .stderr
            .contains("urn:pushed (only its provider can push newer)"),
        "{failed:?}"
    );
    assert!(failed.stderr.contains("500"), "{failed:?}");
    assert_eq!(ask("soon", LOADS).await.0, 400);
}

#[test]
fn the_age_counts_from_the_last_content_also_in_a_watch() {
    testing::run(async {
        let tree = Tree::spawn_hosts(&simulated(&spread_world("")), 1)
            .await
            .unwrap();
        let (client, minute) = (tree.client(), Duration::from_secs(60));
        let tuples = tupleset((0..150).map(|n| pushed(&format!("urn:{n:03}"), "load")));
        client.publish(&tuples, "geneva").await.unwrap();
        let count = || client.query("count(/tupleset/tuple)").fresh(minute);
        let mut watch = count().watch().await.unwrap();
        assert_eq!(
            watch.next_within(minute).await.unwrap().unwrap().items,
            ["150"]
        );

        tree.advance(minute - Duration::from_secs(2)).await;
        let renewals = tupleset((0..150).map(|n| format!("<tuple link='urn:{n:03}'/>")));
        client.publish(renewals, "geneva").await.unwrap();
        assert_eq!(count().await.unwrap().items, ["150"]);
        let error = watch.next_within(minute).await.unwrap().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotFresh);
        assert!(
            error.to_string().contains("urn:004") && error.to_string().ends_with("and 145 more"),
            "{error}"
        );

        client.publish(&tuples, "geneva").await.unwrap();
        assert_eq!(count().await.unwrap().items, ["150"]);
    });
}
