//! The registry's HTTP routes, on one real process.

use reqwest::Method;
use serde_json::json;

use super::{answer, post, publish, query, start, tupleset};
use crate::process::{Api, Finished, command, eventually};
use crate::server::Watch;

async fn listing(api: &Api, route: &str) -> String {
    let response = api
        .request(Method::GET, &format!("/api/v1/registry/{route}"))
        .send()
        .await
        .unwrap();
    assert!(response.headers().contains_key("worldtree-ts4"));
    response.error_for_status().unwrap().text().await.unwrap()
}

#[tokio::test]
async fn what_tuples_returns_survives_a_kill_and_can_be_published_again() {
    let (mut cluster, api) = start("").await;
    let set = json!([
        {"link": "a:xml", "type": "t", "ctx": "c", "content": "<r xmlns='urn:r' a='&#9;'>Ö<!--c--><bind:x/></r>", "metadata": {"k": 1}},
        {"link": "a:json", "content": {"a": ["<&>"]}, "TS2": "infinity"},
        {"link": "a:text", "content": " line\r\n", "TS1": "2020-01-01T00:00:00Z"},
        {"link": "a:png", "content": "iVBORw==", "content_type": "image/png", "encoding": "base64"},
        {"link": "a:\"none\""},
    ]);
    assert_eq!(publish(&api, "rome", set.to_string()).await["published"], 5);
    let before = listing(&api, "tuples?scope=rome").await;
    cluster.kill("solo");
    cluster.restart("solo").await;
    assert_eq!(listing(&api, "tuples?scope=rome").await, before);

    let hosts =
        "/tupleset/tuple[@type = 'worldtree:host']/content/host[load/@one >= 0]/string(@name)";
    eventually("the host describes itself", async || {
        (query(&api, hosts).await == ["solo"]).then_some(())
    })
    .await;
    assert_eq!(
        publish(&api, "chicago", listing(&api, "tuples").await).await["published"],
        5
    );
    let bare = "/tupleset/tuple ! <t>{ @* except (@domain, @TC), * }</t>";
    let read = async |scope| {
        post(&api, &format!("query?scope={scope}"), bare)
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap()
    };
    assert_eq!(read("chicago").await, read("rome").await);

    let links = listing(&api, "links?scope=rome").await;
    assert!(
        !links.contains("<content")
            && links.contains("<metadata")
            && links.matches("TC=\"0\"").count() == 5,
        "{links}"
    );
    assert_eq!(api.get("/api/v1/status").await.1["actors"]["tuple"], 11);
}

#[tokio::test]
async fn queries_take_variables_and_name_their_errors() {
    let (_cluster, api) = start("").await;
    let latin = b"<?xml version='1.0' encoding='ISO-8859-1'?><tuple link='a'><content><r>\xD6</r></content></tuple>";
    assert_eq!(publish(&api, "rome", &latin[..]).await["published"], 1);
    let text = "\u{FEFF}/tupleset/tuple[@link = $l]/content ! (r, string-to-codepoints(r), map { 'n': $n + 1 })";
    let request = post(&api, "query?var.l=a&var.n=41", text).header("accept", "application/json");
    assert_eq!(
        answer(request).await,
        (200, json!(["<r>Ö</r>", 214, {"n": 42}]))
    );

    let (status, problem) = answer(post(&api, "query", "1,\n  $missing")).await;
    assert_eq!(
        (
            status,
            &problem["code"],
            &problem["line"],
            &problem["column"]
        ),
        (400, &json!("XPST0008"), &json!(2), &json!(3))
    );
    for (route, body, expected) in [
        (
            "query?timeout=200ms",
            "count(for $a in 1 to 100000000, $b in 1 to 100000000 where $a + $b = 0 return 1)",
            (422, "budget_spent"),
        ),
        ("query?scope=atlantis", "1", (400, "unknown_domain")),
        ("query?scop=rome", "1", (400, "invalid_parameter")),
        ("query?var.1=x", "1", (400, "invalid_field")),
        ("watch", "1 +", (400, "XPST0003")),
        ("publish?domain=europe", "<tupleset/>", (400, "not_a_leaf")),
        (
            "publish?domain=rome",
            "<tupleset><tuple/></tupleset>",
            (400, "invalid_tuples"),
        ),
    ] {
        let (status, problem) = answer(post(&api, route, body)).await;
        assert_eq!(
            (status, problem["code"].as_str().unwrap()),
            expected,
            "{route}"
        );
    }
}

