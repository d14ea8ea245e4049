//! Dead primaries, cut links, restarts and lossy networks.

use std::time::Duration;

use futures::{StreamExt, stream};
use worldtree_mesh::memory::Conditions;
use worldtree_topology::DomainId;

use super::rig::{BOTH, Rig, SITE, on_virtual_clock, pass, topology, topology_with_primary};
use crate::{AdminError, Body, Purge};

#[test]
fn a_put_that_breaks_off_blames_its_client_only_if_the_client_broke_it() {
    on_virtual_clock(async {
        let rig = Rig::start(BOTH).await;
        let upload = |last: std::io::Result<bytes::Bytes>| {
            let pieces = stream::iter((0..100).map(|_| Ok("piece".into())).chain([last]));
            Body::chunks(
                None,
                pieces.then(async |piece| {
                    pass(0.1).await;
                    piece
                }),
            )
        };
        let broken = upload(Err(std::io::ErrorKind::UnexpectedEof.into()));
        let outcome = rig.at("s").put(SITE, "/a", broken).await;
        assert_eq!(outcome, Err(AdminError::CutShort));

        let cut = async {
            pass(1.0).await;
            rig.network.isolate(&"p".into());
            pass(8.0).await;
            rig.network.heal();
        };
        let put = rig.at("s").put(SITE, "/a", upload(Ok("end".into())));
        let (outcome, ()) = futures::join!(put, cut);
        assert_eq!(outcome, Err(AdminError::PrimaryUnreachable));
        assert!(!rig.path("site/a").exists());
    });
}

#[test]
fn without_its_primary_a_secondary_serves_stale_for_max_stale_and_then_misses_no_update() {
    on_virtual_clock(async {
        let mut rig = Rig::start(&format!("policy: invalidate, max_stale: 1m, {BOTH}")).await;
        for path in ["/kept", "/changed"] {
            rig.put(path, "old").await;
            rig.get("s", path).await;
        }
        pass(120.0).await;
        rig.crash("p");
        pass(6.0).await;
        assert_eq!(rig.get("s", "/changed").await.seen(), ("old", "stale"));
        assert_eq!(rig.get("s", "/unknown").await.status, 503);
        assert_eq!(rig.announced().await, ["paris"]);
        pass(60.0).await;
        assert_eq!(rig.get("s", "/changed").await.status, 503);

        std::fs::write(rig.path("site/changed"), "newer").unwrap();
        rig.boot("p");
        rig.until_in_touch().await;
        assert_eq!(
            rig.get("s", "/changed").await.seen(),
            ("newer", "forwarded")
        );
        assert_eq!(rig.get("s", "/kept").await.seen(), ("old", "validated"));
        rig.put("/kept", "new").await;
        assert_eq!(rig.get("s", "/kept").await.seen().0, "new");
    });
}

#[test]
fn a_purge_outlasts_a_cut_and_a_restart_of_both_ends() {
    on_virtual_clock(async {
        let mut rig = Rig::start(&format!("policy: {{ttl: 1d}}, {BOTH}")).await;
        for path in ["/news/a", "/other"] {
            rig.put(path, "old").await;
            rig.get("s", path).await;
            rig.get("t", path).await;
            rig.put(path, "new").await;
        }
        rig.network.isolate(&"s".into());
        let reached = rig
            .at("p")
            .purge(SITE, Purge::Prefix("/news/".into()))
            .await
            .unwrap();
        assert_eq!(reached.unreachable, [DomainId::of_leaf("paris")]);
        assert_eq!(
            [
                rig.get("t", "/news/a").await.seen().0,
                rig.get("t", "/other").await.seen().0
            ],
            ["new", "old"]
        );

        rig.network.heal();
        rig.boot("p");
        rig.boot("s");
        rig.until_in_touch().await;
        rig.crash("p");
        rig.boot("s");
        assert_eq!(rig.get("s", "/news/a").await.status, 503);
        assert_eq!(rig.get("s", "/other").await.seen(), ("old", "stale"));
    });
}

