//! `tls: auto`, with real processes and Pebble as the CA.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use reqwest::tls::TlsInfo;

use super::{until_no_problem, until_problem};
use crate::pebble::{Pebble, Resolver};
use crate::process::{Cluster, Finished, eventually, free_address};
use crate::sites::client;

const ISSUED: &str = "Issued certificate serial";
const SITE: &str = "www.shop.test";
const NAMES: [&str; 5] = [
    SITE,
    "shop.test",
    "oslo.www.shop.test",
    "rome.www.shop.test",
    "bern.www.shop.test",
];
const OWN: [&str; 3] = ["a", "b", "c"];
/// `p` is a partner.
const FOUR: &str = "version: 1
hosts:
  a: {api: $a.api, mesh: $a.mesh, web: {listen: $a.web, https: $a.https}}
  b: {api: $b.api, mesh: $b.mesh, web: {listen: $b.web, https: $b.https}}
  c: {api: $c.api, mesh: $c.mesh, web: {listen: $c.web, https: $c.https}}
  p: {mesh: $p.mesh, web: {listen: $p.web, https: $p.https}, public: 127.0.0.9, partner: true}
tree: {world: {children: {oslo: {hosts: a}, rome: {hosts: b}, bern: {hosts: c}, kiev: {hosts: p}}}}
sites:
  www.shop.test: {primary: oslo, aliases: [shop.test], root: ./site, tls: auto, secondaries: {rome, bern, kiev}}
";

async fn start(topology: &str, hosts: &[&str]) -> Cluster {
    let mut cluster = Cluster::new(topology);
    fs::create_dir(cluster.folder().join("site")).unwrap();
    fs::write(cluster.folder().join("site/page"), "hello").unwrap();
    hosts.iter().for_each(|host| cluster.spawn(host, &[]));
    for host in hosts.iter().filter(|host| OWN.contains(host)) {
        cluster.ready(host).await;
    }
    cluster
}

/// The certificate that `host` shows for `name`. With a root, it is checked and the page is fetched.
async fn shown(cluster: &Cluster, host: &str, name: &str, root: Option<&str>) -> Option<Vec<u8>> {
    let address = cluster.address(&format!("{host}.https")).parse().unwrap();
    let client = match root.map(|root| reqwest::Certificate::from_pem(root.as_bytes())) {
        Some(root) => client().tls_certs_only([root.unwrap()]),
        None => client().tls_danger_accept_invalid_certs(true),
    };
    let client = client
        .tls_info(true)
        .resolve(name, address)
        .build()
        .unwrap();
    let response = client
        .get(format!("https://{name}/page"))
        .send()
        .await
        .ok()?;
    let certificate = response.extensions().get::<TlsInfo>()?.peer_certificate()?;
    let certificate = certificate.to_vec();
    (root.is_none() || response.text().await.ok()? == "hello").then_some(certificate)
}

async fn until_shown(cluster: &Cluster, host: &str, name: &str, root: Option<&str>) -> Vec<u8> {
    let what = format!("{host} serves {name}");
    eventually(&what, async || shown(cluster, host, name, root).await).await
}

/// The status and `Location` of the answer to plain HTTP.
async fn plain(cluster: &Cluster, host: &str, target: &str, scheme: Option<&str>) -> (u16, String) {
    let address = cluster.address(&format!("{host}.web"));
    let request = client()
        .build()
        .unwrap()
        .get(format!("http://{address}{target}"));
    let mut request = request.header("host", address.replace("127.0.0.1", SITE));
    if let Some(scheme) = scheme {
        request = request.header("x-forwarded-proto", scheme);
    }
    let response = request.send().await.unwrap();
    let location = response.headers().get("location");
    let location = location.map_or("", |location| location.to_str().unwrap());
    (response.status().as_u16(), location.to_owned())
}

fn stored(cluster: &Cluster, host: &str, name: &str) -> PathBuf {
    (cluster.folder()).join(format!(".worldtree/{host}/acme/{name}"))
}

