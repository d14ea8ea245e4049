//! No edit of the topology is lost, whichever host's file it is made in.

use reqwest::Method;

use super::*;
use crate::running::status_shows;

const TTL: &str = "dns: {ttl: 10s}\n";
const REFUSAL: [&str; 3] = [
    "on b: topology",
    "sites.www.example.org is added",
    "topology pull",
];

fn shown(machines: &Machines) -> String {
    machines.run("a", "topology show").success()
}

#[tokio::test]
async fn an_older_file_is_refused_until_it_is_pulled() {
    let mut machines = Machines::start(THREE).await;
    machines.save("a", &[THREE, SITE].concat());
    machines.until_at(2).await;
    machines
        .until_all("who is behind", |status| {
            [0, 1, 2].map(|host| status["hosts"][host]["file_behind"] == true)
                == [false, true, true]
        })
        .await;
    assert!(
        machines
            .run("a", "status")
            .success()
            .contains("its file is behind")
    );

    machines.save("b", &[THREE, TTL].concat());
    machines.until_problem(&REFUSAL).await;
    machines.restart("b").await;
    status_shows(&machines.api("b"), REFUSAL[1], true).await;
    machines.until_at(2).await;

    let mine = machines.read("b", "topology.yaml");
    let refusal = machines.run("b", "topology pull").failure(1);
    assert!(
        refusal.contains("dns.ttl is added: 10s") && refusal.contains("--force"),
        "{refusal}"
    );
    assert_eq!(machines.read("b", "topology.yaml"), mine);
    machines.run("b", "topology pull --force").success();
    assert_eq!(machines.read("b", "topology.yaml.orig"), mine);
    assert_eq!(machines.read("b", "topology.yaml"), shown(&machines));
    machines.until_no_problem().await;
    machines.save("b", &[THREE, SITE, TTL].concat());
    machines.until_at(3).await;

    // A file without changes of its own is pulled unasked, and can then take away what others added.
    machines.run("c", "topology pull").success();
    machines
        .until_all("that c is not behind", |status| {
            status["hosts"][2]["file_behind"] == false
        })
        .await;
    machines.save("c", &[THREE, TTL].concat());
    machines.until_at(4).await;
    assert!(!shown(&machines).contains("sites"));
}

#[tokio::test]
async fn an_edit_on_a_host_that_was_down_undoes_nothing_either() {
    let mut machines = Machines::start(THREE).await;
    machines.kill("b");
    machines.save("a", &[THREE, SITE].concat());
    machines.until_at(2).await;
    machines.save("b", &[THREE, TTL].concat());
    machines.restart("b").await;
    machines.until_problem(&REFUSAL).await;
    machines.until_at(2).await;
    assert!(shown(&machines).contains(SITE));
    let history = machines.run("b", "topology history --json").json();
    let revisions = history["revisions"].as_array().unwrap();
    let lost = revisions.iter().find(|past| past["lost"] == true).unwrap();
    let show = format!("topology show {}", lost["revision"].as_str().unwrap());
    assert!(machines.run("b", &show).success().contains(TTL));

    // One that has the others' change is taken once the host has caught up.
    machines.kill("c");
    machines.save("a", &[THREE, SITE, TTL].concat());
    machines.until_at(3).await;
    machines.save(
        "c",
        &[THREE, SITE, TTL, "location: {cache: {entries: 5}}"].concat(),
    );
    machines.restart("c").await;
    machines.until_at(4).await;
    assert!(shown(&machines).contains("entries: 5"));
}

#[tokio::test]
async fn files_from_version_control_go_to_any_host_or_to_all() {
    let mut machines = Machines::start(THREE).await;
    let version = |ttl: u64| format!("{THREE}{SITE}dns: {{ttl: {ttl}s}}\n");
    for (number, hosts) in [
        (2, &HOSTS[..]),
        (3, &["a"]),
        (4, &["b"]),
        (5, &HOSTS),
        (6, &["a"]),
        (7, &["a"]),
    ] {
        hosts
            .iter()
            .for_each(|host| machines.save(host, &version(number)));
        machines.until_at(number).await;
        assert!(shown(&machines).contains(&format!("ttl: {number}s")));
    }
    // A push that arrives after its successor does not bring the old value back.
    machines.save("c", &version(6));
    machines
        .until_problem(&["on c:", "dns.ttl goes from 6s to 7s"])
        .await;
    machines.save("c", &version(7));
    machines.until_no_problem().await;
    machines.until_at(7).await;
}

