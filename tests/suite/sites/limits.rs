//! The limits of a site, each at its value and one past it.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::origin::{Exchange, Origin};
use super::*;
use crate::process::{PATIENCE, Process};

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

#[tokio::test]
async fn of_connections() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let workers = std::thread::available_parallelism().unwrap().get();
    let limit = 256_usize.next_multiple_of(workers);
    let cluster = Cluster::new(
        "version: 1\nhosts: {a: {api: $a.api, web: $a.web}}\ntree: {rome}\nsites: {a.test: {primary: rome, root: site}}",
    );
    let script = format!(
        "ulimit -n {} && exec \"$0\" run topology.yaml",
        2 * limit + 512
    );
    let mut run = std::process::Command::new("sh");
    run.args(["-c", &script, env!("CARGO_BIN_EXE_worldtree")]);
    let _host = Process::spawn(run.current_dir(cluster.folder()));
    let is_answered = async |stream: &mut TcpStream, within| {
        timeout(within, stream.read_u8())
            .await
            .is_ok_and(|byte| byte.is_ok())
    };
    let mut open = Vec::new();
    for number in 0..=limit {
        let connect = async || TcpStream::connect(cluster.address("a.web")).await.ok();
        let mut stream = eventually("the host listens", connect).await;
        stream
            .write_all(b"OPTIONS / HTTP/1.1\r\nhost: a.test\r\n\r\n")
            .await
            .unwrap();
        assert!(number == limit || is_answered(&mut stream, PATIENCE).await);
        open.push(stream);
    }
    let mut one_more = open.pop().unwrap();
    assert!(!is_answered(&mut one_more, Duration::from_millis(300)).await);
    open.clear();
    assert!(is_answered(&mut one_more, PATIENCE).await);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn three_hundred_folder_sites_share_one_watcher_and_a_few_threads() {
    let entry = |number| format!("  s{number}.test: {{primary: london, root: site/{number}}}\n");
    let entries: String = (0..300).map(entry).collect();
    let site = Site::new(&(super::topology("root: site") + &entries));
    for number in 0..300 {
        site.write(&format!("{number}/a"), "old");
    }
    let mut site = site.run().await;
    let web = site.cluster.address("a.web");
    for body in ["old", "new"] {
        for number in [0, 150, 299] {
            site.write(&format!("{number}/a"), body);
            crate::process::eventually("the file is served from memory", async || {
                let request = site.http.get(format!("http://{web}/a"));
                let got = super::Got::of(request.header("host", format!("s{number}.test"))).await;
                (got.is_hit() && got.body == body).then_some(())
            })
            .await;
        }
    }
    let threads = format!("/proc/{}/task", site.cluster.process("a").pid());
    let names = std::fs::read_dir(threads).unwrap().flatten();
    let names = names.filter_map(|thread| std::fs::read_to_string(thread.path().join("comm")).ok());
    let watching =
        names.filter(|name| name.starts_with("file-update") || name.starts_with("notify"));
    assert_eq!(watching.count(), 5);
}
