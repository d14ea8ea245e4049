//! Tokens, the checks of an open API, trusted proxies and TLS, against real processes.

use std::fs;

use reqwest::Method;
use serde_json::{Value, json};

use crate::process::{Cluster, Finished, command, eventually};
use crate::running::status_shows;

fn world(security: &str) -> String {
    format!(
        "version: 1
hosts: {{solo: {{api: $solo.api}}}}
tree: {{world: {{children: {{north: {{children: {{oslo}}}}, rome: {{networks: 192.0.2.0/24}}}}}}}}
security: {{{security}}}"
    )
}

fn run(cluster: &Cluster, line: &str) -> Finished {
    Finished::of(command(&line.split(' ').collect::<Vec<_>>()).current_dir(cluster.folder()))
}

/// The `Authorization` header of a new token.
fn token(cluster: &Cluster, grant: &str) -> String {
    format!(
        "Bearer {}",
        run(cluster, &format!("token create {grant}"))
            .success()
            .trim()
    )
}

/// A self-signed certificate for loopback, as `NAME.crt` and `NAME.key`.
fn write_certificate(cluster: &Cluster, name: &str) {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let path = cluster.folder().join(name);
    fs::write(path.with_extension("crt"), made.cert.pem()).unwrap();
    fs::write(path.with_extension("key"), made.signing_key.serialize_pem()).unwrap();
}

async fn call(
    cluster: &Cluster,
    method: Method,
    path: &str,
    headers: &[(&str, &str)],
    body: Option<Value>,
) -> (u16, Value) {
    let mut request = cluster.api("solo").request(method, path);
    for (name, value) in headers {
        request = request.header(*name, *value);
    }
    let response = body
        .into_iter()
        .fold(request, |request, body| request.json(&body))
        .send()
        .await
        .unwrap();
    (
        response.status().as_u16(),
        response.json().await.unwrap_or_default(),
    )
}

async fn get(cluster: &Cluster, path: &str, headers: &[(&str, &str)]) -> u16 {
    call(cluster, Method::GET, path, headers, None).await.0
}

async fn insert(cluster: &Cluster, token: &str, handle: &str, domain: &str) -> u16 {
    let (path, body) = (
        format!("/api/v1/objects/{handle}/addresses"),
        json!({"domain": domain, "address": "x"}),
    );
    call(
        cluster,
        Method::PUT,
        &path,
        &[("authorization", token)],
        Some(body),
    )
    .await
    .0
}

async fn until_status_is(cluster: &Cluster, token: &str, expected: u16) {
    eventually(&format!("the token gets {expected}"), async || {
        (get(cluster, "/api/v1/status", &[("authorization", token)]).await == expected)
            .then_some(())
    })
    .await;
}

#[tokio::test]
async fn without_a_token_every_route_but_the_probes_gives_nothing() {
    let mut cluster = Cluster::new(&world("tokens: ./keys.yaml"));
    assert!(
        run(&cluster, "run")
            .failure(2)
            .contains("`worldtree token create`")
    );
    let (admin, expired) = (
        token(&cluster, "root --right admin"),
        token(&cluster, "old --right admin --expires 0s"),
    );
    cluster.restart("solo").await;
    let routes = call(
        &cluster,
        Method::GET,
        "/api/v1/openapi.json",
        &[("authorization", &admin)],
        None,
    )
    .await
    .1;
    let routes = routes["paths"].as_object().unwrap();
    assert!(routes.len() > 10);
    for (path, methods) in routes {
        let expected = if ["/healthz", "/readyz"].contains(&path.as_str()) {
            200
        } else {
            401
        };
        for method in methods.as_object().unwrap().keys() {
            for credentials in [
                "",
                "Bearer wt_0",
                &expired,
                &admin.replace("Bearer", "Basic"),
            ] {
                let (method, path) = (
                    method.to_uppercase().parse().unwrap(),
                    path.replace(['{', '}'], ""),
                );
                let status = call(
                    &cluster,
                    method,
                    &path,
                    &[("authorization", credentials)],
                    None,
                )
                .await
                .0;
                assert_eq!(status, expected, "{path} with {credentials:?}");
            }
        }
    }
    let secret = &admin["Bearer ".len()..];
    cluster
        .api("solo")
        .run(&["status", "--token", secret])
        .success();
    assert!(
        cluster
            .api("solo")
            .run(&["status"])
            .failure(1)
            .contains("--token")
    );
    let kept = fs::read_to_string(cluster.folder().join("keys.yaml")).unwrap();
    let shown = run(&cluster, "token list").success();
    assert!(
        shown.contains("root")
            && ![kept, shown, cluster.process("solo").stderr()]
                .concat()
                .contains(secret)
    );
}