#[test]
fn a_restarted_secondary_is_warm_and_hears_what_it_missed() {
    on_virtual_clock(async {
        let mut rig = Rig::start(&format!("policy: invalidate, {BOTH}")).await;
        for path in ["/kept", "/before", "/during"] {
            rig.put(path, "old").await;
            rig.get("s", path).await;
        }
        rig.put("/before", "new").await;
        rig.crash("s");
        rig.put("/during", "new").await;
        rig.boot("s");
        rig.until_in_touch().await;
        assert_eq!(rig.get("s", "/kept").await.seen(), ("old", "hit"));
        assert_eq!(
            [
                rig.get("s", "/before").await.seen().0,
                rig.get("s", "/during").await.seen().0
            ],
            ["new", "new"]
        );
    });
}

#[test]
fn whatever_overtakes_what_no_fresh_copy_is_older_than_a_confirmed_change() {
    on_virtual_clock(async {
        let rig = Rig::start(
            "policy: push, secondaries: {paris: {disk: 9KB, loaded: 2}, brussels: {disk: 1MB}}",
        )
        .await;
        rig.network.set_conditions(Conditions {
            delay: Duration::from_millis(1)..=Duration::from_millis(300),
            loss: 0.0,
            duplication: 0.2,
        });
        let confirmed = [0, 1, 2].map(|_| std::cell::Cell::new(0_u32));
        let write = async {
            for version in 1..=60 {
                let file = version as usize % 3;
                let reached = rig
                    .at("p")
                    .put(
                        SITE,
                        &format!("/{file}"),
                        crate::Body::Full(version.to_string().into()),
                    )
                    .await
                    .unwrap();
                assert_eq!(reached.unreachable, []);
                confirmed[file].set(version);
                pass(0.3).await;
            }
        };
        let checked = std::cell::Cell::new(0);
        let read = async |host| loop {
            let file = rig.at("p").mesh().random() as usize % 3;
            let least = confirmed[file].get();
            let got = rig.get(host, &format!("/{file}")).await;
            if least > 0 {
                assert!(
                    got.seen().0.parse::<u32>().unwrap() >= least,
                    "{host} served {got:?} after {least}"
                );
                checked.set(checked.get() + 1);
            }
            pass(0.03).await;
        };
        tokio::select! {
            () = write => assert!(checked.get() > 200),
            _ = futures::future::join_all(["s", "s", "s", "t"].map(read)) => {}
        }
    });
}

#[test]
fn an_edit_takes_effect_without_moving_a_body_again() {
    on_virtual_clock(async {
        let rig = Rig::start(&format!("policy: {{ttl: 1d}}, {BOTH}")).await;
        rig.put("/a", "one").await;
        rig.get("s", "/a").await;
        rig.get("t", "/a").await;
        let pool_of_t = rig.server("t").cache.pool.beside("pool");
        rig.at("p")
            .mesh()
            .reload(topology(
                "policy: invalidate, secondaries: {paris: {disk: 1MB}}",
            ))
            .unwrap();
        pass(3.0).await;
        assert_eq!(rig.get("s", "/a").await.seen(), ("one", "validated"));
        rig.put("/a", "two").await;
        assert_eq!(rig.get("s", "/a").await.seen().0, "two");
        assert_eq!(
            (
                rig.at("t").stats().len(),
                std::fs::read_dir(pool_of_t).unwrap().count()
            ),
            (0, 0)
        );
    });
}

#[test]
fn a_secondary_that_was_primary_meanwhile_does_not_bring_back_what_it_purged() {
    on_virtual_clock(async {
        let site = format!("policy: {{ttl: 1d}}, {BOTH}");
        let mut rig = Rig::start(&site).await;
        rig.put("/a", "one").await;
        rig.get("s", "/a").await;
        rig.put("/a", "two").await;
        rig.crash("p");
        let edit = async |topology| {
            rig.at("s").mesh().reload(topology).unwrap();
            pass(3.0).await;
        };
        edit(topology_with_primary("paris", "policy: {ttl: 1d}")).await;
        let purged = rig.at("s").purge(SITE, Purge::Prefix("/".into())).await;
        assert!(purged.unwrap().unreachable.is_empty());
        edit(topology(&site)).await;
        assert_eq!(rig.get("s", "/a").await.status, 503);
    });
}

