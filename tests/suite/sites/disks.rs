//! Damaged copies and purges are never served, and copies never take the room that the store needs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use futures::{StreamExt, stream};
use reqwest::Method;

use super::origin::Origin;
use super::{Got, LEAVES, SITE, Site};
use crate::process::{Process, eventually};

const FRESH: &str = "200 OK\ncache-control: max-age=600";

/// The files under `folder` whose paths contain `part`.
fn files(folder: &Path, part: &str) -> Vec<PathBuf> {
    let paths = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut found = Vec::new();
    for path in paths {
        if path.is_dir() {
            found.extend(files(&path, part));
        } else if path.to_string_lossy().contains(part) {
            found.push(path);
        }
    }
    found
}

/// Flips a bit in place, at the offset that `find` gives.
fn flip(path: &Path, find: impl Fn(&[u8]) -> usize) {
    let bytes = fs::read(path).unwrap();
    let (file, at) = (
        fs::File::options().write(true).open(path).unwrap(),
        find(&bytes),
    );
    std::os::unix::fs::FileExt::write_all_at(&file, &[bytes[at] ^ 1], at as u64).unwrap();
}

impl Site {
    async fn restart_after(mut self, damage: impl FnOnce(&Path)) -> Self {
        for host in ["b", "a"] {
            self.cluster.stop(host).await;
        }
        damage(self.cluster.folder());
        self.run().await
    }

    async fn until_stored(&self, documents: u64) {
        for host in ["a", "b"] {
            eventually("the copies are on disk", async || {
                let (_, status) = self.cluster.api(host).get("/api/v1/status").await;
                (status["sites"][0]["stored"] == documents).then_some(())
            })
            .await;
        }
    }
}

#[tokio::test]
async fn a_flipped_bit_in_a_large_body_is_never_delivered_and_the_body_is_fetched_again() {
    let body = "0123456789".repeat(300_000);
    let sent = body.clone();
    let origin = Origin::start(async move |exchange| exchange.answer(FRESH, &sent).await).await;
    let site = Site::start(&origin.site()).await;
    let damage = |folder: &Path| {
        let copies = files(folder, "/pool/");
        assert_eq!(copies.len(), 2);
        copies.iter().for_each(|copy| flip(copy, |_| 2_900_000));
    };
    site.get("paris", "/a").await;
    site.until_stored(1).await;

    // Found when the copies are loaded, it costs the client nothing.
    let site = site.restart_after(damage).await;
    assert!(site.get("paris", "/a").await.body == body);
    assert_eq!(origin.requests(), 2);
    for host in ["a", "b"] {
        site.until_problem(host, "damaged files", true).await;
    }

    // Found on the way, it ends the download: here at the secondary, and then at the primary as it is copied.
    site.until_stored(1).await;
    eventually("the damaged files are gone", async || {
        (files(site.cluster.folder(), "/pool/").len() == 2).then_some(())
    })
    .await;
    damage(site.cluster.folder());
    for range in ["bytes=2900000-2900001", "bytes=0-"] {
        let request = site
            .request(Method::GET, "paris", "/a")
            .header("range", range);
        let download = async { request.send().await?.bytes().await };
        assert!(download.await.is_err(), "{range}");
    }
    for leaf in LEAVES {
        site.until_hit(leaf, "/a", &body).await;
    }
    assert_eq!(origin.requests(), 3);
}

#[tokio::test]
async fn a_flipped_bit_in_the_purges_revives_no_purged_copy() {
    let origin = Origin::start(async |exchange| {
        let number = exchange.number.to_string();
        exchange.answer(FRESH, number).await;
    })
    .await;
    let site = Site::start(&origin.site()).await;
    site.until_hit("paris", "/withdrawn", "1").await;
    site.until_stored(1).await;
    // Copies that are not in memory stay on disk when they are purged, so only the stored purges hide them.
    let site = site.restart_after(|_| {}).await;
    site.cluster
        .api("a")
        .run(&["purge", SITE, "/withdrawn"])
        .success();
    let damage = |folder: &Path| {
        for list in [
            files(folder, "london/purges"),
            files(folder, "paris/purges"),
        ] {
            flip(&list[0], |bytes| {
                bytes
                    .windows(9)
                    .position(|text| text == b"withdrawn")
                    .unwrap()
            });
        }
    };
    let site = site.restart_after(damage).await;
    for (leaf, host) in LEAVES.into_iter().zip(["a", "b"]) {
        assert_eq!(site.get(leaf, "/withdrawn").await.body, "2");
        site.until_problem(host, "damaged files", true).await;
    }
}

