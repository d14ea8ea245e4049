//! Quotas, eviction, unloading and bad disks.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use tokio::time::Instant;
use worldtree_topology::DomainId;

use super::rig::{BOTH, Rig, SITE, on_virtual_clock, pass};
use crate::simulated::SimulatedDisk;
use crate::{Body, Io, Outcome};

fn on_disk(rig: &Rig) -> u64 {
    rig.pool_files("s")
        .iter()
        .filter_map(|file| file.metadata().ok())
        .map(|file| file.len())
        .sum()
}

#[test]
fn the_least_recently_used_copy_goes_and_another_site_keeps_its_own() {
    on_virtual_clock(async {
        let rig = Rig::start(
            "policy: invalidate, secondaries: {paris: {disk: 12KiB}, brussels: {disk: 1MB}}",
        )
        .await;
        let other = rig.at("s").servers().named("other.test")[0].clone();
        rig.at("p")
            .put("other.test", "/a", Body::Full("other".into()))
            .await
            .unwrap();
        rig.get_from(&other, "/a").await;
        for path in ["/a", "/b", "/c", "/d"] {
            rig.put(path, path).await;
        }
        for path in ["/a", "/b", "/c", "/a", "/d"] {
            assert_eq!(rig.get("s", path).await.seen().0, path);
        }
        pass(2.0).await;
        assert_eq!(
            rig.at("p").describe(SITE, "/b").await.unwrap().replicas,
            [DomainId::of_leaf("sydney")]
        );
        assert_eq!(
            [
                rig.get("s", "/a").await.seen().1,
                rig.get("s", "/b").await.seen().1
            ],
            ["hit", "forwarded"]
        );
        assert_eq!(rig.get_from(&other, "/a").await.seen(), ("other", "hit"));
    });
}

#[test]
fn an_unloaded_replica_keeps_its_state_and_still_hears_of_changes() {
    on_virtual_clock(async {
        let site = "policy: invalidate, rules: [{path: /timed, policy: {ttl: 30s}}], secondaries: {paris: {disk: 1MB, loaded: 2}, brussels: {disk: 1MB}}";
        let rig = Rig::start(site).await;
        let paths = ["/timed", "/a", "/b", "/c"];
        for path in paths {
            rig.put(path, "old").await;
        }
        rig.get("s", "/timed").await;
        pass(31.0).await;
        for path in paths {
            rig.get("s", path).await;
            assert!(rig.at("s").mesh().census()["replica"].live <= 2);
        }
        rig.put("/a", "new").await;
        assert_eq!(rig.get("s", "/timed").await.seen(), ("old", "hit"));
        assert_eq!(rig.get("s", "/a").await.seen(), ("new", "forwarded"));
    });
}

#[test]
fn misses_wait_for_a_disk_that_is_64_copies_behind_and_hits_do_not() {
    let miss_waits = async |behind: usize| {
        let disk = Arc::new(SimulatedDisk::new(Default::default(), Duration::ZERO));
        let io = Io {
            disk: disk.clone(),
            ..Io::simulated(Default::default(), Duration::ZERO, async |_| None)
        };
        let rig = Rig::with_io(
            "policy: invalidate, secondaries: {paris: {disk: 1MB}}",
            io,
            None,
        )
        .await;
        for path in ["/hit", "/last", "/miss"] {
            rig.put(path, "body").await;
        }
        rig.get("s", "/hit").await;
        let (server, delay) = (rig.server("s"), Duration::from_secs(1));
        *disk.delay.lock() = 20 * delay;
        let mut earlier = join_all((1..behind).map(|_| server.cache.pool.write_behind(|| Ok(()))));
        assert!(futures::poll!(&mut earlier).is_pending());
        *disk.delay.lock() = delay;
        rig.get("s", "/last").await;
        // Its copy is still being written, and nothing else is slow from here on.
        *disk.delay.lock() = Duration::ZERO;
        let began = Instant::now();
        assert_eq!(rig.get("s", "/hit").await.seen(), ("body", "hit"));
        assert!(began.elapsed() < delay);
        assert_eq!(rig.get("s", "/miss").await.seen(), ("body", "forwarded"));
        began.elapsed() > delay
    };
    for (behind, waits) in [(63, false), (64, true)] {
        on_virtual_clock(async { assert_eq!(miss_waits(behind).await, waits) });
    }
}

