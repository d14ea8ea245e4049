//! `init` and `check`.

use std::fs;

use tempfile::TempDir;

use crate::process::{Finished, command, worldtree};

/// A folder with these files, and a way to run commands in it.
fn folder(files: &[(&str, &[u8])]) -> impl Fn(&[&str]) -> Finished + use<> {
    let folder = TempDir::new().unwrap();
    for (name, content) in files {
        fs::write(folder.path().join(name), content).unwrap();
    }
    move |args| Finished::of(command(args).current_dir(folder.path()))
}

const ONE: &str =
    "version: 1\nhosts: {a: {api: 127.0.0.1:7400}}\ntree: {world: {children: {oslo, rome}}}\n";

#[test]
fn init_writes_a_valid_file_and_never_overwrites_one() {
    let run = folder(&[("mine.yaml", ONE.as_bytes())]);
    assert!(run(&["check"]).failure(2).contains("`worldtree init`"));
    run(&["init"]).success();
    assert!(
        run(&["check"])
            .success()
            .contains("Valid: 1 host, 7 domains, 4 leaves.")
    );
    assert!(
        run(&["init", "mine.yaml"])
            .failure(1)
            .contains("exists already")
    );
    assert!(run(&["check", "mine.yaml"]).success().contains("oslo"));
}

#[test]
fn the_shipped_files_are_valid_and_show_what_runs_where() {
    assert!(
        worldtree(&["check", "topology.yaml"])
            .success()
            .contains("26 leaves")
    );
    let shown = worldtree(&["check", "docs/every-key.yaml"]).success();
    let bergen = shown.lines().find(|line| line.contains("bergen")).unwrap();
    assert_eq!(bergen.matches("guest").count(), 1, "{shown}");
    let json = worldtree(&["check", "docs/every-key.yaml", "--json"]).json();
    assert_eq!(json["domains"][0]["directory"].as_array().unwrap().len(), 4);
    assert_eq!(
        json["domains"][3]["registry"][0].as_array().unwrap().len(),
        3
    );
    assert_eq!(
        worldtree(&["check", "--schema"]).json()["required"][0],
        "version"
    );
}

#[test]
fn a_mistake_is_shown_at_its_line_by_check_and_by_run() {
    let run = folder(&[("t.yaml", ONE.replace("children", "childern").as_bytes())]);
    for name in ["check", "run"] {
        let error = run(&[name, "t.yaml"]).failure(2);
        assert!(
            error.contains("t.yaml:3:16: unknown key `childern`; did you mean `children`?"),
            "{error}"
        );
        assert!(error.contains(" 3 | tree: {world: {childern"), "{error}");
    }
}

#[test]
fn a_file_saved_on_windows_gives_the_same_tree() {
    let text = format!("\u{FEFF}{}", ONE.replace('\n', "\r\n"));
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let run = folder(&[
        ("clean", ONE.as_bytes()),
        ("marked", text.as_bytes()),
        ("utf16", &utf16),
    ]);
    for name in ["marked", "utf16"] {
        assert_eq!(
            run(&["check", name]).success(),
            run(&["check", "clean"]).success()
        );
    }
}

#[test]
fn check_against_shows_what_would_move_and_what_would_be_lost() {
    let new = "version: 1\nhosts: {a: {api: 127.0.0.1:7400}, b}\ntree: {world: {children: {oslo: {hosts: b}}}}\n";
    let run = folder(&[("old", ONE.as_bytes()), ("new", new.as_bytes())]);
    assert_eq!(
        run(&["check", "old", "--against", "old"]).success(),
        "Nothing would move.\n"
    );
    let shown = run(&["check", "new", "--against", "old"]);
    assert!(shown.stderr.contains("`drop: [rome]`"), "{shown:?}");
    assert!(
        shown
            .success()
            .contains("world/oslo: 100% of the directory is copied from a to b")
    );
    assert_eq!(
        run(&["check", "new", "--against", "old", "--json"]).json()["unconfirmed_drops"][0],
        "rome"
    );
}

#[test]
fn a_listener_off_loopback_needs_protection_or_the_word_none() {
    let api = ONE.replace("127.0.0.1", "0.0.0.0");
    let mesh = ONE.replace("7400", "7400, mesh: 192.0.2.1:7447");
    let waived = format!("{api}security: {{tokens: none}}");
    let run = folder(&[
        ("api", api.as_bytes()),
        ("mesh", mesh.as_bytes()),
        ("waived", waived.as_bytes()),
        ("local", ONE.as_bytes()),
    ]);
    for refused in [
        &["check", "api"][..],
        &["run", "api"],
        &["run", "local", "--api", "0.0.0.0:7400"],
    ] {
        assert!(run(refused).failure(2).contains("`worldtree token create`"));
    }
    assert!(
        run(&["run", "mesh", "--host", "a"])
            .failure(2)
            .contains("`worldtree certs`")
    );
    run(&["check", "waived"]).success();
}
