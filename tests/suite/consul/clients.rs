//! Unmodified clients of Consul and Prometheus. `.ci/run` installs them.

use std::process::{Command, Stdio};

use super::*;
use crate::process::{Finished, Process, free_address, tools};

async fn run_script(mut interpreter: Command, script: &str) {
    let (cluster, _) = start().await;
    let (host, port) = cluster.address("a.api").split_once(':').unwrap();
    interpreter
        .arg(format!(
            "{}/tests/clients/{script}",
            env!("CARGO_MANIFEST_DIR")
        ))
        .args([host, port]);
    assert_eq!(
        Finished::of(interpreter.env("NO_PROXY", host)).success(),
        "ok\n"
    );
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn py_consul_registers_beats_and_blocks() {
    run_script(
        Command::new(tools().join("python/bin/python")),
        "py_consul.py",
    )
    .await;
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn npm_consul_registers_beats_and_blocks() {
    let mut node = Command::new("node");
    node.env("NODE_PATH", tools().join("node_modules"));
    run_script(node, "npm_consul.cjs").await;
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn prometheus_follows_consul_discovery() {
    let program = Command::new(tools().join("bullseye/usr/bin/prometheus"));
    let job = |server: &str| json!({"job_name": "all", "consul_sd_configs": [{"server": server, "refresh_interval": "1s"}]});
    sees_a_target_come_and_go(program, job).await;
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn prometheus_follows_http_discovery() {
    let url = |server: &str| format!("http://{server}/api/v1/prometheus/targets");
    let job = |server: &str| json!({"job_name": "all", "http_sd_configs": [{"url": url(server), "refresh_interval": "1s"}]});
    sees_a_target_come_and_go(Command::new("prometheus"), job).await;
}

async fn sees_a_target_come_and_go(mut command: Command, job: impl Fn(&str) -> Value) {
    let (cluster, api) = start().await;
    let (server, listen) = (cluster.address("a.api"), free_address());
    let discovery = json!({"scrape_configs": [job(server)]});
    std::fs::write(
        cluster.folder().join("prometheus.yml"),
        discovery.to_string(),
    )
    .unwrap();
    command.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=samples",
        &format!("--web.listen-address={listen}"),
    ]);
    let _prometheus = Process::spawn(command.current_dir(cluster.folder()));

    let targets_become = async |expected: Vec<String>| {
        let prometheus = Api::at(&listen);
        eventually(&format!("Prometheus has {expected:?}"), async || {
            let answer: Value = prometheus
                .request(Method::GET, "/api/v1/targets")
                .send()
                .await
                .ok()?
                .json()
                .await
                .ok()?;
            let name = |target: &Value| target["labels"]["instance"].as_str().unwrap().to_owned();
            let found: Vec<String> = answer["data"]["activeTargets"]
                .as_array()?
                .iter()
                .map(name)
                .collect();

            (found == expected).then_some(())
        })
        .await;
    };
    targets_become(Vec::new()).await;
    let port: u16 = server.split_once(':').unwrap().1.parse().unwrap();
    register(&api, json!({"Name": "worldtree", "Port": port})).await;
    targets_become(vec![server.to_owned()]).await;
    assert_eq!(
        put(&api, "/v1/agent/service/deregister/worldtree").await,
        200
    );
    targets_become(Vec::new()).await;
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_TOOLS"]
async fn promtool_accepts_the_metrics() {
    let (cluster, api) = start().await;
    register(&api, json!({"Name": "web"})).await;
    let metrics = api.metrics().await;
    assert!(metrics.contains("/v1/agent/service/register"));
    let file = cluster.folder().join("metrics.txt");
    std::fs::write(&file, metrics).unwrap();
    let input = Stdio::from(std::fs::File::open(file).unwrap());
    Finished::of(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(input),
    )
    .success();
}