#[tokio::test]
async fn apply_and_rollback_undo_on_purpose_and_outlast_restarts() {
    let mut machines = Machines::start(THREE).await;
    machines.save("a", &[THREE, SITE].concat());
    machines.until_at(2).await;
    machines.save_as("b", "next.yaml", &[THREE, TTL].concat());
    let changes = "sites.www.example.org is removed\ndns.ttl is added: 10s\n";
    let tried = machines
        .run("b", "topology apply next.yaml --dry-run")
        .success();
    assert!(
        tried.starts_with(&format!("{changes}Nothing has changed")),
        "{tried}"
    );
    let applied = machines.run("b", "topology apply next.yaml").success();
    assert!(
        applied.starts_with(&format!("{changes}This is now revision 3-")),
        "{applied}"
    );
    machines.until_at(3).await;
    machines.run("c", "topology rollback").success();
    machines.until_at(4).await;
    assert!(shown(&machines).contains(SITE));
    machines.run("c", "topology rollback 3").success();
    machines.until_at(5).await;

    machines.start_all().await;
    machines.until_at(5).await;
    let history = machines.run("a", "topology history").success();
    let time = regex::Regex::new(r"  \d{4}-\d\d-\d\dT[\d:]{8}Z ").unwrap();
    let (removal, site) = (
        changes.replace('\n', "\n    "),
        "sites.www.example.org is added: {primary: oslo, root: .}",
    );
    let removal = removal.trim_end();
    let expected = format!(
        "5 on c\n    {removal}\n4 on c\n    dns.ttl is removed\n    {site}\n3 on b\n    {removal}\n2 on a\n    {site}\n1 on "
    );
    assert!(
        time.replace_all(&history, "").starts_with(&expected),
        "{history}"
    );
    assert!(
        machines
            .run("a", "topology show 2")
            .success()
            .contains(SITE)
    );
    assert!(
        machines
            .run("a", "topology rollback 9")
            .failure(1)
            .contains("no revision `9`")
    );
}

#[tokio::test]
async fn a_process_that_plays_every_host_keeps_what_was_applied() {
    let one = "version: 1\nhosts: {a: {api: $a.api}}\ntree: {world: {children: {oslo}}}\n";
    let mut machines = Machines::new(one);
    machines.save_as("a", "next.yaml", &one.replace("oslo", "oslo, rome"));
    let (folder, api) = (machines.path("a", ""), machines.api("a"));
    let run = async || {
        let mut process = Process::spawn(command(&["run"]).current_dir(&folder));
        process.prints("ready").await;
        process
    };
    let rome_takes_it = async || (api.insert("printer", "rome", "x").await.0 == 200).then_some(());
    let process = run().await;
    machines.run("a", "topology apply next.yaml").success();
    eventually("rome serves", rome_takes_it).await;
    assert!(
        machines
            .run("a", "topology rollback")
            .failure(1)
            .contains("`drop: [rome]`")
    );
    drop(process);
    let process = run().await;
    assert_eq!(api.lookup("printer", "oslo").await.0, 200);
    assert!(
        machines
            .run("a", "status")
            .success()
            .contains("its file is behind")
    );
    drop(process);
    machines.restart("a").await;
    eventually("rome serves", rome_takes_it).await;
}

#[tokio::test]
async fn the_route_checks_the_text_the_revision_and_the_size() {
    let one = "version: 1\nhosts: {a: {api: $a.api}}\ntree: {oslo}\n";
    let cluster = Cluster::start(one, &["a"]).await;
    let (api, text) = (
        cluster.api("a"),
        fs::read_to_string(cluster.file()).unwrap(),
    );
    let shown = api
        .request(Method::GET, "/api/v1/topology")
        .send()
        .await
        .unwrap();
    let tag = shown.headers()["etag"].to_str().unwrap().to_owned();
    assert_eq!(shown.text().await.unwrap(), text);
    let padded = |size: usize| format!("{text}#{}", "x".repeat(size - text.len() - 1)).into_bytes();
    for (body, status, code) in [
        (padded(8 << 20), 200, None),
        (padded((8 << 20) + 1), 413, Some("too_large")),
        (
            b"version: 1\nhots: {}".to_vec(),
            400,
            Some("invalid_topology"),
        ),
        (b"\xFF\xFEv\0".to_vec(), 400, Some("invalid_topology")),
        (
            text.replace("127.0.0.1", "0.0.0.0").into_bytes(),
            400,
            Some("invalid_topology"),
        ),
        ([&text, TTL].concat().into_bytes(), 200, None),
        (text.clone().into_bytes(), 412, Some("revision_changed")),
    ] {
        let request = api
            .request(Method::PUT, "/api/v1/topology")
            .header("if-match", &tag);
        let response = request.body(body).send().await.unwrap();
        assert_eq!(response.status(), status);
        assert_eq!(
            response.json::<Value>().await.unwrap()["code"].as_str(),
            code
        );
    }
}

#[tokio::test]
async fn a_damaged_revision_is_mended_from_the_other_hosts() {
    let mut machines = Machines::start(THREE).await;
    machines.save("a", &[THREE, SITE].concat());
    machines.until_at(2).await;
    machines.kill("b");
    let path = machines.path("b", ".worldtree/b/topology.revision");
    let mut bytes = fs::read(&path).unwrap();
    let site = bytes
        .windows(7)
        .position(|word| word == b"example")
        .unwrap();
    bytes[site] ^= 1;
    fs::write(path, bytes).unwrap();
    machines.restart("b").await;
    machines.until_at(2).await;
    assert_eq!(
        machines.run("b", "topology show").success(),
        shown(&machines)
    );
}
