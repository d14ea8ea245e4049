//! A site's log, gathered from its servers.

use futures::StreamExt;
use serde_json::Value;
use worldtree_topology::DomainId;

use super::rig::{Rig, SITE, answer, on_virtual_clock, pass};
use crate::{LogFormat, LogQuery};

async fn start() -> Rig {
    let site = "primary: sydney, origin: 'http://10.0.0.1', secondaries: {paris: {disk: 1MB}, brussels: {disk: 1MB}}";
    Rig::own((site, 1), async |request| {
        pass(2.0).await;
        let id = request.headers()["x-request-id"].as_bytes().to_vec();
        answer("no-store", id).filter(|_| request.uri() != "/down")
    })
    .await
}

fn query(follow: bool) -> LogQuery {
    let format = LogFormat::Json;
    LogQuery { format, follow }
}

fn lines(text: &[u8]) -> Vec<Value> {
    let values = serde_json::Deserializer::from_slice(text).into_iter();
    values.map(Result::unwrap).collect()
}

#[test]
fn a_line_says_why_a_request_was_slow_or_failed() {
    on_virtual_clock(async {
        let rig = start().await;
        let got = rig.get("s", "/slow").await;
        rig.get("p", "/down").await;
        let log = rig.at("u").log(SITE, query(false)).await.unwrap();
        let [slow, down] = &lines(&log.body.collect(u64::MAX).await.unwrap())[..] else {
            panic!("each request is there once");
        };
        assert_eq!(
            [got.field("x-request-id"), got.seen().0],
            [slow["request_id"].as_str().unwrap(); 2]
        );
        assert_eq!(
            [&slow["leaf"], &slow["upstream"]],
            ["paris", "http://10.0.0.1"]
        );
        assert_eq!(slow["upstream_seconds"].as_f64().unwrap().round(), 2.0);
        assert_eq!(
            (&down["status"], down["error"].is_string()),
            (&502.into(), true)
        );
    });
}

#[test]
fn it_can_be_read_while_any_host_is_down() {
    for (victim, leaf, expected) in [
        ("t", "brussels", "/s /t /p /s"),
        ("p", "sydney", "/s /t /s"),
    ] {
        on_virtual_clock(async {
            let mut rig = start().await;
            for host in ["s", "t", "p", "s"] {
                rig.get(host, &format!("/{host}")).await;
            }
            pass(3.0).await;
            rig.crash(victim);
            pass(5.0).await;
            let log = rig.at("u").log(SITE, query(false)).await.unwrap();
            let lines = lines(&log.body.collect(u64::MAX).await.unwrap());
            let targets = Vec::from_iter(lines.iter().map(|line| line["target"].as_str().unwrap()));
            assert_eq!(targets.join(" "), expected);
            assert_eq!(log.unreachable, [DomainId::of_leaf(leaf)]);
        });
    }
}

#[test]
fn following_it_goes_on_over_a_servers_restart() {
    on_virtual_clock(async {
        let mut rig = start().await;
        let mut chunks = rig
            .at("u")
            .log(SITE, query(true))
            .await
            .unwrap()
            .body
            .into_chunks();
        rig.get("s", "/before").await;
        assert_eq!(
            lines(&chunks.next().await.unwrap().unwrap())[0]["target"],
            "/before"
        );
        rig.crash("s");
        rig.boot("s");
        let later = async {
            pass(10.0).await;
            rig.get("s", "/after").await
        };
        let (next, _) = futures::join!(chunks.next(), later);
        assert_eq!(lines(&next.unwrap().unwrap())[0]["target"], "/after");
    });
}
