//! `run`: starting, stopping, and following the topology file.

use std::fs;
use std::io::Write;

use tokio::signal::unix::SignalKind;

use crate::process::{Api, Cluster, Finished, Process, command, eventually, free_address};
use crate::server::Watch;

fn world(leaves: &str) -> String {
    format!(
        "version: 1\nhosts: {{solo: {{api: $solo.api}}}}\ntree: {{world: {{children: {{{leaves}}}}}}}\n"
    )
}

/// Waits until `status` mentions `text`, or no longer does.
pub async fn status_shows(api: &Api, text: &str, shown: bool) {
    eventually(&format!("status showing {text:?} is {shown}"), async || {
        let (status, body) = api.get("/api/v1/status").await;
        (status == 200 && body.to_string().contains(text) == shown).then_some(())
    })
    .await;
}

/// Starts `worldtree run` in the cluster's folder, without `--host`.
fn run_alone(cluster: &Cluster, args: &[&str]) -> Process {
    Process::spawn(command(&["run"]).args(args).current_dir(cluster.folder()))
}

#[tokio::test]
async fn one_process_plays_every_host_and_stops_cleanly() {
    let cluster = Cluster::new(
        "version: 1
hosts: {a: {api: $a.api}, b: {mesh: 192.0.2.1:7447}, c: {}}
tree: {world: {children: {oslo: {hosts: [b, c, a], copies: 3}, rome: {hosts: c}}}}",
    );
    let api = cluster.api("a");
    for (signal, known) in [("TERM", 404), ("INT", 200)] {
        let mut process = run_alone(&cluster, &[]);
        process.prints("ready").await;
        assert_eq!(api.lookup("printer", "rome").await.0, known);
        assert_eq!(api.insert("printer", "oslo", "x").await.0, 200);
        let mut watch = Watch::open(&api, "printer", "").await;
        watch.hears(&["x"]).await;
        process.signal(signal);
        assert_eq!(watch.next().await, None);
        assert_eq!(process.finished().await.success(), "");
    }
    assert!(cluster.folder().join(".worldtree/a").is_dir());
}

#[tokio::test]
async fn options_replace_the_address_and_the_data_directory() {
    let (cluster, address) = (Cluster::new(&world("oslo")), free_address());
    let mut process = run_alone(&cluster, &["--api", &address, "--data", "elsewhere/deep"]);
    process.prints("ready").await;
    assert_eq!(Api::at(&address).get("/readyz").await.0, 200);
    assert_eq!(cluster.api("solo").get("/readyz").await.0, 0);
    assert!(
        cluster.folder().join("elsewhere/deep").is_dir()
            && !cluster.folder().join(".worldtree").exists()
    );
}

#[tokio::test]
async fn what_stops_a_start_is_named() {
    let cluster = Cluster::start(&world("oslo"), &["solo"]).await;
    let refusal = |args: &[&str], status| {
        Finished::of(command(&["run"]).args(args).current_dir(cluster.folder())).failure(status)
    };
    assert!(refusal(&["--host", "sol"], 2).contains("no host `sol`; it has solo"));
    assert!(refusal(&["--api", "7400"], 2).contains("not an address with a port"));
    assert!(refusal(&["--api", &free_address()], 1).contains("in use"));
    assert!(
        refusal(&["--data", "other"], 1)
            .contains(&format!("cannot listen on {}", cluster.address("solo.api")))
    );
    assert_eq!(
        cluster.api("solo").insert("printer", "oslo", "x").await.0,
        200
    );
}