#[tokio::test]
async fn a_token_does_only_what_it_grants_and_owns_what_it_inserts() {
    let mut cluster = Cluster::new(&world("tokens: ./tokens.yaml"));
    let grants = [
        "eve",
        "ada --right write --domain north --handle-prefix printer-",
        "bob --right write",
        "ada --right write",
        "root --right admin",
    ];
    let [reader, narrow, bob, ada, admin] = grants.map(|grant| token(&cluster, grant));
    assert!(
        run(&cluster, "token create ada --domain nort")
            .failure(2)
            .contains("did you mean `world/north`?")
    );
    cluster.restart("solo").await;
    for (token, handle, domain, expected) in [
        (&reader, "printer-1", "oslo", 403),
        (&narrow, "printer-1", "rome", 403),
        (&narrow, "scanner-1", "oslo", 403),
        (&narrow, "Printer-1", "oslo", 200),
        (&bob, "printer-1", "oslo", 403),
        (&ada, "printer-1", "oslo", 200),
        (&admin, "printer-1", "oslo", 200),
    ] {
        assert_eq!(
            insert(&cluster, token, handle, domain).await,
            expected,
            "{handle} in {domain}"
        );
    }
    assert_eq!(
        get(
            &cluster,
            "/api/v1/objects/printer-1",
            &[("authorization", &reader)]
        )
        .await,
        200
    );
    assert_eq!(
        get(
            &cluster,
            "/api/v1/objects/other?from=oslo",
            &[("authorization", &narrow)]
        )
        .await,
        403
    );
}

#[tokio::test]
async fn tokens_come_and_go_without_a_restart() {
    let mut cluster = Cluster::start(&world(""), &["solo"]).await;
    let first = token(&cluster, "first");
    cluster.edit(&world("tokens: ./tokens.yaml"));
    until_status_is(&cluster, "", 401).await;
    let second = token(&cluster, "second");
    until_status_is(&cluster, &second, 200).await;
    run(&cluster, "token revoke first").success();
    until_status_is(&cluster, &first, 401).await;
    assert!(
        run(&cluster, "token revoke first")
            .failure(1)
            .contains("no token")
    );

    let file = cluster.folder().join("tokens.yaml");
    fs::write(&file, "version: 1\ntokns: []").unwrap();
    cluster
        .process("solo")
        .prints("did you mean `tokens`?")
        .await;
    assert_eq!(
        get(&cluster, "/api/v1/status", &[("authorization", &second)]).await,
        200
    );
    assert!(
        run(&cluster, "token create third")
            .failure(2)
            .contains("tokens.yaml:2:1")
    );
    fs::remove_file(&file).unwrap();
    until_status_is(&cluster, &second, 401).await;
}

#[test]
fn tokens_made_at_the_same_time_are_all_kept() {
    let cluster = Cluster::new(&world("tokens: ./tokens.yaml"));
    let folder = cluster.folder();
    let started = ["a", "b", "c", "d", "e", "f"].map(|identity| {
        let mut create = command(&["token", "create", identity]);
        create.current_dir(folder);
        std::thread::spawn(move || Finished::of(&mut create).success())
    });
    started
        .into_iter()
        .for_each(|thread| drop(thread.join().unwrap()));
    assert_eq!(
        run(&cluster, "token list --json")
            .json()
            .as_array()
            .unwrap()
            .len(),
        6
    );
    #[cfg(unix)]
    {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(
            fs::metadata(folder.join("tokens.yaml"))
                .unwrap()
                .permissions()
                .mode()
                & 0o077,
            0
        );
    }
}

#[tokio::test]
async fn an_open_api_refuses_web_pages() {
    let mut cluster = Cluster::start(&world("allowed_hosts: [tree.test]"), &["solo"]).await;
    let own = cluster.api("solo").url;
    for (headers, expected) in [
        (&[("origin", own.as_str())][..], 200),
        (&[("host", "localhost:1")], 200),
        (
            &[("host", "Tree.test"), ("origin", "https://tree.test")],
            200,
        ),
        (&[("origin", "http://page.test")], 403),
        (&[("origin", "null")], 403),
        (
            &[("host", "page.test"), ("origin", "http://page.test")],
            403,
        ),
        (
            &[("host", "page.test"), ("x-forwarded-host", "localhost")],
            403,
        ),
    ] {
        assert_eq!(
            get(&cluster, "/api/v1/status", headers).await,
            expected,
            "{headers:?}"
        );
    }
    cluster.edit(&world("").replace("$solo.api", "0.0.0.0:7400"));
    status_shows(&cluster.api("solo"), "off loopback", true).await;
}

