//! An edit of a site breaks no request that is under way, and a folder that is missing costs that site alone.

use futures::{StreamExt, stream};
use reqwest::Method;

use super::origin::{Gate, Origin};
use super::{Got, LEAVES, PARIS, SITE, Site, topology};
use crate::process::eventually;

#[tokio::test]
async fn requests_under_way_finish_whatever_is_edited() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::start(async move |mut exchange| {
        let head = "200 OK\ncache-control: max-age=600\ncontent-length: 4";
        if exchange.head.contains("/streamed") {
            exchange.begin(head).await;
            exchange.write("do").await;
            held.wait().await;
            return exchange.write("ne").await;
        }
        held.wait().await;
        exchange.begin(head).await;
        exchange.write("done").await;
    })
    .await;
    let mut site = Site::start(&origin.site()).await;
    let edits = [
        format!("aliases: [other.test], {}", origin.site()),
        format!("policy: push, {}", origin.site()),
        format!(
            "cache: standard, {}",
            origin.site().replace("100MB", "50MB")
        ),
        format!("origin: 'http://{}'", origin.address),
    ];
    for (round, edit) in edits.iter().enumerate() {
        let asked = origin.requests();
        let mut under_way = Vec::new();
        for leaf in LEAVES {
            // The second request for `/slow` waits for the fetch of the first.
            for (method, kind) in [
                ("GET", "slow"),
                ("GET", "slow"),
                ("GET", "streamed"),
                ("POST", "form"),
            ] {
                let path = format!("/{kind}/{leaf}/{round}");
                // It may need a fetch of its own, which a secondary that the edit removes is refused.
                if round == 3 && under_way.iter().any(|(other, _)| *other == path) {
                    continue;
                }
                let request = site.request(method.parse().unwrap(), leaf, &path);
                under_way.push((path, tokio::spawn(Got::of(request))));
            }
        }
        origin.until_asked(asked + 6).await;
        site.edit(edit).await;
        if round == 1 {
            // Longer than the lease, after which a secondary asks itself whether it has lost its primary.
            tokio::time::sleep(std::time::Duration::from_secs(7)).await;
        }
        for (path, mut request) in under_way {
            // The origin is let go on only as far as it is waited for, so that the next round finds it held.
            let got = eventually("the request ends", async || {
                while gate.opened() < origin.requests() {
                    gate.open();
                }
                futures::FutureExt::now_or_never(&mut request)
            });
            let got = got.await.unwrap();
            assert_eq!((got.status, &got.body[..]), (200, &b"done"[..]), "{path}");
        }
    }
}

#[tokio::test]
async fn a_put_that_is_under_way_finishes_and_is_seen() {
    let mut site = Site::start(&format!("root: site, {PARIS}")).await;
    site.put("/a", "old").await;
    let (finish, finished) = tokio::sync::oneshot::channel();
    let body = stream::iter([Ok("ne")]).chain(stream::once(finished));
    let route = format!("/api/v1/sites/{SITE}/files/a");
    let put = site.cluster.api("b").request(Method::PUT, &route);
    let put = tokio::spawn(Got::of(put.body(reqwest::Body::wrap_stream(body))));
    eventually("the primary has begun the file", async || {
        (site.path("").read_dir().unwrap().count() == 2).then_some(())
    })
    .await;
    site.edit(&format!("root: site, max_stale: 1m, {PARIS}"))
        .await;
    site.until_hit("paris", "/a", "old").await;
    finish.send("w").unwrap();
    assert_eq!(put.await.unwrap().status, 204);
    assert_eq!(site.get("paris", "/a").await.body, "new");
}

#[tokio::test]
async fn a_missing_root_costs_that_site_until_it_is_there() {
    let text = topology(&format!("root: site, {PARIS}"));
    let others = "  gone.test: {primary: london, root: gone}\n  file.test: {primary: london, root: site/a}\n";
    let site = Site::new(&(text + others));
    site.write("a", "here");
    let site = site.run().await;
    assert_eq!(site.get("paris", "/a").await.body, "here");
    for name in ["gone", "site/a"] {
        site.until_problem("a", &format!("{name} is not a folder"), true)
            .await;
    }
    std::os::unix::fs::symlink("site", site.cluster.folder().join("gone")).unwrap();
    site.until_problem("a", "gone is not a folder", false).await;
    let web = site.cluster.address("a.web");
    let request = site
        .http
        .get(format!("http://{web}/a"))
        .header("host", "gone.test");
    assert_eq!(Got::of(request).await.body, "here");
}
