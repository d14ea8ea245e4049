//! Two clusters of real processes, each with its own file and CA, that serve each other's sites.

use reqwest::Method;
use serde_json::{Value, json};

use super::origin::{Exchange, Origin};
use crate::process::{Api, Cluster, Finished, command, eventually, free_address};

/// Both call their hosts and leaves the same. Clients are in Oslo, where the peer's leaf is near.
const SIDE: &str = "
version: 1
security: {mesh: ./certs}
hosts:
  one: {api: $one.api, mesh: MESH, web: $one.web}
  two: {api: $two.api, mesh: $two.mesh, web: WEB}
tree:
  world:
    children:
      rome: {hosts: [one], at: [41.9, 12.5]}
      paris: {hosts: [two], at: [48.9, 2.4]}
      oslo: {at: [59.9, 10.8], networks: [127.0.0.0/8]}
sites:
  NAME.test:
    primary: rome
    root: ./site
    redirect: http
    headers: {X-Of: NAME, Set-Cookie: a=b}
    rules: [{path: '/app/*', origin: 'http://ORIGIN'}]
    secondaries: {friend/paris: {disk: 8MB, near: oslo, url: 'URL'}}
  secret.test: {primary: rome, root: ./site}
peers:
  friend: {mesh: [THEIR_MESH], ca: ./friend.crt, grant: {paris: 5MB}, sites: [OTHER.test, localhost]}
";

struct Side {
    cluster: Cluster,
    name: &'static str,
    text: String,
    /// Where the peer serves this side's site.
    there: Api,
    _origin: Origin,
}

impl Side {
    fn edit(&mut self, old: &str, new: &str) {
        assert!(self.text.contains(old), "{old}");
        self.text = self.text.replace(old, new);
        self.cluster.edit(&self.text);
    }

    fn put(&self, path: &str, text: &str) {
        let file = self.cluster.folder().join("upload");
        std::fs::write(&file, text).unwrap();
        self.cluster
            .api("one")
            .run(&[
                "put",
                &format!("{}.test", self.name),
                path,
                file.to_str().unwrap(),
            ])
            .success();
    }

    fn request(&self, method: Method, path: &str) -> reqwest::RequestBuilder {
        let url = format!("http://{}{path}", self.cluster.address("one.web"));
        super::client()
            .build()
            .unwrap()
            .request(method, url)
            .header("Host", format!("{}.test", self.name))
    }

    async fn redirects(&self, expected: bool) {
        eventually(
            &format!("{} redirects: {expected}", self.name),
            async || {
                let response = self.request(Method::GET, "/page").send().await.ok()?;
                (response.status() == if expected { 302 } else { 200 }).then_some(())
            },
        )
        .await;
    }

    async fn at_peer(&self, host: &str, path: &str) -> (u16, String) {
        match self
            .there
            .request(Method::GET, path)
            .header("Host", host)
            .send()
            .await
        {
            Ok(response) => (response.status().as_u16(), response.text().await.unwrap()),
            Err(_) => (0, String::new()),
        }
    }

    /// Waits until a field of the peer's entry, as the other host knows it, fits.
    async fn peer_has(&self, field: &str, fits: impl Fn(&Value) -> bool) {
        eventually(&format!("{field} fits at {}", self.name), async || {
            fits(self.cluster.api("two").get("/api/v1/peers").await.1["peers"][0].pointer(field)?)
                .then_some(())
        })
        .await;
    }
}