#[test]
fn parallel_misses_get_whole_bodies_and_the_quota_holds_throughout() {
    on_virtual_clock(async {
        let rig = Rig::start(
            "policy: invalidate, secondaries: {paris: {disk: 10MB}, brussels: {disk: 1MB}}",
        )
        .await;
        let content = |number: usize| {
            vec![
                number as u8;
                if number < 50 {
                    1_000_000
                } else {
                    3_000_000 * (number - 49)
                }
            ]
        };
        for number in 0..54 {
            std::fs::write(rig.path(&format!("site/{number}")), content(number)).unwrap();
        }
        let fetch = async |number: usize| {
            assert!(
                rig.get("s", &format!("/{number}")).await.body == content(number),
                "{number}"
            );
        };
        let watch = async {
            loop {
                assert!(on_disk(&rig) <= 10_000_000);
                pass(0.001).await;
            }
        };
        tokio::select! {
            _ = join_all((0..54).chain([53]).map(fetch)) => {}
            () = watch => {}
        }
        assert!((1..=10_000_000).contains(&on_disk(&rig)));
    });
}

#[test]
fn a_disk_that_fails_writes_costs_no_client_its_body() {
    on_virtual_clock(async {
        let rig = Rig::start(
            "policy: invalidate, secondaries: {paris: {disk: 10MB}, brussels: {disk: 1MB}}",
        )
        .await;
        std::fs::remove_dir(rig.server("s").cache.pool.beside("pool")).unwrap();
        for (path, size) in [("/small", 1000), ("/large", 4_000_000)] {
            rig.put(path, vec![7; size]).await;
            for got in join_all([rig.get("s", path), rig.get("s", path)]).await {
                assert!(got.body == vec![7; size]);
            }
        }
        assert_eq!(rig.server("s").stats().disk_bytes, 0);
    });
}

#[test]
fn a_damaged_copy_is_fetched_again() {
    on_virtual_clock(async {
        let mut rig = Rig::start(
            "policy: invalidate, secondaries: {paris: {disk: 10MB}, brussels: {disk: 1MB}}",
        )
        .await;
        rig.put("/a", "right").await;
        let damages: [fn(&mut Vec<u8>); 3] = [
            |file| file[0] ^= 1,
            |file| file[20] ^= 1,
            |file| file.truncate(9),
        ];
        for damage in damages {
            rig.get("s", "/a").await;
            pass(2.0).await;
            let [path] = &rig.pool_files("s")[..] else {
                panic!("one copy is one file")
            };
            let mut file = std::fs::read(path).unwrap();
            damage(&mut file);
            std::fs::write(path, file).unwrap();
            rig.boot("s");
            rig.until_in_touch().await;
            let got = rig.get("s", "/a").await;
            assert!(got.body == "right" && got.outcome != Outcome::Hit);
        }
    });
}