#[test]
fn a_primary_that_was_secondary_meanwhile_does_not_take_up_its_old_purges() {
    on_virtual_clock(async {
        let site = format!("policy: {{ttl: 1d}}, {BOTH}");
        let rig = Rig::start(&site).await;
        rig.put("/a", "one").await;
        rig.get("t", "/a").await;
        rig.put("/a", "two").await;
        // `t` misses both edits, and the purge between them.
        rig.network.isolate(&"t".into());
        let edit = async |topology| {
            rig.at("p").mesh().reload(topology).unwrap();
            pass(3.0).await;
        };
        let others = "secondaries: {sydney: {disk: 1MB}, brussels: {disk: 10MB}}";
        edit(topology_with_primary("paris", others)).await;
        let purged = rig.at("s").purge(SITE, Purge::Prefix("/".into())).await;
        assert_eq!(purged.unwrap().unreachable, [DomainId::of_leaf("brussels")]);
        edit(topology(&site)).await;
        rig.network.heal();
        pass(10.0).await;
        rig.network.isolate(&"t".into());
        pass(10.0).await;
        assert_eq!(rig.get("t", "/a").await.status, 503);
    });
}

#[test]
fn a_primary_that_is_up_and_sends_no_news_is_not_waited_for() {
    on_virtual_clock(async {
        let rig = Rig::start(&format!("policy: validate, {BOTH}")).await;
        rig.put("/a", "one").await;
        rig.get("s", "/a").await;
        rig.network.cut(&"s".into(), &"p".into());
        let got = tokio::time::timeout(Duration::from_secs(8), rig.get("s", "/a")).await;
        assert_eq!(got.unwrap().seen(), ("one", "stale"));
    });
}

#[test]
fn setting_the_clock_back_does_not_prolong_max_stale() {
    on_virtual_clock(async {
        let mut rig = Rig::start(&format!("policy: invalidate, max_stale: 1m, {BOTH}")).await;
        rig.put("/a", "one").await;
        rig.get("s", "/a").await;
        rig.crash("p");
        rig.network.step_wall(&"s".into(), -3_600_000);
        pass(30.0).await;
        assert_eq!(rig.get("s", "/a").await.seen(), ("one", "stale"));
        pass(31.0).await;
        assert_eq!(rig.get("s", "/a").await.status, 503);
        rig.boot("s");
        assert_eq!(rig.get("s", "/a").await.status, 503);
    });
}

#[test]
fn a_purged_copy_does_not_return_with_an_earlier_primary() {
    on_virtual_clock(async {
        let site = "policy: {ttl: 1d}, secondaries: {paris: {loaded: 1}}";
        let mut rig = Rig::start(site).await;
        for path in ["/purged", "/unloads-it"] {
            rig.put(path, "old").await;
            rig.get("s", path).await;
        }
        // A primary on another disk has another list of purges, as one on another host would.
        let [disk, spare] = ["p", "spare"].map(|name| rig.path(name));
        rig.crash("p");
        pass(1.0).await;
        std::fs::rename(&disk, &spare).unwrap();
        rig.boot("p");
        rig.until_in_touch().await;
        let purged = rig.at("p").purge(SITE, Purge::Prefix("/purged".into()));
        assert_eq!(purged.await.unwrap().unreachable, []);

        rig.crash("p");
        pass(6.0).await;
        std::fs::remove_dir_all(&disk).unwrap();
        std::fs::rename(&spare, &disk).unwrap();
        rig.boot("p");
        rig.until_in_touch().await;
        rig.crash("p");
        pass(6.0).await;
        assert_eq!(rig.get("s", "/purged").await.status, 503);
    });
}
