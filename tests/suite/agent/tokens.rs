//! An agent's token serves its own machine's registrations, and nothing else.

use super::*;

async fn start(topology: &str) -> (Cluster, Agent, [String; 2]) {
    let mut cluster = Cluster::new(&format!("{topology}security: {{tokens: ./tokens.yaml}}"));
    let tokens = ["m1", "m2"].map(|name| {
        let mut create = command(&[
            "token",
            "create",
            name,
            "--right",
            "write",
            "--domain",
            "paris",
            "--handle-prefix",
            "web",
        ]);
        Finished::of(create.current_dir(cluster.folder()))
            .success()
            .trim()
            .to_owned()
    });
    cluster.restart("a").await;
    let mut agent = Agent::new("m1", "192.0.2.1", &[cluster.api("a")]);
    assert!(
        Finished::of(&mut agent.command())
            .failure(1)
            .contains("token")
    );
    agent.arguments.push(format!("--token={}", tokens[0]));
    agent.restart().await;
    register(&agent.api, json!({"Name": "web", "Port": 80})).await;
    (cluster, agent, tokens)
}

#[tokio::test]
async fn its_token_is_not_lent() {
    let (cluster, agent, [_, other]) = start(WORLD).await;
    let elsewhere = json!({"Node": "m9", "Address": "192.0.2.9", "Service": {"Service": "web"}});
    for (method, path, body) in [
        (Method::GET, "/api/v1/objects/web", None),
        (Method::GET, "/v1/catalog/services", None),
        (Method::PUT, "/v1/catalog/register", Some(elsewhere)),
        (
            Method::PUT,
            "/api/v1/objects/web/addresses",
            Some(json!({"domain": "paris", "address": "x"})),
        ),
        (Method::PUT, "/api/v1/agents/m1", Some(json!({}))),
        (Method::DELETE, "/api/v1/machines/m1", None),
    ] {
        assert_eq!(agent.api.call(method, path, body).await.0, 401, "{path}");
    }
    assert_eq!(
        agent
            .dns
            .ask("web.service.consul", RecordType::A)
            .await
            .response_code,
        ResponseCode::Refused
    );
    let refused = agent
        .api
        .call(
            Method::PUT,
            "/v1/agent/service/register",
            Some(json!({"Name": "db"})),
        )
        .await;
    assert_eq!(refused.0, 403, "{}", refused.1);
    assert_eq!(
        read(&agent.api, "/v1/agent/services")
            .await
            .as_object()
            .unwrap()
            .len(),
        1
    );
    let from_a_page = agent
        .api
        .request(Method::PUT, "/v1/agent/service/deregister/web")
        .header("Origin", "https://example.org");
    assert_eq!(from_a_page.send().await.unwrap().status(), 403);

    assert!(
        agent
            .api
            .run(&["lookup", "web", "--token", &other])
            .success()
            .contains("192.0.2.1:80")
    );
    for verb in ["drain", "forget"] {
        cluster
            .api("a")
            .run(&[verb, "m1", "--token", &other])
            .failure(1);
    }
    let mut twin = Agent::new("m1", "192.0.2.1", &[cluster.api("a")]);
    twin.arguments.push(format!("--token={other}"));
    Finished::of(&mut twin.command()).failure(1);
    agent
        .api
        .run(&["lookup", "web", "--token", &other])
        .success();
}

#[tokio::test]
async fn its_dns_tells_what_the_cluster_s_own_would() {
    let with_dns = WORLD.replace("$a.api", "$a.api, dns: $a.dns");
    let (_cluster, agent, _) = start(&with_dns).await;
    assert_eq!(
        agent.dns.answers("web.service.consul", RecordType::A).await,
        ["192.0.2.1"]
    );
    let (_cluster, agent, _) =
        start(&with_dns.replace("zone: consul", "zone: consul, allow: [10.0.0.0/8]")).await;
    assert_eq!(
        agent
            .dns
            .ask("web.service.consul", RecordType::A)
            .await
            .response_code,
        ResponseCode::Refused
    );
}
