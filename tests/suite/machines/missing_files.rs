//! A file or an address that one host lacks costs that feature there, and every host says so.

use std::net::TcpListener;
use std::time::Duration;

use super::*;
use crate::sites::client;
use crate::sites::origin::{Exchange, Origin};

fn write_certificate(machines: &Machines, host: &str, name: &str) -> reqwest::Certificate {
    let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
    fs::write(machines.path(host, &format!("{name}.crt")), made.cert.pem()).unwrap();
    let key = made.signing_key.serialize_pem();
    fs::write(machines.path(host, &format!("{name}.key")), key).unwrap();
    reqwest::Certificate::from_der(made.cert.der()).unwrap()
}

fn with_https(topology: &str) -> String {
    topology.replace("web: $b.web", "web: {listen: $b.web, https: $b.https}")
}

/// The body that b gives for this URL.
async fn fetch(
    machines: &Machines,
    url: &str,
    trusted: Option<&reqwest::Certificate>,
) -> Option<String> {
    let listener = if trusted.is_some() {
        "b.https"
    } else {
        "b.web"
    };
    let name = reqwest::Url::parse(url)
        .unwrap()
        .host_str()
        .unwrap()
        .to_owned();
    let client = client()
        .tls_certs_only(trusted.cloned())
        .resolve(&name, machines.cluster.address(listener).parse().unwrap());
    let response = client.build().unwrap().get(url).send().await.ok()?;
    response.error_for_status().ok()?.text().await.ok()
}

#[tokio::test]
async fn a_host_starts_without_a_certificate_a_root_or_a_database() {
    let mut machines = Machines::start(THREE).await;
    let site = |name: &str| {
        format!(
            "{name}: {{primary: rome, root: ./site, tls: {{cert: {name}.crt, key: {name}.key}}}}"
        )
    };
    let (one, two) = (site("one.test"), site("two.test"));
    let edit = format!(
        "{THREE}sites: {{{one}, {two}, bare.test: {{primary: rome, root: ./nowhere}}}}\ndns: {{geoip: ./cities.mmdb}}"
    );
    fs::create_dir(machines.path("b", "site")).unwrap();
    fs::write(machines.path("b", "site/page"), "hello").unwrap();
    write_certificate(&machines, "a", "one.test");
    let two = write_certificate(&machines, "b", "two.test");
    machines.save(
        "a",
        &with_https(&edit).replace("mesh: $b.mesh", "mesh: $b.mesh, dns: $b.dns"),
    );
    machines.until_at(2).await;
    machines.restart("b").await;
    for problem in [
        ["on b: tls of one.test", "one.test.crt"],
        ["on b: geoip", "cities.mmdb"],
        ["on b:", "bare.test"],
    ] {
        machines.until_problem(&problem).await;
    }
    let serves = async |url, trusted| {
        let page = eventually(url, async || fetch(&machines, url, trusted).await).await;
        assert_eq!(page, "hello");
    };
    serves("http://one.test/page", None).await;
    serves("https://two.test/page", Some(&two)).await;

    // Another site's new certificate does not hide the problem, and the missing one mends it.
    let two = write_certificate(&machines, "b", "two.test");
    serves("https://two.test/page", Some(&two)).await;
    let own = machines.api("b").get("/api/v1/status").await.1;
    assert!(own["problems"].to_string().contains("tls of one.test"));
    let one = write_certificate(&machines, "b", "one.test");
    serves("https://one.test/page", Some(&one)).await;
    let mended = |status: &Value| !status["problems"].to_string().contains("tls of");
    machines.until_all("no problem with TLS", mended).await;
}

#[tokio::test]
async fn a_host_starts_without_the_certificate_of_its_api_or_a_free_address() {
    let mut machines = Machines::start(THREE).await;
    let api = "api: {listen: $b.api, tls: {cert: 127.0.0.1.crt, key: 127.0.0.1.key}}";
    machines.save("a", &THREE.replace("api: $b.api", api));
    machines.until_at(2).await;
    machines.kill("b");
    let web = eventually("the port is free", async || {
        TcpListener::bind(machines.cluster.address("b.web")).ok()
    })
    .await;
    machines.spawn("b");
    let mut b = machines.processes.remove("b").unwrap();
    machines
        .until_problem(&["on b: web", "cannot listen"])
        .await;
    machines
        .until_problem(&["on b: tls", "127.0.0.1.crt"])
        .await;
    let through_a = machines.api("a");
    eventually("b serves its leaf", async || {
        (through_a.insert("printer", "rome", "x").await.0 == 200).then_some(())
    })
    .await;
    drop(web);
    write_certificate(&machines, "b", "127.0.0.1");
    machines.until_no_problem().await;
    let status = format!(
        "status --server https://{} --ca 127.0.0.1.crt",
        machines.cluster.address("b.api")
    );
    eventually("the API opens", async || {
        (machines.run("b", &status).status == Some(0)).then_some(())
    })
    .await;
    assert!(b.is_running());
}

#[tokio::test]
async fn a_download_outlasts_an_edit_of_its_listener() {
    // Longer than the time that requests get when a host stops.
    let origin = Origin::start(async |mut exchange: Exchange| {
        exchange.begin("200 OK\ncontent-length: 8").await;
        for _ in 0..8 {
            tokio::time::sleep(Duration::from_secs(1)).await;
            exchange.write("x").await;
        }
    })
    .await;
    let topology = format!(
        "{THREE}sites: {{one.test: {{primary: rome, origin: 'http://{}'}}}}",
        origin.address
    );
    let mut machines = Machines::start(&topology).await;
    machines
        .until_all("that it is ready", |status| status["ready"] == true)
        .await;
    machines.save_as("a", "next.yaml", &with_https(&topology));
    let edit = async {
        origin.until_asked(1).await;
        machines.run("a", "topology apply next.yaml").success();
    };
    let (body, ()) = tokio::join!(fetch(&machines, "http://one.test/slow", None), edit);
    assert_eq!(body.as_deref(), Some("xxxxxxxx"));
}
