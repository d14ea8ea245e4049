//! What an origin says to one user reaches no other: by a copy, a shared fetch, a secondary or a connection.

use futures::future::join_all;
use reqwest::Method;

use super::origin::{Exchange, Gate, Origin};
use super::{Got, LEAVES, Site, client};
use crate::process::eventually;

/// Greets the user that the request names, with the fields that the first segment of its path stands for.
async fn greet(exchange: Exchange) {
    let user = exchange.field("cookie").or(exchange.field("authorization"));
    let body = format!("hello {}", user.unwrap_or("nobody"));
    let fields = match exchange.head.split(['/', ' ']).nth(2).unwrap() {
        "dated" => "last-modified: Mon, 06 Jan 2020 00:00:00 GMT",
        "tagged" => "etag: \"same\"\ncache-control: no-cache",
        "fresh" => "cache-control: max-age=600",
        "setting" => "cache-control: max-age=600\nset-cookie: seen=1",
        "revalidated" => "cache-control: max-age=600, must-revalidate",
        "private" => "cache-control: private, max-age=600",
        "public" => "cache-control: public, max-age=600\nset-cookie: seen=1",
        other => panic!("no such page: {other}"),
    };
    // As an origin does that dates its template, and not the page.
    let conditions = ["if-none-match", "if-modified-since"];
    match conditions.iter().any(|name| exchange.field(name).is_some()) {
        true => exchange.answer("304 Not Modified", "").await,
        false => exchange.answer(&format!("200 OK\n{fields}"), body).await,
    }
}

impl Site {
    async fn get_as(&self, user: &str, leaf: &str, path: &str) -> Got {
        self.get_with(leaf, path, &[("cookie", user)]).await
    }

    /// Has both servers store Ann's page, and show it to Bob.
    async fn until_shared(&self, path: &str) {
        for leaf in LEAVES {
            self.get_as("ann", leaf, path).await;
            eventually("the page is shared", async || {
                let got = self.get_as("bob", leaf, path).await;
                (got.is_hit() && got.body == "hello ann").then_some(())
            })
            .await;
        }
    }
}

#[tokio::test]
async fn each_user_gets_their_own_page_and_is_told_why_it_was_not_stored() {
    let origin = Origin::start(greet).await;
    let site = Site::start(&origin.site()).await;
    for (page, field, detail) in [
        ("dated", "cookie", "no-lifetime"),
        ("tagged", "cookie", "no-lifetime"),
        ("fresh", "cookie", "cookie"),
        ("fresh", "authorization", "authorization"),
        ("setting", "cookie", "set-cookie"),
        ("revalidated", "authorization", "authorization"),
        ("private", "cookie", "private"),
    ] {
        let path = format!("/{page}/{field}");
        for user in ["ann", "bob", "ann", "nobody"] {
            for leaf in LEAVES {
                let fields = Vec::from_iter((user != "nobody").then_some((field, user)));
                let got = site.get_with(leaf, &path, &fields).await;
                assert_eq!(got.body, format!("hello {user}"), "{path} at {leaf}");
                assert!(
                    user == "nobody" || got.detail() == detail,
                    "{path}: {:?}",
                    got.fields
                );
            }
        }
    }
    site.until_hit("paris", "/fresh/cookie", "hello nobody")
        .await;
    let signed = [("authorization", "ann")];
    let got = site
        .get_with("paris", "/fresh/authorization", &signed)
        .await;
    assert_eq!(got.body, "hello ann");
    site.until_shared("/public").await;
    let shared = site.get_as("bob", "paris", "/public").await;
    assert_eq!(shared.field("set-cookie"), "");
}

#[tokio::test]
async fn users_who_ask_at_once_do_not_share_a_personal_page() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::start(async move |exchange| {
        if exchange.field("cookie") == Some("first") {
            held.wait().await;
        }
        greet(exchange).await;
    })
    .await;
    let site = Site::start(&origin.site()).await;
    for page in ["/dated", "/fresh", "/setting"] {
        let asked = origin.requests();
        let ask = async |user: &str, leaf| {
            let got = site.get_as(user, leaf, page).await;
            assert_eq!(got.body, format!("hello {user}"), "{page}");
        };
        let others = async {
            origin.until_asked(asked + 1).await;
            let crowd = (0..20).map(async |user| ask(&user.to_string(), LEAVES[user % 2]).await);
            let release = async {
                // Time for the crowd to join the first fetch. One that comes late makes the test weaker, not wrong.
                tokio::time::sleep(std::time::Duration::from_millis(300)).await;
                gate.open();
            };
            tokio::join!(join_all(crowd), release);
        };
        tokio::join!(ask("first", "paris"), others);
    }
}

