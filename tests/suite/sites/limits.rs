//! The limits of an origin's site, each at its value and one past it.

use super::origin::{Exchange, Origin};
use super::*;

/// Whether the primary can answer without the origin.
async fn has(site: &Site, path: &str, variant: &str) -> bool {
    let fields = [("x-variant", variant), ("cache-control", "only-if-cached")];
    site.get_with("london", path, &fields).await.status == 200
}

#[tokio::test]
async fn of_targets_variants_and_loops() {
    let origin = Origin::start(async |exchange: Exchange| {
        let head = "200 OK\ncache-control: max-age=3600\nvary: x-variant";
        exchange.answer(head, "body").await;
    })
    .await;
    let site = Site::start(&origin.site()).await;
    for (length, status) in [(8192, 200), (8193, 414)] {
        let path = "/".to_owned() + &"x".repeat(length - 1);
        assert_eq!(site.get("paris", &path).await.status, status);
    }
    for (passed, status) in [(3, 200), (4, 508)] {
        let via = vec!["1.1 worldtree"; passed].join(", ");
        let got = site
            .get_with("london", &format!("/{passed}"), &[("via", &via)])
            .await;
        assert_eq!(got.status, status);
    }
    for variant in 1..=33 {
        let name = variant.to_string();
        site.get_with("london", "/a", &[("x-variant", &name)]).await;
        eventually("it is kept", async || {
            has(&site, "/a", &name).await.then_some(())
        })
        .await;
        if variant == 32 {
            assert!(has(&site, "/a", "1").await);
        }
    }
    eventually("the oldest is gone", async || {
        (!has(&site, "/a", "1").await).then_some(())
    })
    .await;
    assert!(has(&site, "/a", "2").await);
}
