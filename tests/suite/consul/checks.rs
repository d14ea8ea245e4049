//! Health checks of plain addresses and of registrations.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use super::*;

/// Answers each request with the status that it is set to, until it is dropped.
struct Mock {
    status: Arc<AtomicU16>,
    task: JoinHandle<()>,
}

impl Mock {
    async fn on(cluster: &Cluster) -> Self {
        let listener = TcpListener::bind(cluster.address("mock.web"))
            .await
            .unwrap();
        let status = Arc::new(AtomicU16::new(200));
        let answer = status.clone();
        let task = tokio::spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                let _ = stream.read(&mut [0; 4096]).await;
                let head = format!(
                    "HTTP/1.1 {} X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n",
                    answer.load(Ordering::SeqCst)
                );
                let _ = stream.write_all(head.as_bytes()).await;
            }
        });
        Self { status, task }
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn lookup_gives(api: &Api, handle: &str, status: u16) {
    let what = format!("a lookup of {handle} gives {status}");
    eventually(&what, async || {
        (api.lookup(handle, "oslo").await.0 == status).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_failing_address_is_disabled_until_it_passes_also_across_a_reload_and_a_restart() {
    let (mut cluster, api) = start().await;
    let (mock, target) = (
        Mock::on(&cluster).await,
        cluster.address("mock.web").to_owned(),
    );
    let insert = |handle, kind, target: &str| {
        api.run(&[
            "insert",
            handle,
            "x:1",
            "--in",
            "paris",
            kind,
            target,
            "--check-interval",
            "200ms",
        ])
    };
    insert(
        "by-http",
        "--check-http",
        &format!("http://{target}/health"),
    )
    .success();
    insert("by-tcp", "--check-tcp", &target).success();
    assert!(
        insert("other", "--check-tcp", "192.0.2.1:22")
            .failure(2)
            .contains("outbound.allow")
    );

    mock.status.store(500, Ordering::SeqCst);
    lookup_gives(&api, "by-http", 404).await;
    cluster.edit(&WORLD.replace("partitions: 2", "partitions: 1"));
    eventually("the edit is taken", async || {
        assert_ne!(api.lookup("by-http", "oslo").await.0, 200);
        read(&api, "/api/v1/status").await["actors"]["partition"]
            .eq(&4)
            .then_some(())
    })
    .await;
    cluster.kill("a");
    cluster.restart("a").await;
    assert_eq!(
        (
            api.lookup("by-http", "oslo").await.0,
            api.lookup("by-tcp", "oslo").await.0
        ),
        (404, 200)
    );

    mock.status.store(429, Ordering::SeqCst);
    lookup_gives(&api, "by-http", 200).await;
    assert_eq!(
        column(&api, "/v1/health/checks/by-http", "/Status").await,
        json!(["warning"])
    );
    drop(mock);
    lookup_gives(&api, "by-tcp", 404).await;
    api.insert("by-tcp", "paris", "x:1").await;
    assert_eq!(
        api.lookup("by-tcp", "oslo").await.0,
        200,
        "an insert without a check drops it"
    );
}

#[tokio::test]
async fn heartbeats_and_maintenance_decide_what_is_passing() {
    let (cluster, api) = start().await;
    let _mock = Mock::on(&cluster).await;
    let http = json!({"http": format!("http://{}/", cluster.address("mock.web")), "interval": "100ms", "CheckID": "page"});
    let service = json!({"Name": "web", "Port": 80, "Check": {"TTL": "1h"}, "Checks": [http]});
    register(&api, service.clone()).await;
    let (states, passing) = ("/v1/health/checks/web", "/v1/health/service/web?passing=1");
    becomes(&api, states, "/Status", json!(["critical", "passing"])).await;
    assert_eq!(
        column(&api, "/v1/health/state/critical", "/CheckID").await,
        json!(["service:web:1"])
    );

    for (verb, is_passing, lookup) in [
        ("pass", true, 200),
        ("warn", false, 200),
        ("fail", false, 404),
        ("pass", true, 200),
    ] {
        assert_eq!(
            put(
                &api,
                &format!("/v1/agent/check/{verb}/service:web:1?note=fine")
            )
            .await,
            200
        );
        assert_eq!(
            (
                read(&api, passing).await != json!([]),
                api.lookup("web", "oslo").await.0
            ),
            (is_passing, lookup),
            "{verb}"
        );
    }
    register(&api, service).await;
    assert_eq!(
        column(&api, states, "/Output").await[0],
        "fine",
        "registering again keeps the state"
    );
    assert_eq!(
        (
            put(&api, "/v1/agent/check/pass/page").await,
            put(&api, "/v1/agent/check/pass/none").await
        ),
        (400, 404)
    );

    assert_eq!(
        put(
            &api,
            "/v1/agent/service/maintenance/web?enable=true&reason=paint"
        )
        .await,
        200
    );
    assert_eq!(
        column(&api, "/v1/health/state/critical", "/Notes").await,
        json!(["paint"])
    );
    assert_eq!(api.lookup("web", "oslo").await.0, 404);
    assert_eq!(
        put(&api, "/v1/agent/service/maintenance/web?enable=false").await,
        200
    );
    assert_eq!(column(&api, passing, "/Service/ID").await, json!(["web"]));
}

#[tokio::test]
async fn a_silent_service_turns_critical_and_is_then_removed_with_its_tuple() {
    let (_cluster, api) = start().await;
    let check = json!({"TTL": "200ms", "Status": "passing"});
    register(&api, json!({"Name": "stays", "Check": check})).await;
    becomes(
        &api,
        "/v1/health/checks/stays",
        "/Output",
        json!(["TTL expired"]),
    )
    .await;

    let check =
        json!({"TTL": "200ms", "Status": "passing", "DeregisterCriticalServiceAfter": "2s"});
    register(&api, json!({"Name": "goes", "Check": check})).await;
    becomes(&api, "/v1/health/state/any", "/ServiceID", json!(["stays"])).await;
    eventually("only one tuple is left", async || {
        let names = api
            .request(Method::POST, "/api/v1/registry/query")
            .body("data(//service/@name)")
            .send()
            .await;
        (names.unwrap().text().await.unwrap().trim() == "stays").then_some(())
    })
    .await;
}