#[tokio::test]
#[ignore = "needs user namespaces, to mount a small disk"]
async fn copies_never_fill_a_small_disk_and_a_full_one_stops_no_site() {
    let origin =
        Origin::start(async |exchange| exchange.answer(FRESH, vec![7; 100_000]).await).await;
    let topology = |sites: &str| {
        let entry = format!(
            "{{primary: london, origin: 'http://{}', secondaries: {{paris: {{}}}}}}",
            origin.address
        );
        let sites = sites.split(' ').map(|name| format!("{name}: {entry}"));
        format!(
            "version: 1
hosts: {{a: {{api: $a.api, web: $a.web}}}}
tree: {{world: {{children: {{london: {{}}, paris: {{}}}}}}}}
sites: {{{}}}",
            Vec::from_iter(sites).join(", ")
        )
    };
    let mut site = Site::new(&topology(SITE));
    let folder = site.cluster.folder().to_owned();
    fs::create_dir(folder.join("disk")).unwrap();
    // The disk lasts as long as this process, which the hosts join.
    let script = "mount -t tmpfs -o size=200m none disk && echo mounted && exec sleep 900";
    let mut holder = Process::spawn(
        Command::new("unshare")
            .args(["-Urm", "sh", "-c", script])
            .current_dir(&folder),
    );
    holder.prints("mounted").await;
    let disk = PathBuf::from(format!("/proc/{}/cwd/disk", holder.pid()));
    let run = || {
        let mut run = crate::process::command(&["run", "topology.yaml", "--data"]);
        Process::spawn(run.arg(disk.join("data")).current_dir(&folder))
    };
    let (api, web) = (
        site.cluster.api("a"),
        site.cluster.address("a.web").to_owned(),
    );
    let until_written = async || {
        eventually("the host takes writes", async || {
            (api.insert("printer", "london", "here").await.0 == 200).then_some(())
        })
        .await
    };
    let http = site.http.clone();
    let get = |name: &str, number: u32| {
        http.get(format!("http://{web}/x?v={number}"))
            .header("host", format!("paris.{name}"))
    };

    let host = run();
    until_written().await;
    let fetch = async |number| assert_eq!(Got::of(get(SITE, number)).await.body.len(), 100_000);
    stream::iter(0..2500).for_each_concurrent(8, fetch).await;
    let sizes = files(&disk, "/pool/")
        .into_iter()
        .filter_map(|copy| Some(copy.metadata().ok()?.len()));
    let cached: u64 = sizes.sum();
    assert!((100 << 20..=150 << 20).contains(&cached), "{cached}");
    assert_eq!(api.insert("printer", "paris", "there").await.0, 200);
    eventually("the latest copy is kept", async || {
        Got::of(get(SITE, 2499)).await.is_hit().then_some(())
    })
    .await;
    drop(host);

    // Another program takes all that is left, and a site is added that has no folder yet.
    files(&disk, "/pool/")
        .iter()
        .for_each(|copy| fs::remove_file(copy).unwrap());
    let mut filler = fs::File::create(disk.join("filler")).unwrap();
    assert!(std::io::copy(&mut std::io::repeat(0), &mut filler).is_err());
    drop(filler);
    site.cluster.edit(&topology(&format!("{SITE} new.test")));
    let _host = run();
    let until = async |name, is_wanted: fn(&reqwest::Response) -> bool| {
        eventually("the site answers", async || {
            get(name, 0).send().await.ok().filter(is_wanted)
        })
        .await
    };
    let served = until(SITE, |response| response.status() == 200).await;
    assert_eq!(served.bytes().await.unwrap().len(), 100_000);
    site.until_problem("a", "the store comes first", true).await;
    fs::remove_file(disk.join("filler")).unwrap();
    for name in [SITE, "new.test"] {
        until(name, |response| {
            response
                .headers()
                .get("cache-status")
                .is_some_and(|it| it == "worldtree; hit")
        })
        .await;
    }
    site.until_problem("a", "the store comes first", false)
        .await;
}

#[tokio::test]
#[ignore = "needs user namespaces, to lower the limit on watched folders"]
async fn with_more_folders_than_can_be_watched_the_files_are_polled() {
    // The site's own folder takes one watch.
    for (folders, is_polled) in [(9, false), (10, true)] {
        let mut site = Site::new(&super::topology(&format!("root: site, {}", super::PARIS)));
        (0..folders).for_each(|number| site.write(&format!("{number}/page"), "old"));
        let script =
            "echo 10 >/proc/sys/user/max_inotify_watches && exec \"$0\" run topology.yaml --host a";
        let primary = Process::spawn(
            Command::new("unshare")
                .args(["-Ur", "sh", "-c", script, env!("CARGO_BIN_EXE_worldtree")])
                .current_dir(site.cluster.folder()),
        );
        site.cluster.restart("b").await;
        site.until_in_touch().await;
        site.until_hit("paris", "/8/page", "old").await;
        site.write("8/page", "newer");
        site.until_hit("paris", "/8/page", "newer").await;
        assert_eq!(primary.stderr().contains("polling its files"), is_polled);
    }
}