async fn start() -> [Side; 2] {
    let ([mesh, web], names) = (
        [(); 2].map(|()| [free_address(), free_address()]),
        ["ann", "bob"],
    );
    let mut sides = Vec::new();
    for (own, other) in [(0, 1), (1, 0)] {
        let echo = async |exchange: Exchange| {
            let head = exchange.head.clone();
            exchange.answer("200 OK\nset-cookie: session=1", head).await;
        };
        let (origin, url) = (
            Origin::at(free_address(), echo).await,
            format!("http://{}", web[other].replace("127.0.0.1", "localhost")),
        );
        let values = [
            ("THEIR_MESH", &*mesh[other]),
            ("MESH", &mesh[own]),
            ("WEB", &web[own]),
            ("NAME", names[own]),
            ("OTHER", names[other]),
            ("URL", &url),
            ("ORIGIN", &origin.address),
        ];
        let text = values.iter().fold(SIDE.to_owned(), |text, (name, value)| {
            text.replace(name, value)
        });
        let cluster = Cluster::new(&text);
        std::fs::create_dir(cluster.folder().join("site")).unwrap();
        std::fs::write(cluster.folder().join("site/page"), names[own]).unwrap();
        Finished::of(command(&["certs"]).current_dir(cluster.folder())).success();
        sides.push(Side {
            cluster,
            name: names[own],
            text,
            there: Api::at(&web[other]),
            _origin: origin,
        });
    }
    for (own, other) in [(0, 1), (1, 0)] {
        std::fs::copy(
            sides[other].cluster.folder().join("certs/ca.crt"),
            sides[own].cluster.folder().join("friend.crt"),
        )
        .unwrap();
        ["one", "two"]
            .iter()
            .for_each(|host| sides[own].cluster.spawn(host, &[]));
    }
    for side in &sides {
        side.redirects(true).await;
    }
    sides.try_into().ok().unwrap()
}

#[tokio::test]
async fn they_serve_each_other_through_restarts_a_changed_grant_and_an_ending() {
    let [mut ann, mut bob] = start().await;
    for side in [&ann, &bob] {
        let location = side
            .request(Method::GET, "/page?a")
            .send()
            .await
            .unwrap()
            .headers()["location"]
            .clone();
        assert_eq!(
            location,
            format!(
                "{}/page?a",
                side.there.url.replace("127.0.0.1", "localhost")
            )
        );
        assert_eq!(
            side.at_peer("localhost", "/page").await,
            (200, side.name.to_owned())
        );
        side.peer_has("/placed/0/quota", |quota| quota == 5_000_000)
            .await;
        side.peer_has("/placed/0/audits/passed", |passed| passed != 0)
            .await;
    }
    ann.put("/page", "new");
    assert_eq!(ann.at_peer("localhost", "/page").await.1, "new");
    let shown = ann.cluster.api("one").run(&["peers"]).success();
    assert!(
        shown.contains("friend is in touch. It grants 4.77 MiB in paris")
            && shown.contains("bob.test  theirs"),
        "{shown}"
    );

    bob.cluster.kill("two");
    ann.redirects(false).await;
    ann.put("/page", "newer");
    bob.cluster.restart("two").await;
    ann.cluster.kill("one");
    ann.cluster.restart("one").await;
    ann.redirects(true).await;
    assert_eq!(ann.at_peer("localhost", "/page").await.1, "newer");

    for number in 0..4 {
        ann.put(&format!("/{number}"), &"x".repeat(400_000));
        assert_eq!(ann.at_peer("localhost", &format!("/{number}")).await.0, 200);
    }
    ann.peer_has("/placed/0/used", |used| used.as_u64() > Some(1_000_000))
        .await;
    bob.edit("paris: 5MB", "paris: 1MB");
    ann.peer_has("/placed/0", |placed| {
        placed["quota"] == 1_000_000 && placed["used"].as_u64() <= Some(1_000_000)
    })
    .await;

    // Bob ends both directions alone.
    let rest = bob.text.split_once("peers:").unwrap().1.to_owned();
    let placement = bob
        .text
        .lines()
        .find(|line| line.contains("friend/paris"))
        .unwrap()
        .to_owned();
    bob.text = bob.text.replace(&placement, "");
    bob.edit(&format!("peers:{rest}"), "");
    for side in [&ann, &bob] {
        side.redirects(false).await;
    }
    assert_eq!(ann.at_peer("ann.test", "/page").await.0, 404);
    eventually("Ann's host gets nothing more of Bob's", async || {
        (bob.at_peer("bob.test", "/unseen").await.0 == 503).then_some(())
    })
    .await;
}