#[tokio::test]
async fn an_unchanged_and_then_a_broken_file_disturb_nothing() {
    let mut cluster = Cluster::start(&world("oslo, rome"), &["solo"]).await;
    let api = cluster.api("solo");
    api.insert("printer", "oslo", "first").await;
    let mut watch = Watch::open(&api, "printer", "from=rome&limit=2").await;
    watch.hears(&["first"]).await;
    let load = async {
        loop {
            assert_eq!(api.lookup("printer", "rome").await.0, 200);
        }
    };
    let edits = async {
        cluster.edit(&format!("# only a comment\n{}", world("oslo, rome")));
        cluster.process("solo").signal("HUP");
        cluster.process("solo").prints("is unchanged").await;
        cluster.edit(&world("oslo, rome: {partitons: 2}"));
        status_shows(&api, "did you mean `partitions`?", true).await;
        fs::remove_file(cluster.file()).unwrap();
        status_shows(&api, "cannot read it", true).await;
        cluster.edit(&world("oslo, rome"));
        status_shows(&api, "not in use", false).await;
    };
    tokio::select! {
        () = load => {}
        () = edits => {}
    }
    assert!(!cluster.process("solo").stderr().contains("took revision"));
    api.insert("printer", "rome", "second").await;
    watch.hears(&["second", "first"]).await;
}

/// Starts the host, and holds it at its first reading of the topology until the returned pipe is closed.
fn held_at_its_start(cluster: &mut Cluster) -> fs::File {
    let (file, saved) = (cluster.file(), cluster.folder().join("saved"));
    fs::rename(&file, &saved).unwrap();
    Finished::of(std::process::Command::new("mkfifo").arg(&file)).success();
    cluster.spawn("solo", &[]);
    let mut pipe = fs::File::options().write(true).open(&file).unwrap();
    pipe.write_all(&fs::read(&saved).unwrap()).unwrap();
    fs::rename(saved, file).unwrap();
    pipe
}

/// Under `nohup` they would inherit an ignored SIGHUP. One that is caught here starts at its default there.
fn make_hangups_fatal_to_children() {
    // tokio's handler stays for the life of the process.
    drop(tokio::signal::unix::signal(SignalKind::hangup()).unwrap());
}

#[tokio::test]
async fn a_hangup_at_any_moment_of_a_start_or_a_stop_only_reloads() {
    make_hangups_fatal_to_children();
    let mut cluster = Cluster::new(&world("oslo"));
    let api = cluster.api("solo");
    // A first start, one that repairs the store after `kill -9`, and one after a clean stop.
    for (leaves, end) in [
        ("bern", "KILL"),
        ("bern, riga", "TERM"),
        ("bern, riga, rome", "INT"),
    ] {
        let pipe = held_at_its_start(&mut cluster);
        cluster.edit(&world(&format!("oslo, {leaves}")));
        cluster.process("solo").signal("HUP");
        drop(pipe);
        eventually("the host is ready", async || {
            assert!(cluster.process("solo").is_running());
            cluster.process("solo").signal("HUP");
            (api.get("/readyz").await.0 == 200).then_some(())
        })
        .await;
        let newest = leaves.rsplit(' ').next().unwrap();
        status_shows(&api, &format!("world/{newest}"), true).await;
        assert_eq!(api.insert("printer", "oslo", newest).await.0, 200);
        let process = cluster.process("solo");
        process.signal(end);
        while process.is_running() {
            process.signal("HUP");
        }
        assert_eq!(
            process.finished().await.status,
            (end != "KILL").then_some(0)
        );
    }
}

#[tokio::test]
async fn a_host_outlives_its_terminal_and_a_client_does_not() {
    make_hangups_fatal_to_children();
    let cluster = Cluster::new(&world("oslo"));
    let (api, (reader, log)) = (cluster.api("solo"), std::io::pipe().unwrap());
    drop(reader);
    // `Process` gives the shell files for its output, and the shell gives the host the broken pipe.
    let mut shell = std::process::Command::new("sh");
    shell.args([
        "-c",
        r#"exec "$0" run >&0 2>&0"#,
        env!("CARGO_BIN_EXE_worldtree"),
    ]);
    let mut host = Process::spawn(shell.stdin(log).current_dir(cluster.folder()));
    status_shows(&api, "world/oslo", true).await;
    host.signal("HUP");
    assert_eq!(api.insert("printer", "oslo", "here").await.0, 200);

    let mut watch =
        Process::spawn(&mut api.command(&["lookup", "printer", "--from", "oslo", "--watch"]));
    watch.prints("here").await;
    watch.signal("HUP");
    assert_eq!(watch.finished().await.status, None);
    host.signal("TERM");
    host.finished().await.success();
}

