//! `worldtree publish` and `worldtree query` against a real process.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{publish, query, start};
use crate::process::{Api, Finished, Process, eventually};

fn save(folder: &Path, name: &str, bytes: impl AsRef<[u8]>) -> String {
    fs::write(folder.join(name), bytes).unwrap();
    folder.join(name).to_str().unwrap().to_owned()
}

#[tokio::test]
async fn any_file_is_published_and_a_bad_one_stops_all() {
    let (cluster, api) = start("").await;
    let utf16: Vec<u8> = "\u{FEFF}<tupleset><tuple link='a:1' type='own'/></tupleset>"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let files = [
        ("set.xml", &utf16[..]),
        ("a.wsdl", b"<definitions/>"),
        ("b.json", b"[1, 2]"),
        ("c.png", b"\x89PNG"),
        ("d.txt", b"hello"),
    ];
    let files = files.map(|(name, bytes)| save(cluster.folder(), name, bytes));
    let publish = |files: &[String], more: &[&str]| {
        Finished::of(
            api.command(&["publish", "--in", "rome"])
                .args(files)
                .args(more),
        )
    };
    let broken = save(cluster.folder(), "broken.xml", "<tupleset>\n<tuple>");
    assert!(
        publish(&[files[1].clone(), broken], &[])
            .failure(2)
            .contains("broken.xml")
    );
    for name in ["a.xml", "a.txt", "a.csv"] {
        let mismarked = save(cluster.folder(), name, b"\xFF\xFE<a>8 bits</a>\n");
        let error = publish(&[mismarked], &[]).failure(2);
        assert!(
            error.contains(name) && error.contains("mark of UTF-16LE"),
            "{error}"
        );
    }
    let types = || {
        api.run(&["query", "/tupleset/tuple/string(@type)", "--scope", "rome"])
            .success()
    };
    assert_eq!(types(), "");
    assert_eq!(
        publish(&files, &[]).success(),
        "Published 5 tuples in rome\n"
    );
    assert_eq!(
        types(),
        "own\napplication/xml\napplication/json\nimage/png\ntext/plain\n"
    );
    publish(&files, &["--ttl", "0"]).success();
    publish(
        &files[2..3],
        &["--link", "urn:x", "--type", "list", "--ttl", "infinity"],
    )
    .success();
    let result = api.run(&[
        "query",
        "/tupleset/tuple[@type = $t] ! (string(@TS3), parse-json(content))",
        "--var",
        "t=list",
        "--json",
    ]);
    assert_eq!(result.json(), serde_json::json!(["INF", [1, 2]]));
    let error = api.run(&["query", "1 + $x"]).failure(2);
    assert!(
        error.contains("XPST0008") && error.contains("    ^"),
        "{error}"
    );
}

