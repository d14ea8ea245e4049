//! The same registrations, reads and DNS questions go to a real Consul and to an agent of ours.
//!
//! The answers may differ only in what docs/from-consul.md lists, and must differ in all that it lists.

use std::collections::BTreeSet;

use hickory_proto::rr::RData;

use super::*;

/// A path and a body for each PUT. All the reads follow each stage.
const STAGES: [&[(&str, &str)]; 4] = [
    &[
        (
            "agent/service/register",
            r#"{"Name": "web", "ID": "web1", "Address": "192.0.2.1", "Port": 80, "Tags": ["blue", "v1"], "Meta": {"os": "linux"},
            "Weights": {"Passing": 9, "Warning": 2}, "Check": {"TTL": "1h", "Notes": "by hand"}}"#,
        ),
        (
            "agent/service/register",
            r#"{"name": "web", "id": "web2", "address": "192.0.2.2", "port": 81, "tags": ["green"], "enable_tag_override": true,
            "checks": [{"ttl": "1h", "status": "passing"}, {"ttl": "1h", "status": "warning", "name": "second"}]}"#,
        ),
        ("agent/service/register", r#"{"Name": "bare"}"#),
        (
            "agent/service/register",
            r#"{"Name": "six", "Address": "2001:db8::6", "Port": 6, "TaggedAddresses": {"wan": {"Address": "192.0.2.6", "Port": 60}}}"#,
        ),
        ("agent/service/register", r#"{"Port": 1}"#),
        (
            "agent/service/register",
            r#"{"Name": "bad", "Check": {"TCP": "127.0.0.1:1"}}"#,
        ),
        (
            "catalog/register",
            r#"{"Node": "rds", "Address": "192.0.2.7", "NodeMeta": {"rack": "b"}, "TaggedAddresses": {"wan": "192.0.2.70"},
            "Service": {"Service": "db", "ID": "db1", "Port": 5432, "Tags": ["primary"]},
            "Check": {"CheckID": "ping", "Name": "Ping", "Status": "passing", "ServiceID": "db1", "Output": "fine"}}"#,
        ),
        ("catalog/register", r#"{"Node": "nowhere"}"#),
    ],
    &[
        ("agent/check/pass/service:web1?note=well", ""),
        (
            "agent/check/update/service:web2:2",
            r#"{"Status": "passing", "Output": "better"}"#,
        ),
        (
            "agent/check/register",
            r#"{"Name": "disk", "TTL": "1h", "Status": "passing"}"#,
        ),
        (
            "agent/check/register",
            r#"{"ID": "extra", "Name": "Extra", "ServiceID": "bare", "TTL": "1h"}"#,
        ),
        ("agent/check/pass/none", ""),
        ("agent/check/update/disk", r#"{"Status": "ill"}"#),
    ],
    &[
        ("agent/check/warn/service:web1", ""),
        (
            "agent/service/maintenance/web2?enable=true&reason=upgrade",
            "",
        ),
        ("agent/service/maintenance/none?enable=true", ""),
        ("agent/service/maintenance/web2", ""),
        ("agent/check/deregister/extra", ""),
        (
            "catalog/deregister",
            r#"{"Node": "rds", "CheckID": "ping"}"#,
        ),
    ],
    &[
        ("agent/service/maintenance/web2?enable=false", ""),
        ("agent/maintenance?enable=true&reason=kernel", ""),
        ("agent/service/deregister/six", ""),
        ("catalog/deregister", r#"{"Node": "rds"}"#),
        ("catalog/deregister", r#"{"Node": "none"}"#),
    ],
];

const READS: &str = "
agent/self agent/members agent/services agent/checks agent/service/web1 agent/service/none
agent/services?filter=Port==81 agent/checks?filter=Status!=passing
agent/health/service/id/web1 agent/health/service/name/web agent/health/service/name/none
agent/health/service/id/web2?format=text
catalog/datacenters catalog/services catalog/services?node-meta=rack:b catalog/nodes catalog/nodes?filter=Meta.rack==b
catalog/service/web catalog/service/WEB catalog/service/web?tag=blue&tag=v1 catalog/service/db catalog/service/six
catalog/service/bare catalog/service/none catalog/service/web?filter=ServiceMeta.os==linux
catalog/node/m1 catalog/node/rds catalog/node/none catalog/node-services/rds catalog/node/m1?filter=Port==80
health/service/web health/service/web?passing health/service/web?passing=false&stale health/service/web?tag=Green
health/service/db?node-meta=rack:b health/service/bare?passing health/service/none health/service/web?dc=atlantis
health/service/web?filter=blue+in+Service.Tags+or+not+Service.Port==81 health/service/web?filter=Checks.Status==warning
health/service/web?filter=Service.Meta+is+empty health/service/web?filter=Service.ID+matches+%222$%22
health/service/web?filter=Service.Prot==1 health/service/web?index=x
health/checks/web health/checks/none health/node/m1 health/node/rds health/node/none
health/state/any health/state/passing health/state/warning health/state/critical status/leader status/peers
";

const NAMES: &str = "
web.service WEB.service.paris blue.web.service green.web.service none.web.service _web._tcp.service _web._blue.service
db.service primary.db.service six.service bare.service none.service web.service.atlantis
m1.node m1.node.paris rds.node none.node
";

struct Side {
    api: Api,
    dns: Server,
}

impl Side {
    async fn call(&self, method: Method, path: &str, body: &str) -> Value {
        let request = self.api.request(method, &format!("/v1/{path}"));
        let response = request.body(body.to_owned()).send().await.unwrap();
        let (status, blocks) = (
            response.status().as_u16(),
            response.headers().contains_key("x-consul-index"),
        );
        let text = response.text().await.unwrap();
        // The words of an error are for people.
        let body = match status {
            200 | 429 | 503 => without_consul(serde_json::from_str(&text).unwrap_or(text.into())),
            _ => return json!({status.to_string(): true}),
        };
        let route = path.split('?').next().unwrap();
        json!({status.to_string(): {route: body, "X-Consul-Index": blocks}})
    }

    async fn ask(&self, name: &str, kind: RecordType) -> Value {
        let reply = self.dns.ask(&format!("{name}.consul"), kind).await;
        let resolved = |target| {
            Vec::from_iter(
                reply
                    .additionals
                    .iter()
                    .filter(|it| it.name == target)
                    .filter_map(|it| it.data.ip_addr()),
            )
        };
        let mut records = Vec::from_iter(reply.answers.iter().map(|record| match &record.data {
            RData::SRV(srv) => json!({"addresses": resolved(srv.target.clone()), "port": srv.port, "priority": srv.priority,
                "weight": srv.weight, "target": srv.target.to_string(), "TTL": record.ttl}),
            other => json!({"data": other.to_string(), "TTL": record.ttl}),
        }));
        records.sort_by_key(|record| (record["port"].as_u64(), record["data"].to_string()));
        json!({format!("{:?}", reply.response_code).to_uppercase(): {kind.to_string(): records}})
    }

    async fn read_all(&self) -> Vec<(String, Value)> {
        let mut answers = Vec::new();
        for path in READS.split_whitespace() {
            answers.push((path.to_owned(), self.call(Method::GET, path, "").await));
        }
        for name in NAMES.split_whitespace() {
            for kind in [RecordType::A, RecordType::AAAA, RecordType::SRV] {
                answers.push((format!("{name} {kind}"), self.ask(name, kind).await));
            }
        }
        answers
    }
}

/// Leaves out the service `consul`, as which its servers list themselves, and puts lists into one order.
fn without_consul(value: Value) -> Value {
    match value {
        Value::Array(items) => {
            let mut items = Vec::from_iter(items.into_iter().map(without_consul));
            let key = |item: &Value| {
                [
                    "/Node/Node",
                    "/Service/ID",
                    "/Node",
                    "/ServiceID",
                    "/CheckID",
                    "",
                ]
                .map(|at| item.pointer(at).and_then(Value::as_str).map(str::to_owned))
            };
            items.sort_by_key(key);
            items.into()
        }
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(key, _)| key != "consul")
            .map(|(key, value)| (key, without_consul(value)))
            .collect(),
        other => other,
    }
}

/// To Go's clients, all of these are the same as a field that is left out.
fn is_nothing(value: &Value) -> bool {
    match value {
        Value::Object(fields) => fields.values().all(is_nothing),
        other => [
            Value::Null,
            json!([]),
            json!(""),
            json!("0s"),
            json!(0),
            json!(false),
        ]
        .contains(other),
    }
}

/// Adds the dotted path of each field that differs, with both values. `+` marks one that Consul leaves empty.
fn compare(path: &str, theirs: &Value, ours: &Value, found: &mut Vec<(String, String)>) {
    match (theirs, ours) {
        _ if theirs == ours || is_nothing(theirs) && is_nothing(ours) => {}
        (Value::Array(a), Value::Array(b)) if a.len() == b.len() => a
            .iter()
            .zip(b)
            .for_each(|(a, b)| compare(path, a, b, found)),
        (Value::Object(_) | Value::Null, Value::Object(_) | Value::Null) => {
            let keys = [theirs, ours]
                .into_iter()
                .filter_map(Value::as_object)
                .flat_map(|fields| fields.keys());
            for key in BTreeSet::from_iter(keys) {
                let mark = if is_nothing(&theirs[key]) && !ours[key].is_array() {
                    "+"
                } else {
                    ""
                };
                compare(
                    &format!("{path}.{mark}{key}"),
                    &theirs[key],
                    &ours[key],
                    found,
                );
            }
        }
        (Value::Array(a), Value::Array(b)) => found.push((
            format!("{path}.length"),
            format!("{}, and here {}", a.len(), b.len()),
        )),
        _ => found.push((path.to_owned(), format!("{theirs}, and here {ours}"))),
    }
}

/// Adds how two answers differ. Those of different statuses are compared no further.
fn compare_answers(asked: &str, theirs: &Value, ours: &Value, found: &mut Vec<(String, String)>) {
    let [their_status, our_status] =
        [theirs, ours].map(|answer| answer.as_object().unwrap().keys().next().unwrap());
    let from = found.len();
    match their_status == our_status {
        true => compare("", &theirs[their_status], &ours[our_status], found),
        false => found.push((format!(".{their_status} → {our_status}"), String::new())),
    }
    found[from..]
        .iter_mut()
        .for_each(|(_, values)| *values = format!("{asked}: {values}"));
}

/// The names in the first column of the table under this heading.
fn listed_under(heading: &str) -> Vec<&'static str> {
    let page = include_str!("../../../../docs/from-consul.md");
    let section = page
        .split_once(heading)
        .unwrap()
        .1
        .split("\n#")
        .next()
        .unwrap();
    let cells = section.lines().filter_map(|row| row.split('|').nth(1));
    cells
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .collect()
}

/// It runs in memory and on loopback, and does not look for updates.
async fn start_consul(node_id: &str) -> (Process, Side) {
    let [http, dns, lan, server] = [(); 4].map(|()| free_address());
    let port = |address: &str| address.split_once(':').unwrap().1.to_owned();
    let ports = format!(
        "http = {}, dns = {}, serf_lan = {}, server = {}",
        port(&http),
        port(&dns),
        port(&lan),
        port(&server)
    );
    let settings = format!(
        "disable_update_check = true\nconnect {{ enabled = false }}\nports {{ {ports}, serf_wan = -1, grpc = -1 }}"
    );
    let mut process = Process::spawn(consul().args([
        "agent",
        "-dev",
        "-node=m1",
        "-datacenter=paris",
        "-bind=127.0.0.1",
        "-node-id",
        node_id,
        "-hcl",
        &settings,
    ]));
    process.prints("Synced node info").await;
    (
        process,
        Side {
            api: Api::at(&http),
            dns: Server(dns),
        },
    )
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn the_answers_differ_from_consul_s_exactly_as_the_manual_says() {
    let cluster = Cluster::start(
        "version: 1\nhosts: {a: {api: $a.api}}\ndns: {zone: consul}\ntree: {paris: {}}",
        &["a"],
    )
    .await;
    let agent = Agent::start("m1", "127.0.0.1", &[cluster.api("a")]).await;
    let ours = Side {
        api: agent.api.clone(),
        dns: Server(agent.dns.0.clone()),
    };
    let own = read(&ours.api, "/v1/agent/self").await;
    let (_consul, theirs) = start_consul(own["Config"]["NodeID"].as_str().unwrap()).await;
    let (mut found, mut count) = (Vec::new(), 0);
    for stage in STAGES {
        for (path, body) in stage {
            let answers = (
                theirs.call(Method::PUT, path, body).await,
                ours.call(Method::PUT, path, body).await,
            );
            compare_answers(&format!("PUT {path}"), &answers.0, &answers.1, &mut found);
        }
        // Consul's catalog follows its agent a moment later, and our DNS shares answers for a second.
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
        for ((asked, theirs), (_, ours)) in
            theirs.read_all().await.iter().zip(ours.read_all().await)
        {
            compare_answers(asked, theirs, &ours, &mut found);
            count += 1;
        }
    }
    println!("compared {count} reads: {:#?}", BTreeSet::from_iter(&found));

    let listed = listed_under("## How the answers differ");
    let covers = |name: &str, path: &str| format!("{path}.").contains(&format!(".{name}."));
    let unlisted = BTreeMap::from_iter(
        found
            .iter()
            .filter(|(path, _)| !listed.iter().any(|name| covers(name, path)))
            .cloned(),
    );
    let needless = Vec::from_iter(
        listed
            .iter()
            .filter(|name| !found.iter().any(|(path, _)| covers(name, path))),
    );
    assert!(
        unlisted.is_empty() && needless.is_empty(),
        "not listed: {unlisted:#?}\nnot found: {needless:?}"
    );
}

#[tokio::test]
async fn each_call_that_the_manual_lists_as_not_offered_says_so() {
    let (_cluster, _, agent) = start().await;
    let routes = listed_under("## What is not offered");
    assert!(routes.len() > 20);
    for route in routes {
        for method in [Method::GET, Method::PUT] {
            let (status, problem) = agent
                .api
                .call(method, &format!("/v1/{}", route.replace('…', "x")), None)
                .await;
            assert_eq!(
                (status, &problem["code"]),
                (501, &json!("not_offered")),
                "{route}"
            );
        }
    }
}
