//! Large files and ranges, through a secondary and its primary.

use std::ops::Range;

use futures::StreamExt;
use futures::future::join_all;

use super::origin::{MIB, Origin, bytes_of};
use super::rig::{Got, Rig, SITE, on_virtual_clock, pass};
use crate::{Forward, Outcome, Purge};

const ROOMY: &str = "secondaries: {paris: {disk: 1GiB}}";
const FRESH: &str = "max-age=600";

impl Rig {
    /// Asks the secondary for a range, and checks the bytes against `version`.
    async fn range(&self, version: u8, range: Range<u64>) -> Got {
        let asked = format!("bytes={}-{}", range.start, range.end - 1);
        let got = self.get_with("s", "/file", &[("range", &asked)]).await;
        assert_eq!(got.status, 206, "{asked}");
        assert!(got.body == bytes_of(version, range), "{asked}");
        pass(0.1).await;
        got
    }
}

#[test]
fn a_range_fetches_and_keeps_about_what_was_asked_for() {
    on_virtual_clock(async {
        let origin = Origin::new(500 * MIB, FRESH);
        let mut rig = Rig::with_origin(ROOMY, &origin).await;
        let seek = 300 * MIB + 7..302 * MIB + 9;
        for (range, slices) in [(0..2, 1), (seek.clone(), 3), (500 * MIB - 5..500 * MIB, 1)] {
            assert_ne!(rig.range(1, range.clone()).await.outcome, Outcome::Hit);
            assert_eq!(origin.sent(), slices * MIB);
            assert_eq!(rig.range(1, range).await.outcome, Outcome::Hit);
        }
        let stats = rig.server("s").stats();
        assert_eq!((stats.stored, stats.disk_bytes / MIB), (1, 5));

        rig.boot("s");
        rig.until_in_touch().await;
        assert_eq!(rig.range(1, seek).await.outcome, Outcome::Hit);
        origin.asked("range");
        let across = rig.range(1, 299 * MIB..304 * MIB).await;
        assert_eq!(across.outcome, Outcome::passed(Forward::Partial, None));
        assert_eq!((origin.asked("range").len(), origin.sent()), (2, 2 * MIB));
    });
}

#[test]
fn a_first_range_that_starts_within_a_slice_is_a_hit_the_next_time() {
    on_virtual_clock(async {
        let origin = Origin::new(50 * MIB, FRESH);
        let rig = Rig::with_origin(ROOMY, &origin).await;
        let range = 10 * MIB + 1000..12 * MIB + 5;
        rig.range(1, range.clone()).await;
        assert!(origin.sent() <= 4 * MIB);
        assert_eq!(rig.range(1, range).await.outcome, Outcome::Hit);
    });
}

#[test]
fn a_seek_in_a_private_file_goes_to_the_origin_as_it_was_sent() {
    on_virtual_clock(async {
        let origin = Origin::new(500 * MIB, "private");
        let rig = Rig::with_origin(ROOMY, &origin).await;
        for range in [400 * MIB..400 * MIB + 10, 7..9] {
            rig.range(1, range.clone()).await;
            let sent = format!("bytes={}-{}", range.start, range.end - 1);
            assert_eq!(origin.asked("range"), [sent]);
            assert_eq!(origin.sent(), range.end - range.start);
        }
        assert_eq!(rig.server("s").stats().stored, 0);
    });
}

#[test]
fn a_range_of_a_small_file_or_of_one_without_a_validator_brings_all_of_it() {
    for (length, has_etag) in [(5000, true), (3 * MIB, false)] {
        on_virtual_clock(async {
            let origin = Origin::new(length, FRESH);
            origin.state.lock().has_etag = has_etag;
            let rig = Rig::with_origin(ROOMY, &origin).await;
            rig.range(1, 10..20).await;
            rig.range(1, 30..40).await;
            assert_eq!(origin.asked("range"), ["bytes=10-19", "-"]);
            assert_eq!(rig.range(1, length - 9..length).await.outcome, Outcome::Hit);
        });
    }
}

#[test]
fn slices_of_two_versions_never_mix() {
    on_virtual_clock(async {
        let origin = Origin::new(20 * MIB, FRESH);
        let rig = Rig::with_origin(ROOMY, &origin).await;
        rig.range(1, 0..2 * MIB).await;
        // The copy is still fresh. A range that it lacks finds the change before the client is promised anything.
        origin.state.lock().version = 2;
        rig.range(2, 5 * MIB..6 * MIB).await;
        rig.range(2, 0..2 * MIB).await;

        // A download that has begun can only be broken off.
        origin.state.lock().version = 3;
        let mut chunks = rig.serve("s", "/file", &[]).await.into_body().into_chunks();
        let mut read = Vec::new();
        while let Ok(chunk) = chunks.next().await.unwrap() {
            read.extend_from_slice(&chunk);
        }
        assert!(read == bytes_of(2, 0..2 * MIB));
        assert!(rig.get("s", "/file").await.body == bytes_of(3, 0..20 * MIB));
    });
}

