//! Sites that are a folder: what is served, and how changes spread.

use std::fs;
use std::io::Read;
use std::os::unix::fs::symlink;

use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Got, PARIS, SITE, Site, topology};
use crate::process::eventually;

#[tokio::test]
async fn files_are_served_as_a_web_server_does() {
    let site = Site::start(&format!("root: site, {PARIS}")).await;
    let script = "console.log('hello');\n".repeat(100);
    site.write("my docs/index.html", "index");
    site.write("old/index.htm", "older");
    site.write("app.js", &script);
    for leaf in ["london", "paris"] {
        let moved = site.get(leaf, "/my%20docs?x=1").await;
        assert_eq!(
            (moved.status, moved.field("location")),
            (301, "/my%20docs/?x=1")
        );
        assert_eq!(site.get(leaf, "/old/").await.body, "older");
        site.until_hit(leaf, "/my%20docs/", "index").await;
        let index = site.get(leaf, "/my%20docs/index.html?v=2").await;
        assert_eq!(
            [
                index.field("content-type"),
                index.field("worldtree-served-by")
            ],
            ["text/html", &format!("world/{leaf}")]
        );
        assert!(index.field("via").contains(leaf) && index.field("age").parse::<u64>().is_ok());

        for (asks, has) in [
            ("if-none-match", "etag"),
            ("if-modified-since", "last-modified"),
        ] {
            assert_eq!(
                site.get_with(leaf, "/my%20docs/", &[(asks, index.field(has))])
                    .await
                    .status,
                304
            );
        }
        let head = Got::of(site.request(Method::HEAD, leaf, "/app.js")).await;
        assert_eq!((head.field("content-length"), head.body.len()), ("2200", 0));
        assert_eq!(
            site.get_with(leaf, "/app.js", &[("range", "bytes=2200-")])
                .await
                .status,
            416
        );
        assert_eq!(
            Got::of(site.request(Method::POST, leaf, "/app.js").body("x"))
                .await
                .status,
            405
        );

        let (gzip, mut plain) = (
            site.get_with(leaf, "/app.js", &[("accept-encoding", "gzip")])
                .await,
            String::new(),
        );
        flate2::read::GzDecoder::new(&gzip.body[..])
            .read_to_string(&mut plain)
            .unwrap();
        assert_eq!(
            (plain, gzip.field("vary")),
            (script.clone(), "Accept-Encoding")
        );
        site.get_with(leaf, "/app.js", &[("accept-encoding", "gzip, br")])
            .await;
        let brotli = site
            .get_with(leaf, "/app.js", &[("accept-encoding", "br")])
            .await;
        assert!(
            brotli.is_hit() && brotli.field("content-encoding") == "br" && brotli.body.len() < 100
        );
        assert_eq!(site.get(leaf, "/app.js").await.body, script);
    }
}

#[tokio::test]
async fn nothing_hidden_or_outside_the_root_is_served() {
    let site = Site::start(&format!("root: site, {PARIS}")).await;
    for (name, content) in [
        ("../secret", "secret"),
        (".env", "secret"),
        (".git/config", "secret"),
        (".well-known/a", "open"),
        ("b", "open"),
    ] {
        site.write(name, content);
    }
    for (target, link) in [
        ("../secret", "out"),
        ("..", "up"),
        (".env", "env"),
        ("circle", "circle"),
        ("b", "in"),
    ] {
        symlink(target, site.path(link)).unwrap();
    }
    let refused = [
        "/../secret",
        "/%2e%2e/secret",
        "/..%2fsecret",
        "/b/../../secret",
        "/..\\secret",
        "/.env",
        "/%2Eenv",
        "/.git/config",
        "/out",
        "/up/secret",
        "/env",
        "/circle",
        "/b%00",
        "/b/",
    ];
    for web in ["a.web", "b.web"] {
        for (target, status) in refused
            .map(|target| (target, "404"))
            .into_iter()
            .chain([("/.well-known/a", "200"), ("/in", "200")])
        {
            // By hand, because a client library would tidy these paths.
            let (mut stream, mut response) = (
                tokio::net::TcpStream::connect(site.cluster.address(web))
                    .await
                    .unwrap(),
                String::new(),
            );
            stream
                .write_all(
                    format!("GET {target} HTTP/1.1\r\nhost: {SITE}\r\nconnection: close\r\n\r\n")
                        .as_bytes(),
                )
                .await
                .unwrap();
            stream.read_to_string(&mut response).await.unwrap();
            assert!(
                response[9..].starts_with(status) && !response.contains("secret"),
                "{target}: {response}"
            );
        }
    }
}

