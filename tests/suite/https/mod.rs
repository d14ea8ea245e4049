//! The certificates of sites.

mod clients;

use std::fs;
use std::time::{Duration, SystemTime};

use crate::process::{Cluster, eventually};

/// Waits until `host` lists a problem that has all these parts.
async fn until_problem(cluster: &Cluster, host: &str, parts: &[&str]) {
    eventually(&format!("{host} lists {parts:?}"), async || {
        let has_all = |problem: &String| parts.iter().all(|part| problem.contains(part));
        (problems(cluster, host).await.iter().any(has_all)).then_some(())
    })
    .await;
}

async fn until_no_problem(cluster: &Cluster, host: &str) {
    eventually("no certificate has a problem", async || {
        let problems = problems(cluster, host).await;
        (!problems.concat().contains("certificate")).then_some(())
    })
    .await;
}

async fn problems(cluster: &Cluster, host: &str) -> Vec<String> {
    let (_, status) = cluster.api(host).get("/api/v1/status").await;
    serde_json::from_value(status["problems"].clone()).unwrap()
}

#[tokio::test]
async fn a_certificate_from_files_is_a_problem_near_its_end() {
    let mut cluster = Cluster::new(
        "version: 1
hosts: {a: {api: $a.api, mesh: $a.mesh, web: {listen: $a.web, https: $a.https}}}
tree: {oslo: {}}
sites: {www.test: {primary: oslo, root: ., tls: {cert: www.crt, key: www.key}}}",
    );
    let folder = cluster.folder().to_owned();
    let write = |days_left: i64| {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let end = Duration::from_secs(now.saturating_add_signed(days_left * 86_400));
        let end = rcgen::date_time_ymd(1970, 1, 1) + end;
        let mut params = rcgen::CertificateParams::new(["www.test".to_owned()]).unwrap();
        params.not_after = end;
        let key = rcgen::KeyPair::generate().unwrap();
        fs::write(
            folder.join("www.crt"),
            params.self_signed(&key).unwrap().pem(),
        )
        .unwrap();
        fs::write(folder.join("www.key"), key.serialize_pem()).unwrap();
        end.date().to_string()
    };
    let end = write(10);
    cluster.restart("a").await;
    until_problem(
        &cluster,
        "a",
        &["certificate file of www.test: it expires soon", &end],
    )
    .await;
    let end = write(-1);
    until_problem(
        &cluster,
        "a",
        &["certificate file of www.test: it expired", &end],
    )
    .await;
    write(20);
    until_no_problem(&cluster, "a").await;
}
