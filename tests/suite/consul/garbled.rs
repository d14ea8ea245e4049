//! Seeded damage to a registration, which the OpenAPI document does not describe.

use std::collections::BTreeSet;

use super::*;
use crate::damage::damaged;

#[tokio::test]
async fn a_damaged_registration_is_taken_or_refused() {
    // This world allows nothing outbound.
    let (mut cluster, api) = crate::server::start().await;
    let sample = br#"{"Name":"web","ID":"w","Address":"192.0.2.1","Port":80,"Tags":["v1"],"Meta":{"os":"x"},
"Weights":{"Passing":2},"Checks":[{"TTL":"1m30s","Status":"passing","DeregisterCriticalServiceAfter":"1.5h"}]}"#;
    let mut statuses = BTreeSet::new();
    for body in damaged(&[sample], 600) {
        let request = api.request(Method::PUT, "/v1/agent/service/register");
        let status = request.body(body.clone()).send().await.unwrap().status();
        assert!(status != 500, "{}", body.escape_ascii());
        statuses.insert(status.as_u16());
    }
    assert!(statuses.is_superset(&[200, 400].into()), "{statuses:?}");
    eventually("the catalog is read", async || {
        (api.get("/v1/health/service/web").await.0 == 200).then_some(())
    })
    .await;
    assert!(!cluster.process("solo").stderr().contains("panicked"));
}