#[tokio::test]
async fn a_watch_sends_the_whole_result_as_events() {
    let (_cluster, api) = start("").await;
    let mut watch = Watch::of(
        post(&api, "watch?scope=rome", "/tupleset/tuple/content/*")
            .send()
            .await
            .unwrap(),
    );
    assert_eq!(watch.next().await, Some(json!([])));
    publish(
        &api,
        "rome",
        "<tuple link='a'><content><r>two\nlines</r></content></tuple>",
    )
    .await;
    assert_eq!(watch.next().await, Some(json!(["<r>two\nlines</r>"])));
}

#[tokio::test]
async fn ts4_rises_with_the_load_and_ignoring_it_is_refused() {
    let (_cluster, api) = start("registry: {refresh_budget: 100}").await;
    let first = publish(&api, "rome", "<tuple link='a' TS2='INF'/>").await;
    assert!(
        first["TS4"].as_f64() <= first["time"].as_f64() && first["TS5"] == "INF",
        "{first}"
    );
    let heavy = tupleset((0..500).map(|n| format!("<tuple link='b:{n}' TS3='+10s'/>")));
    let mut last = 0.0;
    for _ in 0..100 {
        let response = post(&api, "publish?domain=rome", heavy.clone())
            .send()
            .await
            .unwrap();
        if response.status() == 429 {
            assert!(
                response.headers()["retry-after"]
                    .to_str()
                    .unwrap()
                    .parse::<u32>()
                    .unwrap()
                    > 100
            );
            return;
        }
        let answer: serde_json::Value = response.json().await.unwrap();
        let [ts4, ts5] = ["TS4", "TS5"].map(|name| answer[name].as_f64().unwrap());
        assert!(last + 100.0 < ts4 && ts4 < ts5, "{answer}");
        last = ts4;
    }
    panic!("the client was never refused");
}

#[tokio::test]
async fn tokens_bound_the_scope_and_status_does_not_count_hidden_tuples() {
    let more =
        "security: {tokens: ./tokens.yaml}\nregistry: {access: [{types: secret, read: none}]}";
    let mut cluster = crate::process::Cluster::new(&super::world(more));
    let [writer, reader] = ["ada --right write --domain europe", "bob --right read"].map(|grant| {
        let line = format!("token create {grant}");
        Finished::of(command(&line.split(' ').collect::<Vec<_>>()).current_dir(cluster.folder()))
            .success()
            .trim()
            .to_owned()
    });
    cluster.restart("solo").await;
    let api = cluster.api("solo");
    for (token, route, body, expected) in [
        (
            &writer,
            "publish?domain=rome",
            "<tuple link='a' type='secret'/>",
            200,
        ),
        (&writer, "publish?domain=chicago", "<tuple link='a'/>", 403),
        (&reader, "publish?domain=rome", "<tuple link='b'/>", 403),
        (&writer, "query", "1", 403),
        (&writer, "query?scope=europe", "wt:lookup('x', 'rome')", 200),
        (
            &writer,
            "query?scope=europe",
            "wt:lookup('x', 'chicago')",
            400,
        ),
    ] {
        assert_eq!(
            answer(post(&api, route, body).bearer_auth(token)).await.0,
            expected,
            "{route} {body}"
        );
    }
    let (_, status) = answer(
        api.request(Method::GET, "/api/v1/status")
            .bearer_auth(&reader),
    )
    .await;
    assert_eq!(
        (
            status["actors"].get("tuple"),
            &status["counts"]["tuples_published"]
        ),
        (None, &json!(0))
    );
}
