//! Checks that are registered by themselves, and what else decides whether a service is listed as well.

use super::*;

const PASSING: &str = "/v1/health/service/vault?passing";

async fn add_check(api: &Api, check: Value) -> (u16, Value) {
    api.call(Method::PUT, "/v1/agent/check/register", Some(check))
        .await
}

async fn passes(api: &Api) -> bool {
    let is_listed = read(api, PASSING).await != json!([]);
    assert_eq!(api.lookup("vault", "oslo").await.0 == 200, is_listed);
    is_listed
}

#[tokio::test]
async fn a_sealed_vault_is_not_passing_even_while_it_registers_again() {
    let (_cluster, api) = start().await;
    let service = |port: u16| json!({"Name": "vault", "ID": "v", "Port": port});
    let sealed = json!({"ID": "v:sealed", "Name": "Sealed", "Notes": "n", "ServiceID": "v", "TTL": "1h", "Status": "critical"});
    register(&api, service(8200)).await;
    assert_eq!(add_check(&api, sealed.clone()).await.0, 200);
    assert!(!passes(&api).await);
    for port in [8200, 8201] {
        register(&api, service(port)).await;
        assert!(!passes(&api).await, "{port}");
    }
    assert_eq!(
        read(&api, "/v1/agent/checks").await["v:sealed"]["Name"],
        "Sealed"
    );

    assert_eq!(put(&api, "/v1/agent/check/pass/v:sealed").await, 200);
    assert_eq!(add_check(&api, sealed.clone()).await.0, 200);
    assert!(passes(&api).await, "the same check keeps its state");
    assert_eq!(put(&api, "/v1/agent/check/fail/v:sealed").await, 200);
    for status in [200, 404] {
        assert_eq!(
            put(&api, "/v1/agent/check/deregister/v:sealed").await,
            status
        );
        assert!(passes(&api).await);
    }

    assert_eq!(add_check(&api, sealed).await.0, 200);
    let replace = "/v1/agent/service/register?replace-existing-checks=true";
    assert_eq!(
        api.call(Method::PUT, replace, Some(service(8201))).await.0,
        200
    );
    assert_eq!(read(&api, "/v1/agent/checks").await, json!({}));
}

#[tokio::test]
async fn checks_that_are_added_at_once_all_stay_up_to_the_limit() {
    let (_cluster, api) = start().await;
    register(&api, json!({"Name": "vault"})).await;
    let adds = (0..17).map(|n| {
        add_check(
            &api,
            json!({"Name": format!("c{n}"), "ServiceID": "vault", "TTL": "1h"}),
        )
    });
    let mut statuses = Vec::from_iter(
        futures::future::join_all(adds)
            .await
            .iter()
            .map(|answer| answer.0),
    );
    statuses.sort();
    assert_eq!(statuses, [[200; 16].as_slice(), &[400]].concat());
    assert_eq!(
        read(&api, "/v1/agent/checks")
            .await
            .as_object()
            .unwrap()
            .len(),
        16
    );
}

#[tokio::test]
async fn a_check_that_cannot_be_added_is_refused_with_the_cause() {
    let (_cluster, api) = start().await;
    register(&api, json!({"Name": "vault"})).await;
    register(&api, json!({"Name": "web", "Check": {"TTL": "1h"}})).await;
    for (check, expected, cause) in [
        (json!({"ServiceID": "vault", "TTL": "1h"}), 400, "`Name`"),
        (
            json!({"Name": "c", "ServiceID": "none", "TTL": "1h"}),
            404,
            "Unknown service",
        ),
        (
            json!({"Name": "service:web", "ServiceID": "vault", "TTL": "1h"}),
            400,
            "service `web`",
        ),
        (
            json!({"Name": "c", "ServiceID": "vault", "TCP": "192.0.2.1:22", "Interval": "1s"}),
            400,
            "outbound.allow",
        ),
        (
            json!({"check": {"name": "c", "ttl": "1h"}}),
            400,
            "`check`: this wrapper",
        ),
    ] {
        let (status, answer) = add_check(&api, check).await;
        assert!(
            status == expected && answer.to_string().contains(cause),
            "{answer}"
        );
    }
    assert!(passes(&api).await);
    for (wrapped, key) in [
        (json!({"service": {"name": "a"}}), "service"),
        (json!({"services": [{"name": "a"}]}), "services"),
    ] {
        let (status, text) = register_from(&api, "127.0.0.1", wrapped).await;
        assert!(
            status == 400 && text.contains(&format!("`{key}`: this wrapper")),
            "{text}"
        );
    }
}

#[tokio::test]
async fn machines_that_share_a_service_id_are_told_apart_by_stable_node_ids() {
    let (mut cluster, api) = start().await;
    for (machine, status) in [("127.0.0.1", "passing"), ("10.0.0.2", "critical")] {
        let service = json!({"Name": "web", "Port": 80, "Check": {"TTL": "1h", "Status": status}});
        assert_eq!(register_from(&api, machine, service).await.0, 200);
    }
    let ids = column(&api, "/v1/catalog/service/web", "/ID").await;
    let uuid = regex::Regex::new("^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$").unwrap();
    assert!(
        ids[0] != ids[1] && uuid.is_match(ids[0].as_str().unwrap()),
        "{ids}"
    );
    assert_eq!(
        read(&api, "/v1/agent/self").await["Config"]["NodeID"],
        ids[1]
    );
    cluster.kill("a");
    cluster.restart("a").await;
    assert_eq!(
        column(&api, "/v1/health/service/web", "/Node/ID").await,
        ids
    );
    assert_eq!(
        column(&api, "/v1/health/service/web?passing", "/Node/ID").await,
        json!([ids[1]])
    );
}

#[tokio::test]
async fn the_end_of_maintenance_calls_off_a_move_and_a_new_address_does_not_end_maintenance() {
    let (_cluster, api) = start().await;
    register(&api, json!({"Name": "vault", "Port": 1})).await;
    api.run(&["will-move", "vault", "127.0.0.1:1", "--in", "paris"])
        .success();
    assert!(!passes(&api).await);
    let maintenance = "/v1/agent/service/maintenance/vault?enable=";
    assert_eq!(put(&api, &format!("{maintenance}false")).await, 200);
    assert!(passes(&api).await);

    assert_eq!(put(&api, &format!("{maintenance}true")).await, 200);
    register(&api, json!({"Name": "vault", "Port": 2})).await;
    assert!(!passes(&api).await);
}

#[tokio::test]
async fn a_65th_id_at_one_address_replaces_the_oldest_that_is_critical() {
    let (_cluster, api) = start().await;
    for number in 0..65 {
        let status = if number == 0 { "passing" } else { "critical" };
        let check = json!({"TTL": "1h", "Status": status});
        register(
            &api,
            json!({"Name": "web", "ID": format!("{number:02}"), "Port": 80, "Check": check}),
        )
        .await;
    }
    let kept = (0..65)
        .filter(|number| *number != 1)
        .map(|number| format!("{number:02}"));
    assert_eq!(
        column(&api, "/v1/catalog/service/web", "/ServiceID").await,
        Value::from_iter(kept)
    );
}