#[test]
fn a_purge_drops_the_slices_even_if_the_origin_keeps_its_tag() {
    on_virtual_clock(async {
        let origin = Origin::new(20 * MIB, FRESH);
        let rig = Rig::with_origin(ROOMY, &origin).await;
        rig.range(1, 0..3 * MIB).await;
        let purged = rig.at("p").purge(SITE, Purge::Prefix("/".into())).await;
        assert_eq!(purged.unwrap().unreachable, []);
        pass(2.0).await;
        assert_eq!(
            (rig.pool_files("s").len(), rig.pool_files("p").len()),
            (0, 0)
        );
        origin.sent();
        rig.range(1, 0..3 * MIB).await;
        assert_eq!(origin.sent(), 3 * MIB);
    });
}

#[test]
fn a_validation_keeps_the_slices() {
    on_virtual_clock(async {
        let origin = Origin::new(20 * MIB, "max-age=10");
        let rig = Rig::with_origin(ROOMY, &origin).await;
        rig.range(1, 0..3 * MIB).await;
        origin.sent();
        pass(20.0).await;
        assert_eq!(
            Outcome::KINDS[rig.range(1, MIB..2 * MIB).await.outcome.kind()],
            "validated"
        );
        assert_eq!(origin.sent(), 0);
    });
}

#[test]
fn a_file_larger_than_the_quota_gets_hits_and_leaves_room_for_others() {
    on_virtual_clock(async {
        let origin = Origin::new(1000, FRESH);
        let rig =
            Rig::with_origin("disk: 100KB, secondaries: {paris: {disk: 11MiB}}", &origin).await;
        rig.get("s", "/small").await;
        origin.state.lock().length = 24 * MIB;
        origin.sent();
        for sent in [24, 19, 19] {
            assert!(rig.get("s", "/file").await.body == bytes_of(1, 0..24 * MIB));
            pass(0.1).await;
            assert_eq!(origin.sent(), sent * MIB);
        }
        assert_eq!(rig.get("s", "/small").await.outcome, Outcome::Hit);
        // Ranges anywhere in it compete for the room.
        for start in (5..24).map(|slice| slice * MIB) {
            rig.range(1, start..start + 9).await;
            assert_eq!(rig.range(1, start..start + 9).await.outcome, Outcome::Hit);
            assert!(rig.server("s").stats().disk_bytes <= 11 * MIB);
        }
    });
}

#[test]
fn downloads_share_one_request_to_the_origin_which_ends_with_the_last_of_them() {
    on_virtual_clock(async {
        let origin = Origin::new(20 * MIB, FRESH);
        let rig = Rig::with_origin(ROOMY, &origin).await;
        for got in join_all((0..4).map(|_| rig.get("s", "/file"))).await {
            assert!(got.body == bytes_of(1, 0..20 * MIB));
        }
        assert_eq!((origin.asked("range").len(), origin.sent()), (1, 20 * MIB));

        origin.state.lock().length = 900 * MIB;
        let played = rig.serve("s", "/video", &[("range", "bytes=0-")]).await;
        assert!(
            played
                .into_body()
                .into_chunks()
                .next()
                .await
                .unwrap()
                .is_ok()
        );
        pass(60.0).await;
        assert!(origin.sent() < 40 * MIB);
    });
}

#[test]
fn a_damaged_or_missing_slice_is_fetched_again_within_the_download() {
    on_virtual_clock(async {
        let origin = Origin::new(20 * MIB, FRESH);
        let rig = Rig::with_origin(ROOMY, &origin).await;
        rig.range(1, 0..4 * MIB).await;
        let slice = |number: u8| {
            let is_it =
                |path: &std::path::PathBuf| path.to_string_lossy().ends_with(&format!("-{number}"));
            rig.pool_files("s").into_iter().find(is_it).unwrap()
        };
        let mut flipped = std::fs::read(slice(1)).unwrap();
        flipped[500_000] ^= 1;
        std::fs::write(slice(1), &flipped).unwrap();
        std::fs::write(slice(2), &flipped[..1000]).unwrap();
        std::fs::remove_file(slice(3)).unwrap();
        rig.range(1, 0..4 * MIB).await;
        assert!(rig.server("s").stats().problems[0].contains("damaged"));
        rig.range(1, 0..4 * MIB).await;
        assert_eq!(rig.range(1, 0..4 * MIB).await.outcome, Outcome::Hit);
    });
}

#[test]
fn a_range_of_a_text_file_is_of_the_file_whatever_codings_the_client_takes() {
    on_virtual_clock(async {
        let rig = Rig::start(ROOMY).await;
        rig.put("/a.txt", "0123456789".repeat(1000)).await;
        let gzip = ("accept-encoding", "gzip");
        for host in ["p", "s", "s"] {
            assert!(rig.get_with(host, "/a.txt", &[gzip]).await.body.len() < 1000);
            let got = rig
                .get_with(host, "/a.txt", &[gzip, ("range", "bytes=9002-9004")])
                .await;
            assert_eq!((got.status, &got.body[..]), (206, &b"234"[..]));
            assert!(!got.fields.contains_key("content-encoding"));
        }
    });
}