#[tokio::test]
async fn only_a_trusted_proxy_can_say_where_a_client_is() {
    let mut cluster = Cluster::start(&world(""), &["solo"]).await;
    insert(&cluster, "", "printer", "oslo").await;
    let asked_from = async |cluster: &Cluster| {
        let headers = [("x-forwarded-for", "192.0.2.7")];
        call(
            cluster,
            Method::GET,
            "/api/v1/objects/printer?trace=true",
            &headers,
            None,
        )
        .await
        .1["visited"][0]
            .clone()
    };
    assert_eq!(asked_from(&cluster).await, "world/north/oslo");
    cluster.edit(&world("trusted_proxies: [127.0.0.0/8]"));
    eventually("the proxy is believed", async || {
        (asked_from(&cluster).await == "world/rome").then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_api_speaks_tls_and_takes_a_new_certificate_without_a_restart() {
    let api = "{listen: $solo.api, tls: {cert: api.crt, key: api.key}}";
    let mut cluster = Cluster::new(&world("").replace("$solo.api", api));
    let folder = cluster.folder().to_owned();
    for name in ["old", "new"] {
        write_certificate(&cluster, name);
    }
    let install = |from: &str, to: &str| fs::copy(folder.join(from), folder.join(to)).unwrap();
    let server = format!("https://{}", cluster.address("solo.api"));
    let status = |cluster: &Cluster, trusted: &str| {
        run(cluster, &format!("status --server {server} --ca {trusted}"))
    };

    install("old.crt", "api.crt");
    install("new.key", "api.key");
    assert!(
        run(&cluster, "run")
            .failure(2)
            .contains("api.key cannot be used with")
    );
    install("old.key", "api.key");
    cluster.spawn("solo", &[]);
    cluster.process("solo").prints("ready").await;
    status(&cluster, "new.crt").failure(1);
    assert_eq!(cluster.api("solo").get("/healthz").await.0, 0);

    install("new.crt", "api.crt");
    cluster.process("solo").prints("cannot be used with").await;
    assert!(
        status(&cluster, "old.crt")
            .stdout
            .contains("cannot be used with")
    );
    install("new.key", "api.key");
    cluster.process("solo").prints("the problem is gone").await;
    status(&cluster, "new.crt").success();
    status(&cluster, "old.crt").failure(1);
}

#[tokio::test]
async fn certificates_and_then_the_ca_are_replaced_while_hosts_serve() {
    let mut cluster = Cluster::new(
        "version: 1
hosts: {a: {api: $a.api, mesh: $a.mesh}, b: {api: $b.api, mesh: $b.mesh}}
tree: {world: {children: {oslo, rome: {hosts: b}}}}
security: {mesh: ./certs}",
    );
    assert!(
        run(&cluster, "run --host a")
            .failure(1)
            .contains("`worldtree certs`")
    );
    assert_eq!(run(&cluster, "certs").success().lines().count(), 6);
    assert_eq!(run(&cluster, "certs").success(), "");
    assert!(
        run(&cluster, "certs --renew c")
            .failure(2)
            .contains("no host `c`")
    );
    let certs = cluster.folder().join("certs");
    let stolen =
        ["b.crt", "b.key"].map(|name| (certs.join(name), fs::read(certs.join(name)).unwrap()));
    cluster.spawn("a", &[]);
    cluster.restart("b").await;
    cluster.ready("a").await;
    let api = cluster.api("a");
    let reaches_b = async || (api.insert("printer", "rome", "x").await.0 == 200).then_some(());
    eventually("a reaches b", reaches_b).await;

    for step in ["certs --renew", "certs --replace-ca", "certs --drop-old-ca"] {
        let reloads = |cluster: &mut Cluster| {
            cluster
                .process("a")
                .stderr()
                .matches("loaded the mesh certificates")
                .count()
        };
        let before = reloads(&mut cluster);
        assert_ne!(run(&cluster, step).success(), "");
        eventually(step, async || {
            (reloads(&mut cluster) > before).then_some(())
        })
        .await;
        eventually("a reaches b", reaches_b).await;
    }

    cluster.stop("b").await.success();
    stolen
        .iter()
        .for_each(|(path, pem)| fs::write(path, pem).unwrap());
    cluster.spawn("b", &[]);
    status_shows(&cluster.api("b"), "b.crt", true).await;
    assert_eq!(reaches_b().await, None);
    assert_eq!(run(&cluster, "certs").success().lines().count(), 2);
    eventually("a reaches b again", reaches_b).await;
}

#[tokio::test]
async fn an_edit_turns_tls_on_once_the_certificate_is_there() {
    let mut cluster = Cluster::start(&world(""), &["solo"]).await;
    let api = "{listen: $solo.api, tls: {cert: api.crt, key: api.key}}";
    cluster.edit(&world("").replace("$solo.api", api));
    status_shows(&cluster.api("solo"), "api.crt: cannot read it", true).await;
    write_certificate(&cluster, "api");
    let status = format!(
        "status --server https://{} --ca api.crt",
        cluster.address("solo.api")
    );
    eventually("TLS is on", async || {
        (run(&cluster, &status).status == Some(0)).then_some(())
    })
    .await;
}

#[tokio::test]
async fn revoking_a_token_ends_its_watch_even_with_a_broken_topology() {
    let mut cluster = Cluster::new(&world("tokens: ./tokens.yaml"));
    let (reader, writer) = (token(&cluster, "eve"), token(&cluster, "ada --right write"));
    cluster.restart("solo").await;
    let request = cluster
        .api("solo")
        .request(Method::GET, "/api/v1/objects/printer/watch");
    let watch = request
        .header("authorization", &reader)
        .send()
        .await
        .unwrap();
    cluster.edit("broken");
    run(&cluster, "token revoke eve --file tokens.yaml").success();
    until_status_is(&cluster, &reader, 401).await;
    assert_eq!(insert(&cluster, &writer, "printer", "oslo").await, 200);
    let heard = watch.text().await.unwrap();
    assert!(
        heard.contains("invalid_token") && !heard.contains("oslo"),
        "{heard}"
    );
}