#[tokio::test]
async fn a_broken_tuple_set_does_not_pass_for_text() {
    let (cluster, api) = start("").await;
    let publish = |name, bytes: &[u8]| {
        let file = save(cluster.folder(), name, bytes);
        api.run(&["publish", "--in", "rome", &file])
    };
    let utf16 = "<TupleSet><Tuple>"
        .encode_utf16()
        .flat_map(u16::to_le_bytes);
    for (bytes, cause) in [
        (&b"{\"link\": \"a:caf\xe9\"}\n"[..], "not valid UTF-8"),
        (b"{\"link\": \"a:1\",}\n", "not valid JSON"),
        (b"{\"type\": \"t\", \"link\": NaN}\n", "not valid JSON"),
        (b"// mine\n{\"link\": \"a:1\"}\n", "comes before its tuples"),
        (
            b"```xml\n<tuple link='a:1'/>\n```",
            "comes before its tuples",
        ),
        (&Vec::from_iter(utf16), "without a byte-order mark"),
    ] {
        let error = publish("set.jsonl", bytes).failure(2);
        assert!(error.contains(cause) && error.contains("--link"), "{error}");
    }
    publish("notes.txt", b"[links]\nlink = 1").success();
    publish("notes.md", b"Write <tuple link='a:1'/>").success();
    publish("page.txt", br#"{"page": {"link": "a:1"}}"#).success();
}

#[tokio::test]
async fn keep_alive_renews_and_pushes_a_changed_file_to_a_watcher() {
    let (cluster, api) = start("").await;
    let file = save(cluster.folder(), "load.xml", "<load>first</load>");
    let mut watcher = Process::spawn(&mut api.command(&[
        "query",
        "//tuple[@link = 'urn:load']/content/load",
        "--watch",
    ]));
    let provider = Process::spawn(&mut api.command(&[
        "publish",
        &file,
        "--in",
        "rome",
        "--link",
        "urn:load",
        "--ttl",
        "2s",
        "--keep-alive",
    ]));
    watcher.prints("<load>first</load>").await;
    let renewed = "/tupleset/tuple[@link = 'urn:load'][@TS3 - @TS1 > 2.5]/string(content)";
    eventually("a renewal keeps the content", async || {
        (query(&api, renewed).await == ["first"]).then_some(())
    })
    .await;
    fs::write(&file, "<load>second</load>").unwrap();
    watcher.prints("<load>second</load>").await;
    drop(provider);
    eventually("the tuple expires", async || {
        query(&api, "//tuple[@link = 'urn:load']")
            .await
            .is_empty()
            .then_some(())
    })
    .await;
}

#[tokio::test]
async fn keep_alive_waits_for_ts4_and_lengthens_its_ttl_to_match() {
    let (cluster, api) = start("registry: {refresh_budget: 50}").await;
    let file = save(cluster.folder(), "load.xml", "<load>1</load>");
    let mut provider = Process::spawn(&mut api.command(&[
        "publish",
        &file,
        "--in",
        "rome",
        "--link",
        "urn:load",
        "--ttl",
        "300ms",
        "--keep-alive",
    ]));
    provider.prints("asks for a pause").await;
    let outlasts = "/tupleset/tuple[@link = 'urn:load'][@TS3 - @TS1 > 2]/string(content)";
    eventually("the ttl covers the pause", async || {
        (query(&api, outlasts).await == ["1"]).then_some(())
    })
    .await;
    assert_eq!(api.get("/api/v1/status").await.1["counts"]["throttled"], 0);
}

#[tokio::test]
async fn a_snapshot_carries_tuples_to_another_tree() {
    let [(cluster, old), (_other, new)] = [start("").await, start("").await];
    publish(
        &old,
        "geneva",
        "<tuple link='a' type='kept'><content><r/></content></tuple>",
    )
    .await;
    let (file, kept) = (
        cluster.folder().join("snapshot").display().to_string(),
        "/tupleset/tuple[@type = 'kept']",
    );
    old.run(&["snapshot", "save", &file]).success();
    new.run(&["snapshot", "restore", &file]).success();
    let expected = query(&old, kept).await;
    assert_eq!(expected.len(), 1);
    eventually("the tuple is back", async || {
        (query(&new, kept).await == expected).then_some(())
    })
    .await;
}

/// Publishes every file of a folder of the outside data.
fn publish_folder(api: &Api, name: &str) -> Vec<PathBuf> {
    let folder =
        PathBuf::from(std::env::var_os("WORLDTREE_TEST_DATA").expect("WORLDTREE_TEST_DATA is set"))
            .join(name);
    let mut files: Vec<PathBuf> = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    files.retain(|file| {
        file.extension()
            .is_some_and(|kind| kind == "wsdl" || kind == "json")
    });
    files.sort();
    let report = Finished::of(
        api.command(&["publish", "--in", "rome", "--type", name, "--json"])
            .args(&files),
    )
    .json();
    assert_eq!(report["published"], files.len());
    files
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_DATA and basex"]
async fn the_operations_of_real_wsdl_files_agree_with_basex() {
    let (cluster, api) = start("").await;
    let files = publish_folder(&api, "wsdl");
    let operations = |documents: &str, name: &str| {
        format!(
            "declare namespace w = 'http://schemas.xmlsoap.org/wsdl/';
             for $d in {documents}, $o in $d/w:definitions/w:portType/w:operation
             let $line := string-join((tokenize({name}, '/')[last()], $o/../@name, $o/@name), ' ')
             order by $line return $line"
        )
    };
    let ours = query(
        &api,
        &operations("/tupleset/tuple[@type = 'wsdl']/content", "$d/../@link"),
    )
    .await;
    let paths: Vec<String> = files
        .iter()
        .map(|file| format!("doc('{}')", file.display()))
        .collect();
    let script = save(
        cluster.folder(),
        "operations.xq",
        operations(&format!("({})", paths.join(", ")), "base-uri($d)"),
    );
    let theirs = Command::new("basex")
        .arg(script)
        .env("HOME", cluster.folder())
        .output()
        .expect("basex is installed");
    assert_eq!(
        ours,
        String::from_utf8(theirs.stdout)
            .unwrap()
            .lines()
            .collect::<Vec<_>>()
    );
    assert!(ours.len() > 500, "{}", ours.len());
    println!("{} operations in {} files", ours.len(), files.len());
}

#[tokio::test]
#[ignore = "needs WORLDTREE_TEST_DATA"]
async fn a_query_lists_the_operations_of_real_openapi_files() {
    let (_cluster, api) = start("").await;
    let methods = [
        "get", "put", "post", "delete", "patch", "head", "options", "trace",
    ];
    let mut expected = Vec::new();
    for file in publish_folder(&api, "openapi") {
        let description: serde_json::Value =
            serde_json::from_slice(&fs::read(file).unwrap()).unwrap();
        for (path, item) in description["paths"].as_object().unwrap() {
            expected.extend(
                methods
                    .iter()
                    .filter(|method| item.get(method).is_some())
                    .map(|method| format!("{method} {path}")),
            );
        }
    }
    let text = format!(
        "for $paths in /tupleset/tuple[@type = 'openapi']/parse-json(content)?paths, $path in map:keys($paths)
         return map:keys($paths($path))[. = tokenize('{}')] ! (. || ' ' || $path)",
        methods.join(" ")
    );
    let mut ours = query(&api, &text).await;
    ours.sort();
    expected.sort();
    assert!(
        ours == expected && ours.len() > 200,
        "{} against {}",
        ours.len(),
        expected.len()
    );
    println!("{} operations", ours.len());
}

#[tokio::test]
async fn json_with_a_link_is_content_when_asked_and_its_expiry_is_told() {
    let (cluster, api) = start("").await;
    let file = save(
        cluster.folder(),
        "repo.json",
        r#"{"link": "a:1", "stars": [3, 4]}"#,
    );
    let other = save(cluster.folder(), "note.txt", "hello");
    let publish = |more: &[&str]| {
        api.run(&[&["publish", &file, "--in", "rome", "--as-content"], more].concat())
    };
    for (more, note) in [
        (&["--ttl", "0"][..], ""),
        (&["--ttl", "inf"], "It never expires.\n"),
        (
            &["--ttl", "30s"],
            "It expires in 30s, unless it is published again.\n",
        ),
        (
            &[&other],
            "The first expires in 1h, unless it is published again.\n",
        ),
    ] {
        let ended = publish(more);
        assert_eq!((ended.status, &*ended.stderr), (Some(0), note));
    }
    let query = "/tupleset/tuple ! wt:json(.) ! (?link, sum(?stars?*))";
    assert_eq!(
        api.run(&["query", query, "--scope", "rome"]).success(),
        "a:1\n7\n"
    );
}
