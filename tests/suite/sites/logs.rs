//! `worldtree logs`, the metrics of sites, and `check --url`.

use serde_json::{Value, json};

use super::origin::{Exchange, Origin};
use super::{SITE, Site};
use crate::process::{Cluster, Process, eventually, worldtree};

#[tokio::test]
async fn a_request_is_in_the_log_and_the_metrics_also_when_its_origin_or_a_host_is_down() {
    let origin =
        Origin::start(async |exchange: Exchange| exchange.answer("200 OK", "page").await).await;
    let mut site = Site::start(&origin.site()).await;
    let api = site.cluster.api("b");
    let id = site
        .get("paris", "/first?a")
        .await
        .field("x-request-id")
        .to_owned();
    let line = eventually("it is logged", async || {
        serde_json::from_str::<Value>(&api.run(&["logs", SITE, "--json"]).success()).ok()
    })
    .await;
    assert_eq!(
        json!([
            line["leaf"],
            line["target"],
            line["status"],
            line["bytes"],
            line["request_id"]
        ]),
        json!(["paris", "/first?a", 200, 4, id])
    );
    assert!(line["upstream_seconds"].as_f64().unwrap() <= line["seconds"].as_f64().unwrap());

    let (follower, address) = (
        Process::spawn(&mut api.command(&["logs", SITE, "-f"])),
        origin.address.clone(),
    );
    origin.stop().await;
    let followed = eventually("a new request is shown", async || {
        assert_eq!(site.get("london", "/second").await.status, 502);
        Some(follower.stdout()).filter(|text| text.ends_with('\n'))
    })
    .await;
    assert!(
        followed.contains("/second 502")
            && followed.contains("cannot be connected to")
            && !followed.contains("/first"),
        "{followed}"
    );
    site.until_problem("b", &address, true).await;

    let (metrics, labels) = (
        site.cluster.api("a").metrics().await,
        r#"site="www.test",domain="world/london""#,
    );
    for series in [
        format!(r#"worldtree_web_requests_total{{{labels},status="502"}} "#),
        format!(r#"worldtree_origin_failures_total{{{labels},origin="http://{address}"}} "#),
        format!(
            "worldtree_origin_request_duration_seconds_count{{{labels},origin=\"http://{address}\"}} 1\n"
        ),
        format!(r#"worldtree_web_request_duration_seconds_bucket{{le="+Inf",{labels}}} "#),
    ] {
        assert!(metrics.contains(&series), "{series} is not in {metrics}");
    }

    site.cluster.kill("a");
    let partial = api.run(&["logs", SITE]);
    assert!(partial.stderr.contains("world/london"), "{partial:?}");
    assert!(partial.success().contains("/first?a 200 4B"));
    assert!(
        api.run(&["logs", "other.test"])
            .failure(1)
            .contains("no site")
    );
}

#[test]
fn check_shows_which_rule_gives_each_key() {
    let cluster = Cluster::new(&super::topology(
        "root: site, aliases: old.test, rules: [{host: old.test, moved_to: 'https://www.test'},
          {path: '/api/slow', timeout: 5m}, {path: '/api/*', origin: 'http://127.0.0.1:1', timeout: 1s}]",
    ));
    let check = |url| {
        worldtree(&[
            "check",
            cluster.file().to_str().unwrap(),
            "--url",
            url,
            "--json",
        ])
    };
    let rule = |url, key: &str| {
        let keys = check(url).json()["keys"].take();
        let mut keys = keys.as_array().unwrap().iter();
        keys.find(|it| it["key"] == key)
            .map(|it| it["rule"].clone())
    };
    assert_eq!(
        rule("https://WWW.test:8443/api/%73low?x=http://a", "timeout"),
        Some(json!(2))
    );
    assert_eq!(
        rule("london.www.test/api/slow?x=http://a", "origin"),
        Some(json!(3))
    );
    assert_eq!(rule("www.test", "root"), Some(Value::Null));
    assert_eq!(rule("old.test/api/a", "moved_to"), Some(json!(1)));
    assert_eq!(rule("old.test/api/a", "origin"), None);
    assert!(check("other.test/").failure(1).contains("no site"));
    assert!(check("/api/slow").failure(2).contains("the site's name"));
}