#[tokio::test]
async fn every_way_of_changing_a_file_reaches_every_secondary() {
    let site = Site::new(&topology(
        "root: current, policy: invalidate, rules: [{path: /pushed/*, policy: push}], secondaries: {paris: {disk: 1MB}, rome: {disk: 1MB}}",
    ));
    symlink("site", site.path("../current")).unwrap();
    let site = site.run().await;
    let swap = |target: &str, link: &str| {
        symlink(target, site.path("swap")).unwrap();
        fs::rename(site.path("swap"), site.path(link)).unwrap();
    };
    for folder in ["invalidated", "pushed"] {
        let (file, staged) = (format!("{folder}/a"), format!("{folder}/staged"));
        let changes: [&dyn Fn(&str); 6] = [
            &|text| site.write(&file, text),
            &|text| site.write(&file, text),
            &|text| {
                site.write(&staged, text);
                fs::rename(site.path(&staged), site.path(&file)).unwrap();
            },
            &|text| {
                site.write("targets/one", text);
                swap("../targets/one", &file);
            },
            &|text| site.write("targets/one", text),
            &|text| {
                site.write("next/a", text);
                fs::rename(site.path(folder), site.path(&format!("{folder}.old"))).unwrap();
                fs::rename(site.path("next"), site.path(folder)).unwrap();
            },
        ];
        for (number, change) in changes.into_iter().enumerate() {
            change(&number.to_string());
            for leaf in ["paris", "rome", "london"] {
                site.until_hit(leaf, &format!("/{file}"), &number.to_string())
                    .await;
            }
        }
    }
    for text in ["deployed", "edited there"] {
        site.write("../release/pushed/a", text);
        swap("release", "../current");
        site.until_hit("paris", "/pushed/a", text).await;
    }
    eventually("the file is gone", async || {
        (site.get("rome", "/invalidated/a").await.status == 404).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_resumed_download_is_of_one_version() {
    let site = Site::start(&format!("root: site, policy: validate, {PARIS}")).await;
    for leaf in ["london", "paris"] {
        site.write("file", vec![b'a'; 3_000_000]);
        let first = site
            .get_with(leaf, "/file", &[("range", "bytes=0-9")])
            .await;
        let resume = [("range", "bytes=10-"), ("if-range", first.field("etag"))];
        let rest = site.get_with(leaf, "/file", &resume).await;
        assert_eq!(
            (first.status, rest.status, rest.field("content-range")),
            (206, 206, "bytes 10-2999999/3000000")
        );
        site.write("file", vec![b'b'; 3_000_000]);
        let whole = site.get_with(leaf, "/file", &resume).await;
        assert!(whole.status == 200 && whole.body == vec![b'b'; 3_000_000]);
    }
}

#[tokio::test]
async fn a_dead_primary_leaves_stale_copies_and_its_restart_misses_no_update() {
    let mut site = Site::start(&format!("root: site, policy: push, {PARIS}")).await;
    site.write("a", "old");
    site.until_hit("paris", "/a", "old").await;
    site.cluster.kill("a");
    site.write("a", "new");
    let stale = eventually("the copy is called stale", async || {
        Some(site.get("paris", "/a").await).filter(|got| !got.is_hit())
    })
    .await;
    assert!(
        stale.body == "old"
            && stale
                .field("cache-status")
                .contains("stale-primary-unreachable")
    );
    let (status, problem) = site
        .cluster
        .api("b")
        .get(&format!("/api/v1/sites/{SITE}/documents?path=/a"))
        .await;
    assert_eq!(
        (status, &problem["unreachable"]),
        (503, &serde_json::json!(["world/london"]))
    );
    site.cluster.restart("a").await;
    site.until_in_touch().await;
    assert_eq!(site.get("paris", "/a").await.body, "new");
    site.write("a", "newer");
    site.until_hit("paris", "/a", "newer").await;
}

#[tokio::test]
async fn the_host_field_picks_the_server() {
    let text = topology(
        "root: site, aliases: [alias.test], secondaries: {paris: {disk: 1MB}, rome: {disk: 1MB}}",
    );
    let site = Site::new(&text.replace(
        "rome: {hosts: [b]}",
        "rome: {hosts: [b], networks: [127.0.0.0/8]}",
    ))
    .run()
    .await;
    site.write("index.html", "home");
    let web = site.cluster.address("b.web");
    for (host, status, server) in [
        ("WWW.test.:80", 200, "world/rome"),
        ("paris.alias.test", 200, "world/paris"),
        (web, 200, "world/rome"),
        ("london.www.test", 421, ""),
        ("unknown.test", 404, ""),
    ] {
        let got = Got::of(site.http.get(format!("http://{web}/")).header("host", host)).await;
        assert_eq!(
            (got.status, got.field("worldtree-served-by")),
            (status, server),
            "{host}"
        );
    }
}

#[tokio::test]
async fn an_edit_moves_the_listener_and_adds_a_site() {
    let text = topology(&format!("root: site, {PARIS}"));
    let mut site = Site::new(&text).run().await;
    site.write("more/a", "added");
    let edited = text.replace("web: $b.web", "web: {listen: [$b.web, $b.more]}")
        + &format!("  more.test: {{primary: london, root: site/more, {PARIS}}}\n");
    site.cluster.edit(&edited);
    for web in ["b.more", "b.web"] {
        eventually("the new site is served", async || {
            let request = site
                .http
                .get(format!("http://{}/a", site.cluster.address(web)));
            let body = request
                .header("host", "more.test")
                .send()
                .await
                .ok()?
                .bytes()
                .await;
            (body.ok()? == "added").then_some(())
        })
        .await;
    }
}