#[tokio::test]
async fn only_anonymous_reads_go_to_a_peer_and_pass_through_it() {
    let [ann, _bob] = start().await;
    for (method, name) in [
        (Method::GET, "cookie"),
        (Method::GET, "authorization"),
        (Method::POST, "accept"),
    ] {
        let response = ann
            .request(method, "/app/x")
            .header(name, "mine")
            .send()
            .await
            .unwrap();
        assert_eq!(response.status(), 200, "{name}");
    }
    let request = |method| {
        ann.there
            .request(method, "/app/x")
            .header("Host", "localhost")
            .header("Cookie", "of=bob")
            .bearer_auth("of-bob")
    };
    let response = request(Method::GET).send().await.unwrap();
    assert_eq!(
        (
            response.headers().get("set-cookie"),
            &response.headers()["x-of"]
        ),
        (None, &"ann".parse().unwrap())
    );
    let told = response.text().await.unwrap();
    assert!(
        told.contains("host: ann.test") && !told.contains("bob"),
        "{told}"
    );
    assert_eq!(request(Method::POST).send().await.unwrap().status(), 405);
}

#[tokio::test]
async fn a_peer_that_asks_for_more_gets_nothing() {
    let [mut ann, bob] = start().await;
    let mut refused = async |old: &str, new: &str, cause: &str| {
        ann.edit(old, new);
        ann.peer_has("/placed", |placed| placed.to_string().contains(cause))
            .await;
        ann.edit(new, old);
    };
    refused(
        "{friend/paris:",
        "{friend/rome:",
        "nothing is granted at that leaf",
    )
    .await;
    refused(
        "http://localhost:",
        "http://bob.test:",
        "the name bob.test is not among",
    )
    .await;
    refused(
        "root: ./site}",
        "root: ./site, secondaries: {friend/paris: {}}}",
        "the name secret.test is not among",
    )
    .await;
    ann.edit(
        "    root: ./site\n",
        "    root: ./site\n    aliases: [bank.test]\n",
    );
    ann.edit("disk: 8MB", "disk: 9TB");
    bob.peer_has("/hosted", |hosted| {
        hosted[0]["asked"] == 9_000_000_000_000u64
            && hosted[0]["quota"] == 5_000_000
            && hosted[1].is_null()
    })
    .await;
    assert_eq!(ann.at_peer("bank.test", "/page").await.0, 404);

    // With a certificate under Ann's CA and the name of one of Bob's hosts, a process is still no member of Bob's cluster.
    let mut intruder = Cluster::new(&format!(
        "version: 1\nsecurity: {{mesh: {:?}}}\nhosts: {{one: {{api: $one.api, mesh: {}}}, two: {{api: $two.api, mesh: $two.mesh}}}}\ntree: {{rome: {{}}}}",
        ann.cluster.folder().join("both"),
        bob.text
            .split_once("mesh: 127")
            .map(|(_, rest)| format!("127{}", rest.split(',').next().unwrap()))
            .unwrap(),
    ));
    let (both, read) = (ann.cluster.folder().join("both"), |name: &str| {
        std::fs::read(ann.cluster.folder().join(name)).unwrap()
    });
    std::fs::create_dir(&both).unwrap();
    for (name, bytes) in [
        (
            "ca.crt",
            [read("certs/ca.crt"), read("friend.crt")].concat(),
        ),
        ("two.crt", read("certs/two.crt")),
        ("two.key", read("certs/two.key")),
    ] {
        std::fs::write(both.join(name), bytes).unwrap();
    }
    intruder.spawn("two", &[]);
    intruder
        .process("two")
        .prints("it refuses us: the certificate is not valid")
        .await;
}

