//! Pulls and refresh on client demand, against a real provider.

use super::provider::Provider;
use super::{answer, post, publish, query, spread_world, start, tupleset};
use crate::process::{Api, Cluster, eventually};

const CACHED: &str = "/tupleset/tuple[@type = 'load']/string(content)";

fn tuple(link: &str, more: &str) -> String {
    format!("<tuple link='{link}' type='load' {more}/>")
}

async fn caches(api: &Api, expected: &[&str]) {
    eventually("the content is cached", async || {
        (query(api, CACHED).await == expected).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_publication_is_pulled_conditionally_and_a_failed_pull_is_tried_again() {
    let provider = Provider::start();
    let (_cluster, api) = start(&provider.allowed()).await;
    let link = provider.url("/load");
    publish(&api, "rome", tuple(&link, "")).await;
    eventually("a pull fails", async || {
        provider.statuses("/load").contains(&500).then_some(())
    })
    .await;
    assert_eq!(query(&api, CACHED).await, [""]);
    provider.serve("/load", "<load>1</load>");
    caches(&api, &["1"]).await;

    let pulls = provider.statuses("/load").len();
    publish(&api, "rome", tuple(&link, "TS3='+2h'")).await;
    publish(&api, "rome", tuple(&link, "TS1='+1s'")).await;
    caches(&api, &["1"]).await;
    provider.serve("/load", "<load>2</load>");
    publish(&api, "rome", tuple(&link, "TS1='+5m'")).await;
    caches(&api, &["2"]).await;
    assert_eq!(provider.statuses("/load")[pulls..], [304, 200]);

    provider.serve("/load", "");
    let (status, problem) = answer(post(&api, "query", format!("doc('{link}')"))).await;
    assert_eq!((status, problem["code"].as_str()), (400, Some("FODC0002")));
    assert_eq!(query(&api, CACHED).await, ["2"]);
}

#[tokio::test]
async fn more_links_than_may_be_pulled_at_once_are_all_pulled_once() {
    let provider = Provider::start();
    let (_cluster, api) = start(&provider.allowed()).await;
    publish(
        &api,
        "rome",
        tupleset((0..300).map(|n| tuple(&provider.serve(&format!("/{n}"), "[1]"), ""))),
    )
    .await;
    caches(&api, &["[1]"; 300]).await;
    assert!((0..300).all(|n| provider.statuses(&format!("/{n}")) == [200]));
}

#[tokio::test]
async fn on_query_only_the_touched_tuples_are_pulled() {
    let provider = Provider::start();
    let (_cluster, api) = start(&format!(
        "{}registry: {{mode: pull, pull: on_query}}",
        provider.allowed()
    ))
    .await;
    let (touched, other) = (
        provider.serve("/touched", "<load cpu='1'>1</load>"),
        provider.serve("/other", "<x/>"),
    );
    publish(
        &api,
        "rome",
        format!(
            "<tupleset>{}<tuple link='{other}'><content>pushed</content></tuple></tupleset>",
            tuple(&touched, "")
        ),
    )
    .await;
    api.get("/api/v1/registry/links").await;
    assert!(provider.statuses("/touched").is_empty());
    for _ in 0..2 {
        assert_eq!(
            query(
                &api,
                "/tupleset/tuple[@type = 'load'][content/load/@cpu = '1']/string(content)"
            )
            .await,
            ["1"]
        );
    }
    assert_eq!(
        (provider.statuses("/touched"), provider.statuses("/other")),
        (vec![200], vec![])
    );
}

#[tokio::test]
async fn demands_from_any_host_go_through_the_tuple_and_share_one_fetch() {
    let provider = Provider::start();
    let cluster = Cluster::start(&spread_world(&provider.allowed()), &["a", "b", "c"]).await;
    let (a, c) = (cluster.api("a"), cluster.api("c"));
    let links = ["/1", "/2"].map(|path| provider.serve(path, "<load>new</load>"));
    let pushed = |link| format!("<tuple link='{link}' type='load'><content>old</content></tuple>");
    publish(&a, "rome", tupleset(links.iter().map(pushed))).await;

    // The provider answers nothing until it has been asked for both, so they are fetched together.
    provider.hold(true);
    let batch = format!("documents(('{}', '{}')) ! string()", links[0], links[1]);
    let release = async {
        eventually("both are asked for", async || {
            (provider.statuses("/1").len() + provider.statuses("/2").len() >= 2).then_some(())
        })
        .await;
        // The form that does not block answers meanwhile, and joins the fetch that is under way.
        for api in [&c, &cluster.api("b")] {
            assert_eq!(
                query(api, &format!("wt:refresh('{}'), {CACHED}", links[0])).await,
                ["old", "old"]
            );
        }
        assert_eq!(provider.statuses("/1"), [200]);
        provider.hold(false);
    };
    assert_eq!(tokio::join!(query(&a, &batch), release).0, ["new", "new"]);
    assert_eq!(query(&c, CACHED).await, ["new", "new"]);

    provider.serve("/2", "<load>newer</load>");
    eventually("a wish is granted", async || {
        (query(&c, &format!("wt:refresh('{}'), {CACHED}", links[1])).await == ["new", "newer"])
            .then_some(())
    })
    .await;
}

#[tokio::test]
async fn nothing_outside_the_list_is_contacted_and_the_refusal_names_the_key() {
    let (listed, unlisted) = (Provider::start(), Provider::start());
    let (mut cluster, api) = start(&listed.allowed()).await;
    let direct = unlisted.serve("/x", "<load>x</load>");
    let redirected = listed.serve("/away", &direct);
    publish(&api, "rome", tuple(&direct, "")).await;
    for link in [
        &direct,
        &redirected,
        &direct.replace("127.0.0.1", "localhost"),
    ] {
        let (status, problem) = answer(post(&api, "query", format!("doc('{link}')"))).await;
        assert!(
            status == 400
                && problem["detail"]
                    .as_str()
                    .unwrap()
                    .contains("outbound.allow"),
            "{problem}"
        );
    }
    assert_eq!(
        (listed.statuses("/away"), unlisted.statuses("/x")),
        (vec![302], vec![])
    );
    cluster.edit(&super::world(&unlisted.allowed()));
    caches(&api, &["x"]).await;
}