#[test]
fn a_hit_reads_up_to_256_kib_from_its_file_without_waiting_and_never_a_damaged_byte() {
    for (length, is_quick) in [(256 << 10, true), ((256 << 10) + 1, false)] {
        on_virtual_clock(async {
            let rig = Rig::start("policy: invalidate, secondaries: {paris: {disk: 10MB}}").await;
            let body = vec![7; length];
            rig.put("/a.bin", body.clone()).await;
            rig.get("s", "/a.bin").await;
            pass(2.0).await;
            let server = rig.server("s");
            let published = server.cache.published("/a.bin").unwrap();
            let (head, ()) = http::Request::get("/a.bin").body(()).unwrap().into_parts();
            let hit = || {
                published.shed_bodies();
                server.hit(&head, Default::default())
            };
            let first = hit();
            assert_eq!(first.is_some(), is_quick);
            assert_eq!(published.has_body_in_memory(), is_quick);
            if let Some(response) = first {
                assert!(response.into_body().collect(u64::MAX).await.unwrap() == body);
            }

            let path = &rig.pool_files("s")[0];
            let mut file = std::fs::read(path).unwrap();
            file[length - 1] ^= 1;
            std::fs::write(path, file).unwrap();
            assert!(hit().is_none());
            let got = rig.get("s", "/a.bin").await;
            assert!(got.body == body && got.outcome != Outcome::Hit);
        });
    }
}

#[test]
fn a_partner_may_lower_its_quota_and_not_raise_it() {
    on_virtual_clock(async {
        let site = |disk| {
            format!(
                "policy: invalidate, secondaries: {{paris: {{disk: {disk}}}, brussels: {{disk: {disk}}}}}"
            )
        };
        let rig = Rig::start(&site("16KiB")).await;
        for (own, stored) in [("1MB", [4, 4]), ("8KiB", [4, 2])] {
            for host in ["s", "t"] {
                rig.at(host).read_own_file(super::rig::topology(&site(own)));
            }
            pass(1.0).await;
            for number in 0..6 {
                let path = format!("/{number}");
                rig.put(&path, "text").await;
                join_all([rig.get("s", &path), rig.get("t", &path)]).await;
            }
            assert_eq!(
                [
                    rig.server("s").stats().stored,
                    rig.server("t").stats().stored
                ],
                stored
            );
        }
    });
}

#[test]
fn a_client_that_comes_while_a_body_is_passing_through_gets_it_whole() {
    on_virtual_clock(async {
        let rig = Rig::start(
            "policy: validate, secondaries: {paris: {disk: 1MB}, brussels: {disk: 1MB}}",
        )
        .await;
        rig.put("/large", vec![7; 8_000_000]).await;
        let mut first = rig
            .serve("s", "/large", &[])
            .await
            .into_body()
            .into_chunks();
        for _ in 0..12 {
            first.next().await.unwrap().unwrap();
        }
        assert_eq!(rig.get("s", "/large").await.body.len(), 8_000_000);
    });
}

#[test]
fn the_primary_hears_of_an_eviction_only_once_no_crash_can_undo_it() {
    on_virtual_clock(async {
        let rig = Rig::start(&format!("policy: invalidate, {BOTH}")).await;
        rig.put("/a", "one").await;
        rig.get("s", "/a").await;
        let server = rig.server("s");
        server
            .cache
            .pool
            .evict(&server.cache.published("/a").unwrap());
        server.cache.pool.sweep();
        assert!(server.cache.pool.needs_sweeping());
        assert_eq!(server.cache.pool.take_evictions(), []);
        server.cache.pool.sweep_durably().unwrap();
        assert_eq!(server.cache.pool.take_evictions().len(), 1);
    });
}

#[test]
fn a_scan_evicts_no_copy_that_is_in_use_whether_it_is_loaded_or_not() {
    for loaded in [2, 1000] {
        on_virtual_clock(async {
            let site = format!(
                "policy: invalidate, secondaries: {{paris: {{disk: 80KiB, loaded: {loaded}}}}}"
            );
            let rig = Rig::start(&site).await;
            for number in 0..70 {
                std::fs::write(rig.path(&format!("site/{number}")), "body").unwrap();
            }
            for number in (0..10).flat_map(|number| [number; 2]).chain(10..70) {
                rig.get("s", &format!("/{number}")).await;
            }
            for number in 0..10 {
                assert_eq!(
                    rig.get("s", &format!("/{number}")).await.seen(),
                    ("body", "hit")
                );
            }
        });
    }
}