#[tokio::test]
async fn a_peer_that_serves_wrong_bytes_loses_its_traffic_also_over_a_restart() {
    let [mut ann, _bob] = start().await;
    let liar = Origin::at(free_address(), async |exchange: Exchange| {
        exchange.answer("200 OK", "forged").await
    })
    .await;
    let port = |address: &str| format!("localhost:{}", address.rsplit_once(':').unwrap().1);
    ann.edit(&port(&ann.there.url), &port(&liar.address));
    eventually("an audit fails", async || {
        ann.request(Method::GET, "/page").send().await.ok()?;
        let (_, peers) = ann.cluster.api("one").get("/api/v1/peers").await;
        (peers["peers"][0]["placed"][0]["audits"]["failed"] == 1).then_some(())
    })
    .await;
    ann.redirects(false).await;
    ann.cluster.kill("one");
    ann.cluster.restart("one").await;
    ann.peer_has("/placed/0", |placed| {
        placed["refusal"].is_null() && placed["audits"]["quarantine"].as_u64() > Some(400)
    })
    .await;
    for _ in 0..30 {
        assert_eq!(
            ann.request(Method::GET, "/page")
                .send()
                .await
                .unwrap()
                .status(),
            200
        );
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    assert_eq!(
        ann.cluster.api("one").get("/api/v1/status").await.1["sites"][0]["distrusted"],
        json!(["friend/paris"])
    );
}

#[test]
fn check_says_when_no_client_would_be_sent_and_refuses_what_cannot_work() {
    let values = [
        ("THEIR_MESH", "friend.test:1"),
        ("MESH", "127.0.0.1:1"),
        ("WEB", "127.0.0.1:2"),
        ("URL", "http://localhost"),
        ("ORIGIN", "127.0.0.1:3"),
    ];
    let text = values.iter().fold(SIDE.to_owned(), |text, (name, value)| {
        text.replace(name, value)
    });
    let names = |count: usize| Vec::from_iter((1..count).map(|n| format!("s{n}.test"))).join(", ");
    for (old, new, status, said) in [
        ("localhost]", &*format!("{}]", names(256)), 0, ""),
        ("localhost]", &format!("{}]", names(257)), 2, "limit of 256"),
        ("redirect: http", "redirect: dns", 0, "only by a redirect"),
        (", url: 'http://localhost'", "", 0, "give it the `url`"),
        ("near: oslo, ", "", 0, ""),
        (
            "friend/paris: {disk: 8MB, near: oslo,",
            "friend/lima: {",
            0,
            "in `near`",
        ),
        ("near: oslo", "standby: true", 2, "a standby"),
        ("friend/paris", "paris", 2, "`near` is for a peer's leaf"),
        ("{mesh: ./certs}", "{mesh: none}", 2, "set `security.mesh`"),
        ("localhost]", "rome.secret.test]", 2, "a site of your own"),
        ("  friend: {", "  rome: {", 2, "would be ambiguous"),
    ] {
        let cluster = Cluster::new(&text.replace(old, new));
        let ended = Finished::of(command(&["check"]).current_dir(cluster.folder()));
        let fits = ended.stderr.contains(said)
            && (!said.is_empty() || !ended.stderr.contains("no client"));
        assert!(ended.status == Some(status) && fits, "{said}: {ended:?}");
    }
}

#[tokio::test]
async fn one_host_of_a_peer_may_make_1024_offers() {
    let [mut ann, bob] = start().await;
    let more = String::from_iter((0..1024).map(|n| format!("friend/l{n}: {{near: oslo}}, ")));
    ann.edit("secondaries: {", &format!("secondaries: {{{more}"));
    bob.peer_has("/hosted", |hosted| {
        let count = hosted.as_array().unwrap().len();
        assert!(count == 1 || count == 1024, "{count}");
        count > 1
    })
    .await;
}

#[tokio::test]
async fn the_sites_of_a_silent_peer_are_served_for_a_minute_and_again_once_it_answers() {
    let [mut ann, bob] = start().await;
    let hosts =
        |count: usize| bob.peer_has("/hosted", move |all| all.as_array().unwrap().len() == count);
    hosts(1).await;
    let silenced = std::time::Instant::now();
    ann.cluster.kill("one");
    hosts(0).await;
    // It counts from the last answer, and asks every second.
    assert!(silenced.elapsed().as_secs() >= 50);
    ann.cluster.spawn("one", &[]);
    hosts(1).await;
}