#[tokio::test]
#[ignore = "needs pebble"]
async fn one_order_serves_three_hosts_and_outlasts_restarts_and_a_lost_disk() {
    let mut pebble = Pebble::stopped();
    let topology = FOUR.to_owned() + &pebble.topology_line();
    let mut cluster = start(&topology, &["a", "b", "c", "p"]).await;

    // While the CA is down, every host says so, and plain HTTP is served.
    let failure = ["on a: certificate of www.shop.test", "Connection refused"];
    until_problem(&cluster, "c", &failure).await;
    assert_eq!(plain(&cluster, "a", "/page", None).await.0, 200);

    // The CA asks only a secondary.
    let secondary = cluster.address("b.web");
    let root = pebble.start(secondary, Resolver::Knowing(&NAMES)).await;
    cluster.process("a").signal("HUP");
    let first = until_shown(&cluster, "a", SITE, Some(&root)).await;
    for (host, leaf) in OWN.into_iter().zip(&NAMES[2..]) {
        for name in [SITE, "shop.test", leaf] {
            assert_eq!(until_shown(&cluster, host, name, Some(&root)).await, first);
        }
    }
    until_no_problem(&cluster, "c").await;
    let secure = cluster.address("b.https").replace("127.0.0.1", SITE);
    let moved = (308, format!("https://{secure}/a%20b?c=d"));
    assert_eq!(
        plain(&cluster, "b", "/a%20b?c=d", Some("https")).await,
        moved
    );
    let challenge = "/.well-known/acme-challenge/unknown";
    assert_eq!(plain(&cluster, "b", challenge, None).await.0, 404);

    // The ordering host comes back without its certificates, and takes them from the others.
    let account = fs::read(stored(&cluster, "a", "account")).unwrap();
    cluster.kill("a");
    fs::remove_dir_all(stored(&cluster, "a", "")).unwrap();
    cluster.restart("a").await;
    assert_eq!(until_shown(&cluster, "a", SITE, Some(&root)).await, first);
    for host in OWN {
        for file in ["account", "sites/www.shop.test"] {
            let read = async || stored(&cluster, host, file).metadata().ok();
            let file = eventually("it is stored", read).await;
            assert_eq!(file.permissions().mode() & 0o777, 0o600);
        }
        assert_eq!(
            fs::read(stored(&cluster, host, "account")).unwrap(),
            account
        );
    }
    assert_eq!(
        (pebble.logged("Added order"), pebble.logged(ISSUED)),
        (1, 1)
    );

    // The partner serves the site, but has no key.
    let serves = async || (plain(&cluster, "p", "/page", None).await.0 == 200).then_some(());
    eventually("the partner serves plain HTTP", serves).await;
    assert_eq!(shown(&cluster, "p", SITE, None).await, None);
    assert!(!stored(&cluster, "p", "").exists());

    let snapshot = cluster.folder().join("saved").display().to_string();
    cluster
        .api("c")
        .run(&["snapshot", "save", &snapshot])
        .success();

    // A host that no longer serves the site gives up its key.
    cluster.edit(&topology.replace("rome, bern,", "rome,"));
    let key = stored(&cluster, "c", "sites/www.shop.test");
    eventually("c has no key", async || (!key.exists()).then_some(())).await;

    // A host that starts alone has its certificate at once.
    pebble.stop();
    OWN.into_iter().for_each(|host| cluster.kill(host));
    cluster.spawn("b", &[]);
    assert_eq!(until_shown(&cluster, "b", SITE, None).await, first);

    // A new cluster has it from the snapshot, while the CA is still down.
    cluster.kill("b");
    cluster.kill("p");
    fs::remove_dir_all(cluster.folder().join(".worldtree")).unwrap();
    for host in ["a", "b", "c", "p"] {
        cluster.spawn(
            host,
            if host == "c" {
                &["--restore", "saved"]
            } else {
                &[]
            },
        );
    }
    assert_eq!(until_shown(&cluster, "b", SITE, Some(&root)).await, first);
}

