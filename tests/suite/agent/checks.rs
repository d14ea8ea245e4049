//! Checks that an agent runs on its own machine.

use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;

use super::*;

async fn listen() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

/// Gives the request, which ends in `end`.
async fn answer(mut stream: impl AsyncRead + AsyncWrite + Unpin, end: &str, status: u16) -> String {
    let mut request = Vec::new();
    while !request.ends_with(end.as_bytes()) {
        assert!(stream.read_buf(&mut request).await.unwrap() > 0);
    }
    let head = format!("HTTP/1.1 {status} X\r\nLocation: /next\r\nContent-Length: 0\r\n\r\n");
    stream.write_all(head.as_bytes()).await.unwrap();
    stream.flush().await.unwrap();
    String::from_utf8(request).unwrap()
}

#[tokio::test]
async fn a_check_on_localhost_has_its_method_headers_and_body_and_the_cluster_learns_none() {
    let ((cluster, host, agent), (listener, port)) = (start().await, listen().await);
    let check = json!({"HTTP": format!("http://localhost:{port}/up"), "Interval": "100ms", "Timeout": "1h", "Method": "POST",
        "Header": {"X-Key": ["hush-1", "hush-2"], "Host": ["shop.test"]}, "Body": "ping", "DisableRedirects": true});
    register(
        &agent.api,
        json!({"Name": "web", "Port": port, "Check": check}),
    )
    .await;
    for (status, health, reason) in [
        (200, "passing", ""),
        (429, "warning", "status 429"),
        (302, "failing", "status 302"),
    ] {
        let request = answer(listener.accept().await.unwrap().0, "ping", status)
            .await
            .to_lowercase();
        for part in [
            "post /up http/1.1",
            "x-key: hush-1\r\nx-key: hush-2",
            "host: shop.test",
        ] {
            assert!(request.contains(part), "{request}");
        }
        assert!(health_becomes(&host, "web", health).await.ends_with(reason));
    }
    let file = cluster.folder().join("snapshot");
    host.run(&["snapshot", "save", file.to_str().unwrap()])
        .success();
    let stored = String::from_utf8_lossy(&std::fs::read(file).unwrap()).into_owned();
    assert!(stored.contains("service:web") && !stored.contains("hush"));
}

#[tokio::test]
async fn after_the_first_try_thresholds_count_tries_in_a_row() {
    let ((_cluster, _, agent), (listener, port)) = (start().await, listen().await);
    let check = json!({"HTTP": format!("http://127.0.0.1:{port}/"), "Interval": "100ms", "Timeout": "1h",
        "SuccessBeforePassing": 2, "FailuresBeforeWarning": 2, "FailuresBeforeCritical": 3});
    register(&agent.api, json!({"Name": "web", "Check": check})).await;
    let mut next = listener.accept().await.unwrap().0;
    for (status, expected) in [
        (200, "passing"),
        (500, "passing"),
        (200, "passing"),
        (500, "passing"),
        (500, "warning"),
        (500, "critical"),
        (200, "critical"),
        (200, "passing"),
    ] {
        answer(next, "\r\n\r\n", status).await;
        // The next try begins only once the last has been judged.
        next = listener.accept().await.unwrap().0;
        assert_eq!(
            read(&agent.api, "/v1/agent/checks").await["service:web"]["Status"],
            expected
        );
    }
}

#[tokio::test]
async fn a_certificate_is_verified_unless_the_check_says_otherwise() {
    let ((_cluster, host, agent), (listener, port)) = (start().await, listen().await);
    let made = rcgen::generate_simple_self_signed(["shop.test".to_owned()]).unwrap();
    #[allow(deprecated, reason = "the other provider needs cmake to build")]
    let config = rustls::ServerConfig::builder_with_provider(Arc::new(
        rustls::crypto::ring::default_provider(),
    ));
    let config = config
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth();
    let config = config.with_single_cert(vec![made.cert.der().clone()], made.signing_key.into());
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap()));
    let mut check = json!({"HTTP": format!("https://127.0.0.1:{port}/"), "Interval": "1h", "Timeout": "1h", "TLSServerName": "shop.test"});
    register(&agent.api, json!({"Name": "web", "Check": check})).await;
    assert!(
        acceptor
            .accept(listener.accept().await.unwrap().0)
            .await
            .is_err()
    );
    eventually("the reason is known", async || {
        health_becomes(&host, "web", "failing")
            .await
            .contains("certificate")
            .then_some(())
    })
    .await;

    check["TLSSkipVerify"] = true.into();
    register(&agent.api, json!({"Name": "web", "Check": check})).await;
    let stream = acceptor
        .accept(listener.accept().await.unwrap().0)
        .await
        .unwrap();
    assert_eq!(stream.get_ref().1.server_name(), Some("shop.test"));
    answer(stream, "\r\n\r\n", 200).await;
    health_becomes(&host, "web", "passing").await;
}

#[tokio::test]
async fn a_check_of_the_machine_counts_for_each_of_its_services() {
    let (_cluster, host, agent) = start().await;
    register(&agent.api, json!({"Name": "web", "Port": 80})).await;
    let check = json!({"Name": "disk", "TTL": "1h", "Status": "passing"});
    assert_eq!(
        agent
            .api
            .call(Method::PUT, "/v1/agent/check/register", Some(check))
            .await
            .0,
        200
    );
    assert_eq!(
        put(&agent.api, "/v1/agent/check/fail/disk?note=full").await,
        200
    );
    assert_eq!(
        health_becomes(&host, "web", "failing").await,
        "the machine's check disk: full"
    );
    assert_eq!(
        agent.api.get("/v1/agent/health/service/name/web").await.0,
        503
    );
    assert_eq!(
        put(&agent.api, "/v1/agent/check/deregister/disk").await,
        200
    );
    health_becomes(&host, "web", "passing").await;
}

#[tokio::test]
async fn a_ttl_runs_out_and_a_service_that_fails_for_long_is_removed() {
    let (_cluster, host, agent) = start().await;
    register(
        &agent.api,
        json!({"Name": "web", "Check": {"TTL": "1s", "Status": "passing"}}),
    )
    .await;
    register(
        &agent.api,
        json!({"Name": "db", "Check": {"TTL": "1s", "DeregisterCriticalServiceAfter": "1s"}}),
    )
    .await;
    assert!(
        health_becomes(&host, "web", "failing")
            .await
            .ends_with("TTL expired")
    );
    eventually("db is gone", async || {
        (read(&agent.api, "/v1/catalog/services").await == json!({"web": []})).then_some(())
    })
    .await;
}
