//! Large files and large sites.

use std::fs::{self, File};

use reqwest::Method;

use super::{Site, topology};

/// A process's peak or present memory, in MiB.
#[cfg(target_os = "linux")]
fn memory(site: &mut Site, host: &str, field: &str) -> u64 {
    let status =
        fs::read_to_string(format!("/proc/{}/status", site.cluster.process(host).pid())).unwrap();
    let kib = status.lines().find_map(|line| {
        line.strip_prefix(field)?
            .trim()
            .strip_suffix(" kB")?
            .parse::<u64>()
            .ok()
    });
    kib.unwrap() / 1024
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_large_file_passes_through_in_little_memory_whether_or_not_it_is_kept() {
    const LENGTH: u64 = 256 << 20;
    let mut site = Site::start(
        "root: site, policy: invalidate, secondaries: {paris: {disk: 1GiB}, rome: {disk: 1MiB}}",
    )
    .await;
    File::create(site.path("large"))
        .unwrap()
        .set_len(LENGTH)
        .unwrap();
    let before = ["a", "b"].map(|host| memory(&mut site, host, "VmRSS:"));
    let tail = site
        .get_with("rome", "/large", &[("range", "bytes=-5")])
        .await;
    assert_eq!((tail.status, tail.body.len()), (206, 5));
    for leaf in ["paris", "rome"] {
        let (mut response, mut length) = (
            site.request(Method::GET, leaf, "/large")
                .send()
                .await
                .unwrap(),
            0,
        );
        while let Some(chunk) = response.chunk().await.unwrap() {
            length += chunk.len() as u64;
        }
        assert_eq!(length, LENGTH);
    }
    for (host, before) in ["a", "b"].into_iter().zip(before) {
        let peak = memory(&mut site, host, "VmHWM:");
        assert!(
            peak < before + 100,
            "{host} grew from {before} to {peak} MiB"
        );
    }
    assert!(
        site.get_with("paris", "/large", &[("range", "bytes=-5")])
            .await
            .is_hit()
    );
}

#[tokio::test]
async fn a_kill_in_mid_write_leaves_nothing_damaged() {
    let content: Vec<u8> = (0..8_000_000_u32)
        .map(|number| (number % 251) as u8)
        .collect();
    let sent = content.clone();
    let origin = super::origin::Origin::start(async move |mut exchange| {
        exchange
            .begin("200 OK\ncache-control: max-age=600\ncontent-length: 8000000")
            .await;
        exchange.write(&sent[..5_000_000]).await;
        if exchange.number == 1 {
            std::future::pending::<()>().await;
        }
        exchange.write(&sent[5_000_000..]).await;
    })
    .await;
    let mut site = Site::new(&topology(&origin.site())).run().await;
    let pools = [("a", "london"), ("b", "paris")].map(|(host, leaf)| {
        site.cluster
            .folder()
            .join(format!(".worldtree/{host}/sites/www.test/{leaf}/pool"))
    });
    let drafts = || {
        let files = pools.iter().flat_map(|pool| fs::read_dir(pool).unwrap());
        files
            .filter(|file| {
                file.as_ref()
                    .unwrap()
                    .file_name()
                    .to_string_lossy()
                    .starts_with("draft")
            })
            .count()
    };
    let _download = site
        .request(Method::GET, "paris", "/file")
        .send()
        .await
        .unwrap();
    crate::process::eventually("both are writing", async || (drafts() == 2).then_some(())).await;
    for host in ["a", "b"] {
        site.cluster.kill(host);
    }
    let site = site.run().await;
    assert_eq!(drafts(), 0);
    assert!(site.get("paris", "/file").await.body == content);
}