#[tokio::test]
#[ignore = "needs pebble"]
async fn another_host_renews_when_the_first_is_lost_and_the_old_certificate_stays_without_the_ca() {
    let mut pebble = Pebble::stopped();
    pebble.lifetime = 15;
    let topology = FOUR.to_owned() + &pebble.topology_line();
    let mut cluster = start(&topology, &["a", "b", "c", "p"]).await;
    let partner = cluster.address("p.web").to_owned();
    let listens = async || std::net::TcpStream::connect(&partner).ok();
    eventually("the partner listens", listens).await;
    // The CA asks only the partner.
    pebble.start(&partner, Resolver::Knowing(&NAMES)).await;
    cluster.process("a").signal("HUP");
    let first = until_shown(&cluster, "b", SITE, None).await;
    cluster.kill("a");
    cluster.process("b").prints("obtained a certificate").await;
    assert_eq!(pebble.logged("accounts in memory"), 1);
    pebble.stop();
    let second = eventually("c has the renewed certificate", async || {
        let [b, c] = [
            shown(&cluster, "b", SITE, None).await?,
            shown(&cluster, "c", SITE, None).await?,
        ];
        (b == c && b != first).then_some(b)
    })
    .await;
    let parts = ["on b: certificate of", "it expire", "the order failed"];
    until_problem(&cluster, "c", &parts).await;
    assert_eq!(shown(&cluster, "c", SITE, None).await, Some(second));
    assert!(
        !cluster
            .process("c")
            .stderr()
            .contains("obtained a certificate")
    );
}

#[tokio::test]
#[ignore = "needs pebble and dig"]
async fn our_own_dns_proves_every_name_where_http_cannot_and_hands_out_no_partner() {
    let mut pebble = Pebble::stopped();
    // The name server is on a host that serves no site. The client is in the partner's leaf.
    let topology = (FOUR.replace("web: {listen: $c.web, https: $c.https}", "dns: $c.dns"))
        .replace("rome, bern,", "rome,")
        .replace("{hosts: p}", "{hosts: p, networks: 127.0.0.0/8}");
    let topology = topology + &pebble.topology_line();
    let mut cluster = start(&topology, &["a", "b", "c", "p"]).await;
    let dns = cluster.address("c.dns").to_owned();
    let root = pebble.start(&free_address(), Resolver::At(&dns)).await;
    cluster.process("a").signal("HUP");
    for (host, name) in ["a", "b", "a", "b"].into_iter().zip(NAMES) {
        until_shown(&cluster, host, name, Some(&root)).await;
    }
    assert_eq!(pebble.logged(ISSUED), 1);
    assert!(!stored(&cluster, "c", "").exists());

    let dig = |name, kind| {
        let server = ["@127.0.0.1", "-p", dns.rsplit(':').next().unwrap()];
        Finished::of(
            Command::new("dig")
                .args(server)
                .args(["+short", name, kind]),
        )
        .success()
    };
    let is_gone = async || {
        dig("_acme-challenge.shop.test", "TXT")
            .is_empty()
            .then_some(())
    };
    eventually("the challenge is withdrawn", is_gone).await;
    let serves = async || (plain(&cluster, "p", "/page", None).await.0 == 200).then_some(());
    eventually("the partner serves plain HTTP", serves).await;
    assert_eq!(dig(SITE, "A"), "127.0.0.1\n");
}

#[tokio::test]
#[ignore = "needs pebble"]
async fn a_leafs_name_that_fails_is_left_out_and_an_alias_that_fails_is_a_problem() {
    let mut pebble = Pebble::stopped();
    let topology = "version: 1
hosts: {a: {api: $a.api, mesh: $a.mesh, web: {listen: $a.web, https: $a.https}}}
tree: {world: {children: {oslo, rome}}}
sites: {www.shop.test: {primary: oslo, root: ./site, tls: auto, secondaries: {rome}}}
security: {trusted_proxies: 127.0.0.1}
";
    let topology = topology.to_owned() + &pebble.topology_line();
    let mut cluster = start(&topology, &["a"]).await;
    let known = Resolver::Knowing(&[SITE]);
    let root = pebble.start(cluster.address("a.web"), known).await;
    cluster.process("a").signal("HUP");
    let first = until_shown(&cluster, "a", SITE, Some(&root)).await;
    until_no_problem(&cluster, "a").await;

    // Behind a proxy, only a client that is known to speak plain HTTP is sent on.
    let through = async |scheme| plain(&cluster, "a", "/page", scheme).await;
    assert_eq!(
        through(Some("http")).await,
        (308, format!("https://{SITE}/page"))
    );
    assert_eq!(
        (through(Some("https")).await.0, through(None).await.0),
        (200, 200)
    );

    cluster.edit(&topology.replace("root:", "aliases: typo.test, root:"));
    until_problem(&cluster, "a", &["the order failed", "typo.test by HTTP"]).await;
    assert_eq!(shown(&cluster, "a", SITE, Some(&root)).await, Some(first));
    cluster.edit(&topology);
    until_no_problem(&cluster, "a").await;
    assert_eq!(pebble.logged(ISSUED), 1);
}
