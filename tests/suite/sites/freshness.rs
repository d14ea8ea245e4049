//! A read after a write sees it: at a secondary, and in a client's own cache.

use std::fs::File;
use std::time::{Duration, UNIX_EPOCH};

use super::{LEAVES, PARIS, SITE, Site};
use crate::process::eventually;

#[tokio::test]
async fn a_large_file_that_changes_as_often_as_it_is_read_is_never_out_of_date() {
    let site = Site::start(&format!("root: site, {PARIS}")).await;
    let route = format!("/api/v1/sites/{SITE}/documents?path=/large.bin");
    for version in 0..12 {
        site.put("/large.bin", vec![version; 1_500_000]).await;
        let got = site.get("paris", "/large.bin").await;
        assert!(got.body == vec![version; 1_500_000], "version {version}");
        // It waits for the secondary's log, so each choice is made on the whole trace.
        let (_, described) = site.cluster.api("a").get(&route).await;
        assert_eq!(described["updates"], version, "{described}");
    }
}

#[tokio::test]
async fn a_put_is_seen_at_once_under_each_name_of_the_file() {
    let site = Site::start(&format!("root: site, {PARIS}")).await;
    site.write("real/index.htm", "0");
    std::os::unix::fs::symlink("real", site.path("link")).unwrap();
    for (version, name) in ["real", "link", "real"].into_iter().enumerate() {
        site.put(&format!("/{name}/index.htm"), version.to_string())
            .await;
        for path in ["/real/", "/real/index.htm", "/link/", "/link/index.htm"] {
            assert_eq!(
                site.get("paris", path).await.body,
                version.to_string(),
                "{path}"
            );
        }
    }
}

#[tokio::test]
async fn browsers_are_told_to_ask_again_while_servers_keep_their_copies() {
    let site = Site::start(&format!("root: site, {PARIS}")).await;
    site.write("folder/index.html", "page");
    for leaf in LEAVES {
        site.until_hit(leaf, "/folder/", "page").await;
        let tag = site.get(leaf, "/folder/").await.field("etag").to_owned();
        for (path, fields, status) in [
            ("/folder/", &[][..], 200),
            ("/folder/", &[("if-none-match", &*tag)], 304),
            ("/folder/", &[("range", "bytes=0-1")], 206),
            ("/folder", &[], 301),
            ("/absent", &[], 404),
        ] {
            let got = site.get_with(leaf, path, fields).await;
            assert_eq!(
                (got.status, got.field("cache-control")),
                (status, "no-cache")
            );
            assert_eq!(got.is_hit(), path == "/folder/");
        }
    }
}

#[tokio::test]
async fn a_swapped_root_is_modified_whatever_the_times_of_its_files() {
    const DAY: u64 = 86_400;
    let site = Site::start(&format!("root: site/current, {PARIS}")).await;
    // Nix; a zip file; a rollback to older files; a build that gives every release one time.
    let times = [
        1,
        1,
        3653 * DAY,
        3653 * DAY,
        19_000 * DAY,
        18_000 * DAY,
        18_000 * DAY,
        18_000 * DAY,
    ];
    let mut dates = vec!["Thu, 01 Jan 1970 00:00:01 GMT".to_owned()];
    for (release, time) in times.into_iter().enumerate() {
        // This one is dated by when it is put in place, which needs a second of its own.
        if release == 6 {
            tokio::time::sleep(Duration::from_millis(1100)).await;
        }
        let (release, link) = (release.to_string(), site.path("next"));
        site.write(&format!("{release}/a"), &release);
        let file = File::open(site.path(&format!("{release}/a"))).unwrap();
        file.set_modified(UNIX_EPOCH + Duration::from_secs(time))
            .unwrap();
        std::os::unix::fs::symlink(&release, &link).unwrap();
        std::fs::rename(link, site.path("current")).unwrap();
        for leaf in LEAVES {
            site.until_hit(leaf, "/a", &release).await;
            for since in [dates.first(), dates.last()].into_iter().flatten() {
                let got = site
                    .get_with(leaf, "/a", &[("if-modified-since", since)])
                    .await;
                assert_eq!(
                    (got.status, &got.body[..]),
                    (200, release.as_bytes()),
                    "{since}"
                );
            }
        }
        let date = site
            .get("paris", "/a")
            .await
            .field("last-modified")
            .to_owned();
        if !date.is_empty() {
            let again = site
                .get_with("paris", "/a", &[("if-modified-since", &date)])
                .await;
            assert_eq!(again.status, 304);
            dates.push(date);
        }
    }
    assert!(dates.len() >= 4, "{dates:?}");
}

#[tokio::test]
async fn files_that_are_replaced_without_a_put_count_as_updates_too() {
    let site = Site::start(&format!("root: site, policy: validate, {PARIS}")).await;
    let route = format!("/api/v1/sites/{SITE}/documents?path=/a");
    site.put("/a", "first").await;
    site.get("paris", "/a").await;
    for count in 1..=5 {
        site.write(".next", count.to_string());
        std::fs::rename(site.path(".next"), site.path("a")).unwrap();
        eventually(&format!("update {count} is in the trace"), async || {
            (site.cluster.api("a").get(&route).await.1["updates"] == count).then_some(())
        })
        .await;
    }
}