#[tokio::test]
async fn an_edit_that_drops_data_waits_for_confirmation() {
    let mut cluster = Cluster::start(&world("oslo, rome, bern"), &["solo"]).await;
    let api = cluster.api("solo");
    api.insert("printer", "rome", "x").await;
    cluster.edit(&world("oslo, rome, riga"));
    status_shows(&api, "world/riga", true).await;

    cluster.edit(&world("oslo"));
    status_shows(&api, "`drop: [rome]`", true).await;
    cluster.stop("solo").await.success();
    cluster.spawn("solo", &[]);
    assert!(
        cluster
            .process("solo")
            .finished()
            .await
            .failure(2)
            .contains("`drop: [rome]`")
    );
    assert!(
        run_alone(&cluster, &[])
            .finished()
            .await
            .failure(2)
            .contains("`drop: [rome]`")
    );
    cluster.edit(&world("oslo, rome"));
    cluster.restart("solo").await;
    assert_eq!(api.lookup("printer", "oslo").await.0, 200);

    cluster.edit(&(world("oslo") + "drop: [rome]"));
    eventually("the address is gone", async || {
        (api.lookup("printer", "oslo").await.0 == 404).then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_api_follows_its_address_and_stays_when_the_new_one_is_taken() {
    let mut cluster = Cluster::start(&world("oslo"), &["solo"]).await;
    let old = cluster.api("solo");
    let taken = std::net::TcpListener::bind(free_address()).unwrap();
    let address = taken.local_addr().unwrap().to_string();
    cluster.edit(&world("oslo").replace("$solo.api", &address));
    status_shows(&old, "cannot listen on", true).await;
    drop(taken);
    status_shows(&Api::at(&address), "cannot listen on", false).await;
    eventually("the old address is closed", async || {
        (old.get("/healthz").await.0 == 0).then_some(())
    })
    .await;
}

#[tokio::test]
async fn the_long_form_listens_on_each_address() {
    let topology = world("oslo").replace(
        "$solo.api",
        "{listen: [$solo.api, $second.api], advertise: tree.test:80}",
    );
    let cluster = Cluster::start(&topology, &["solo"]).await;
    let request = cluster
        .api("second")
        .request(reqwest::Method::GET, "/api/v1/status");
    assert_eq!(
        request
            .header("host", "tree.test")
            .send()
            .await
            .unwrap()
            .status(),
        200
    );
}

#[tokio::test]
async fn a_restart_with_an_old_file_rolls_nothing_back() {
    let two = |leaves: &str| {
        let hosts =
            "solo: {api: $solo.api, mesh: $solo.mesh}, other: {api: $other.api, mesh: $other.mesh}";
        world(leaves).replace("solo: {api: $solo.api}", hosts)
    };
    let mut cluster = Cluster::new(&two("oslo"));
    fs::copy(cluster.file(), cluster.folder().join("old.yaml")).unwrap();
    let mut other = run_alone(&cluster, &["old.yaml", "--host", "other"]);
    cluster.restart("solo").await;
    cluster.edit(&two("oslo, rome: {hosts: other}"));
    other.prints("world/rome is added").await;
    let api = cluster.api("other");
    eventually("rome serves", async || {
        (api.insert("printer", "rome", "x").await.0 == 200).then_some(())
    })
    .await;

    drop(other);
    let _other = run_alone(&cluster, &["old.yaml", "--host", "other"]);
    eventually("rome is back", async || {
        (api.lookup("printer", "rome").await.0 == 200).then_some(())
    })
    .await;
}