#[tokio::test]
async fn rules_set_cache_by_path_and_proxy_keeps_nothing_at_any_server() {
    let origin = Origin::start(greet).await;
    let rules = "cache: standard, rules: [
        {path: '*/proxied', policy: proxy}, {path: '*/off', cache: off},
        {path: '*/vouched', policy: push}, {path: '*/vouched', cache: {for: 10m}}]";
    let site = Site::start(&format!("{rules}, {}", origin.site())).await;
    for (path, detail) in [
        ("/dated/proxied", "off"),
        ("/public/proxied", "off"),
        ("/public/off", "off"),
        ("/setting/vouched", "set-cookie"),
        ("/private/vouched", "private"),
        ("/tagged/vouched", "no-lifetime"),
    ] {
        for (user, leaf) in [("ann", "paris"), ("bob", "paris"), ("cid", "london")] {
            let got = site.get_as(user, leaf, path).await;
            assert_eq!(got.body, format!("hello {user}"), "{path}");
            assert_eq!(got.detail(), detail, "{path}");
        }
    }
    site.until_shared("/dated/vouched").await;
    let signed = [("authorization", "cid")];
    let got = site.get_with("paris", "/dated/vouched", &signed).await;
    assert_eq!(got.body, "hello cid");
}

#[tokio::test]
async fn a_copy_that_other_rules_admitted_is_not_served_even_without_the_primary() {
    let origin = Origin::start(greet).await;
    let entry = |cache| format!("cache: {cache}, {}", origin.site());
    let mut site = Site::start(&entry("standard")).await;
    for (round, before) in ["standard", "{for: 10m}"].into_iter().enumerate() {
        if round > 0 {
            site.edit(&entry(before)).await;
        }
        let paths = ["dated/a", "fresh/a", "fresh/b"].map(|page| format!("/{page}{round}"));
        for path in &paths {
            site.until_shared(path).await;
        }
        site.edit(&entry("safe")).await;
        for (path, leaf) in paths[..2]
            .iter()
            .flat_map(|path| LEAVES.map(|leaf| (path, leaf)))
        {
            assert_eq!(
                site.get(leaf, path).await.body,
                "hello nobody",
                "{before}: {path}"
            );
        }
    }
    site.cluster.kill("a");
    assert_eq!(site.get("paris", "/fresh/b1").await.status, 503);
}

#[tokio::test]
async fn status_says_why_nothing_is_cached_until_something_is() {
    let origin = Origin::start(greet).await;
    let site = Site::start(&origin.site()).await;
    for (path, cause) in [
        ("/dated", "states no lifetime"),
        ("/fresh", "requests have cookies"),
        ("/setting", "sets cookies"),
    ] {
        for user in ["ann", "bob", "cid"] {
            site.get_as(user, "paris", path).await;
        }
        let problems = site.problems("a").await;
        assert!(
            problems.contains(cause) && problems.contains("`cache: "),
            "{problems}"
        );
    }
    site.get("paris", "/fresh").await;
    site.until_problem("a", "caches nothing", false).await;
}

/// Signs a connection in as IIS does: in two steps on one connection, and for as long as that lasts.
async fn sign_connections_in(first: Exchange) {
    let (mut next, mut is_challenged, mut user) = (Some(first), false, None);
    while let Some(exchange) = next {
        let said = exchange.field("authorization");
        match said.and_then(|said| said.split_once(' ')) {
            Some((_, "hello")) => is_challenged = true,
            Some((scheme, name)) if is_challenged || scheme != "ntlm" => {
                user = Some(name.to_owned())
            }
            _ => {}
        }
        next = match &user {
            Some(user) => exchange.answer_and_go_on("200 OK", user).await,
            None => {
                exchange
                    .answer_and_go_on("401 Who\nwww-authenticate: NTLM", "who?")
                    .await
            }
        };
    }
}

#[tokio::test]
async fn a_connection_that_one_client_signed_in_is_lent_to_no_other() {
    let origin = Origin::start(sign_connections_in).await;
    let site = Site::start(&origin.site()).await;
    let bob = client().build().unwrap();
    for (leaf, method) in LEAVES
        .into_iter()
        .zip([Method::GET, Method::POST])
        .chain([("paris", Method::GET)])
    {
        let request = || site.request(method.clone(), leaf, "/");
        let ann = async |said| Got::of(request().header("authorization", said)).await;
        let others_are_refused = async || {
            let got = bob.execute(request().build().unwrap()).await.unwrap();
            // The second comes over Ann's own connection, as another user's does from a proxy.
            assert_eq!(
                [got.status().as_u16(), Got::of(request()).await.status],
                [401; 2]
            );
        };
        assert_eq!(ann("NTLM hello").await.status, 401);
        others_are_refused().await;
        assert_eq!(ann("NTLM ann").await.body, "ann");
        others_are_refused().await;
        for said in ["Negotiate ann", "Kerberos ann"] {
            assert_eq!(ann(said).await.body, "ann");
            others_are_refused().await;
        }
    }
}
