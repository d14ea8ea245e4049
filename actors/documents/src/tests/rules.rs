//! A site's rules, as a client of a secondary meets them.

use super::rig::{Rig, answer, on_virtual_clock, pass};
use crate::{Body, Client};

const PAGE: &[(&str, &str)] = &[("accept", "text/html,*/*")];

async fn start(keys: &str) -> Rig {
    let site = format!(
        "primary: sydney, root: site, aliases: [old.test, docs.test], secondaries: {{paris: {{disk: 1MB}}}}, {keys}"
    );
    Rig::own((&site, 1), async |request| {
        let field = |name| {
            request
                .headers()
                .get(name)
                .map_or("-", |it| it.to_str().unwrap())
        };
        let told = format!(
            "{} {} {}",
            request.uri(),
            field("x-forwarded-prefix"),
            field("x_tenant")
        );
        let mut response = answer("max-age=60", told)?;
        response
            .headers_mut()
            .insert("server", "secret".parse().ok()?);
        response
            .headers_mut()
            .insert("vary", "X-Tenant".parse().ok()?);
        Some(response)
    })
    .await
}

#[test]
fn folders_and_origins_are_picked_by_path_and_host() {
    on_virtual_clock(async {
        let rig = start(
            "rules: [{host: old.test, moved_to: 'https://site.test'}, {host: docs.test, root: docs},
               {path: '/static/*', root: static, strip: /static},
               {path: '/blog/*', origin: 'http://10.0.0.1', strip: /blog}]",
        )
        .await;
        for folder in ["site", "docs", "static"] {
            rig.write("p", &format!("{folder}/a"), folder);
        }
        for (host, path, body) in [
            ("site.test", "/a", "site"),
            ("docs.test", "/a", "docs"),
            ("site.test", "/static/a", "static"),
            ("site.test", "/blog/a?b", "/a?b /blog -"),
        ] {
            let got = rig.get_with("s", path, &[("host", host)]).await;
            assert_eq!(got.seen().0, body, "{host}{path}");
        }
        let moved = rig.get_with("s", "/a?b", &[("host", "old.test:81")]).await;
        assert_eq!(
            (moved.status, moved.field("location")),
            (308, "https://site.test/a?b")
        );

        rig.put("/static/a", "put").await;
        assert_eq!(
            std::fs::read(rig.base("p").join("static/a")).unwrap(),
            b"put"
        );
        assert_eq!(rig.get("s", "/static/a").await.seen().0, "put");
        rig.write("p", "static/a", "edited");
        pass(1.0).await;
        assert_eq!(rig.get("s", "/static/a").await.seen().0, "edited");
    });
}

#[test]
fn only_a_navigation_gets_the_fallback() {
    on_virtual_clock(async {
        let rig =
            start("fallback: /index.html, rules: [{path: '/help/*', not_found: /help/none.html}]")
                .await;
        for (name, content) in [
            ("index.html", "app"),
            ("404.html", "lost"),
            ("help/none.html", "no help"),
        ] {
            rig.write("p", &format!("site/{name}"), content);
        }
        for _ in 0..2 {
            let page = rig.get_with("s", "/deep/link", PAGE).await;
            assert_eq!((page.status, page.seen().0), (200, "app"));
            let script = rig.get("s", "/deep/link").await;
            assert_eq!((script.status, script.seen().0), (404, "lost"));
            assert!(
                script
                    .fields
                    .get_all("vary")
                    .iter()
                    .any(|name| name == "Accept")
            );
            assert_eq!(rig.get("s", "/help/x").await.seen().0, "no help");
        }
        rig.put("/deep/link", "file").await;
        assert_eq!(rig.get_with("s", "/deep/link", PAGE).await.seen().0, "file");
    });
}

#[test]
fn headers_are_set_and_removed_on_hits_too_but_no_error_is_kept_for_long() {
    on_virtual_clock(async {
        let rig = start(
            "policy: invalidate, headers: {X-Frame-Options: DENY, Server: null},
             rules: [{path: '/assets/*', headers: {Cache-Control: immutable}}, {path: '/app/*', origin: 'http://10.0.0.1'}]",
        )
        .await;
        rig.put("/assets/a", "a").await;
        for outcome in ["forwarded", "hit"] {
            let (file, page) = (rig.get("s", "/assets/a").await, rig.get("s", "/app/").await);
            assert_eq!(
                (file.seen().1, file.field("cache-control")),
                (outcome, "immutable")
            );
            assert_eq!((page.seen().1, page.field("server")), (outcome, "-"));
            assert_eq!(
                [&file, &page].map(|got| got.field("x-frame-options")),
                ["DENY"; 2]
            );
        }
        assert_ne!(
            rig.get("s", "/assets/b").await.field("cache-control"),
            "immutable"
        );
    });
}

#[test]
fn a_field_with_an_underscore_cannot_poison_the_copy_for_others() {
    on_virtual_clock(async {
        let rig = start("rules: [{path: '/*', origin: 'http://10.0.0.1'}]").await;
        assert_eq!(
            rig.get_with("s", "/", &[("x_tenant", "mine")])
                .await
                .seen()
                .0,
            "/ - mine"
        );
        assert_eq!(rig.get("s", "/").await.seen().0, "/ - -");
    });
}

#[test]
fn each_client_has_its_own_rate_for_each_rule() {
    on_virtual_clock(async {
        let rig =
            start("rate: 2/m, rules: [{path: '/free', rate: off}, {path: '/login', rate: 1/m}]")
                .await;
        let ask = async |path, address: &str| {
            let client = Client {
                address: address.parse().ok(),
                ..Client::default()
            };
            let request = http::Request::get(path).body(Body::EMPTY).unwrap();
            let got = rig.send("s", request, client).await;
            got.field("retry-after").to_owned()
        };
        for (path, address, wait) in [
            ("/a", "192.0.2.1", "-"),
            ("/b", "192.0.2.1", "-"),
            ("/c", "192.0.2.1", "30"),
            ("/c", "192.0.2.2", "-"),
            ("/free", "192.0.2.1", "-"),
            ("/login", "2001:db8::1", "-"),
            ("/login", "2001:db8::2", "60"),
            ("/login", "192.0.2.1", "-"),
        ] {
            assert_eq!(ask(path, address).await, wait, "{path} {address}");
        }
        pass(30.0).await;
        assert_eq!(ask("/c", "192.0.2.1").await, "-");
    });
}
