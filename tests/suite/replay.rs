//! `worldtree replay moves`, on small traces as people save them and on four days of flights.

use std::fmt::Write as _;
use std::io::Write as _;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::process::{Finished, worldtree};

const TOPOLOGY: &str = "
version: 1
hosts: {local: {api: 127.0.0.1:7400}}
tree:
  world:
    mobility: {threshold: 2h, settle_after: 1d}
    children:
      europe: {children: {uk: {children: {london: {}, leeds: {}}}, france: {children: {paris: {}}}}}
      asia: {children: {japan: {children: {tokyo: {}}}}}
";

fn replay_files(trace: &Path, topology: &Path, flags: &[&str]) -> Finished {
    let [trace, topology] = [trace, topology].map(|path| path.to_str().unwrap());
    worldtree(&[&["replay", "moves", trace, "--topology", topology], flags].concat())
}

fn replay(trace: impl AsRef<[u8]>, flags: &[&str]) -> Finished {
    let folder = TempDir::new().unwrap();
    let [trace_file, topology] = ["trace", "topology.yaml"].map(|name| folder.path().join(name));
    std::fs::write(&trace_file, trace).unwrap();
    std::fs::write(&topology, TOPOLOGY).unwrap();
    replay_files(&trace_file, &topology, flags)
}

/// A commuter that moves every ten minutes over a midnight, and is asked for from far away.
fn commute(time: impl Fn(u32, u32, u32) -> String) -> String {
    let mut trace = "time,op,handle,domain\n".to_owned();
    for step in 0..36 {
        let at = |minute: u32| time(13 + minute / 1440, minute / 60 % 24, minute % 60);
        let (minute, city) = (21 * 60 + step * 10, ["london", "leeds"][step as usize % 2]);
        writeln!(trace, "{},move,Zoë,{city}", at(minute)).unwrap();
        writeln!(trace, "{},lookup,Zoë,tokyo", at(minute + 1)).unwrap();
        writeln!(trace, "{},lookup,Zoë,paris", at(minute + 2)).unwrap();
    }
    trace
}

fn clean() -> String {
    commute(|day, hour, minute| format!("2015-01-{day}T{hour:02}:{minute:02}:00Z"))
}

fn nodes(report: &Value) -> f64 {
    report["nodes_per_lookup"].as_f64().unwrap()
}

#[test]
fn counts_the_nodes_and_messages_of_a_trace_worked_out_by_hand() {
    let trace = "time,op,handle,domain\n0,move,a,london\n1,lookup,a,london\n2,lookup,a,leeds\n";
    let report = replay(trace, &["--json", "--no-cache", "--no-stable"]).json();
    let keys: Vec<_> = report.as_object().unwrap().keys().collect();
    assert_eq!(
        keys,
        [
            "moves",
            "lookups",
            "wrong",
            "nodes_per_lookup",
            "messages_per_move"
        ]
    );
    assert_eq!(
        [&report["moves"], &report["lookups"], &report["wrong"]],
        [1, 2, 0]
    );
    // london; then leeds, uk, london.
    assert_eq!(nodes(&report), 2.0);
    // The insert climbs three links, and each is answered.
    assert_eq!(report["messages_per_move"], 6.0);
    assert!(replay(trace, &[]).success().contains("Nodes per lookup"));
}

#[test]
fn each_mechanism_shortens_lookups() {
    let both = replay(clean(), &["--json"]).json();
    assert_eq!(
        [&both["moves"], &both["lookups"], &both["wrong"]],
        [36, 72, 0]
    );
    for flag in ["--no-cache", "--no-stable"] {
        let without = replay(clean(), &["--json", flag]).json();
        assert_eq!(without["wrong"], 0);
        assert!(
            nodes(&without) > nodes(&both),
            "{flag}: {without} against {both}"
        );
    }
}

#[test]
fn a_handle_that_is_only_looked_up_is_pointed_out() {
    let misspelt = clean() + "2015-01-15T00:00:00Z,lookup,Zoe\u{308},paris\n";
    let note = replay(misspelt, &[]).stderr;
    assert!(
        note.contains("never moved: 1. The first is \"zoe"),
        "{note}"
    );
    assert_eq!(replay(clean(), &[]).stderr, "");
}

#[test]
fn an_object_that_never_came_is_rightly_not_found() {
    let report = replay("time,op,handle,domain\n0,lookup,ghost,paris\n", &["--json"]).json();
    assert_eq!(
        [&report["moves"], &report["lookups"], &report["wrong"]],
        [0, 1, 0]
    );
    assert_eq!(report["messages_per_move"], 0.0);
}

#[test]
fn a_trace_gives_the_same_result_however_it_was_saved() {
    let clean = clean();
    let (header, rows) = clean.split_once('\n').unwrap();
    let each_line = |edit: &dyn Fn(&str) -> String| {
        clean
            .lines()
            .map(|line| edit(line) + "\n")
            .collect::<String>()
    };
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(clean.as_bytes()).unwrap();
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let variants: Vec<(&str, Vec<u8>)> = vec![
        ("gzip", gzip.finish().unwrap()),
        (
            "mark and CRLF",
            format!("\u{feff}{}", clean.replace('\n', "\r\n")).into(),
        ),
        (
            "UTF-16",
            utf16(
                &format!("\u{feff}{}", clean.replace(',', "\t")),
                u16::to_le_bytes,
            ),
        ),
        (
            "semicolons",
            format!("sep=;\n{}", clean.replace(',', " ; ")).into(),
        ),
        (
            "quotes",
            each_line(&|line| format!("\"{}\"", line.replace(',', "\", \""))).into(),
        ),
        ("capitals", clean.to_ascii_uppercase().into()),
        (
            "columns",
            each_line(&|line| line.rsplit(',').collect::<Vec<_>>().join(",") + ",note").into(),
        ),
        (
            "title",
            format!("Moves by time, op\n\n{header}\n,,,\n# January\n{rows}\n{header}\n").into(),
        ),
        (
            "unsorted",
            format!(
                "{header}\n{}",
                rows.lines().rev().collect::<Vec<_>>().join("\n")
            )
            .into(),
        ),
        (
            "month first",
            commute(|d, h, m| format!("1/{d}/15 {h}:{m:02}")).into(),
        ),
        (
            "day first",
            commute(|d, h, m| format!("{d}/01/2015 {h}:{m:02}:00")).into(),
        ),
        (
            "seconds",
            commute(|d, h, m| (1_419_984_000 + d * 86_400 + h * 3600 + m * 60).to_string()).into(),
        ),
    ];
    let expected = replay(&clean, &["--json"]).json();
    for (name, trace) in variants {
        assert_eq!(replay(trace, &["--json"]).json(), expected, "{name}");
    }
}

#[test]
fn ambiguous_times_are_named_and_a_flag_settles_them() {
    let expected = replay(clean(), &["--json"]).json();
    let dates = commute(|d, h, m| format!("{}/03/2015 {h}:{m:02}", d - 12));
    let serials =
        commute(|d, h, m| (f64::from(42_004 + d) + f64::from(h * 60 + m) / 1440.0).to_string());
    for (trace, format) in [(dates, "day-first"), (serials, "days")] {
        let error = replay(&trace, &[]).failure(2);
        assert!(
            error.contains("line 2") && error.contains(&format!("--time-format {format}")),
            "{error}"
        );
        assert_eq!(
            replay(&trace, &["--json", "--time-format", format]).json(),
            expected
        );
    }
}

#[test]
fn bad_traces_are_refused_with_the_line_and_the_cause() {
    for (rows, expected) in [
        ("", "no rows"),
        (
            "0,move,a,london\n\n\n1,jump,a,leeds",
            "line 5: the op \"jump\"",
        ),
        ("0,move,a,londn", "londn"),
        ("0,move,a,uk", "leaf"),
        ("0,move,,london", "line 2: the row has no handle"),
        ("0,move,a,b,london", "line 2: the row has 5 cells"),
        ("0,move,\"a,london\n1,move,a,leeds", "line 2: a quote"),
        ("noon,move,a,london", "line 2: the time \"noon\""),
        (
            "1/13/2015,move,a,london\n13/1/2015,move,a,leeds",
            "on line 3 has the day first",
        ),
        (
            "2015-01-01 10:00,move,a,london\n2015-01-01 10:30+02:00,move,a,leeds",
            "no zone",
        ),
    ] {
        let error = replay(format!("time,op,handle,domain\n{rows}"), &[]).failure(2);
        assert!(error.contains(expected), "{rows:?}: {error}");
    }
    for (file, expected) in [
        (&b""[..], "no header"),
        (b"time,op,handle\n0,move,a", "no column `domain`"),
        (
            b"time,op,handle,domain,Time\n",
            "more than one column `time`",
        ),
        (b"\x1f\x8b\x08\0", "gzip"),
        (b"PK\x03\x04\x14\0", "spreadsheet"),
        (b"t\0i\0m\0e\0", "UTF-16 without a byte-order mark"),
        (b"\xff\xfetime,op,handle,domain\n", "mark of UTF-16LE"),
        (
            b"time,op,handle,domain\n0,move,\xd6l,london",
            "line 2 is not valid UTF-8",
        ),
    ] {
        let error = replay(file, &[]).failure(2);
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
#[ignore = "needs WORLDTREE_TEST_DATA"]
fn four_days_of_flights() {
    let data =
        std::env::var("WORLDTREE_TEST_DATA").expect("WORLDTREE_TEST_DATA names the data folder");
    let [trace, topology] =
        ["trace.csv.gz", "topology.yaml"].map(|name| Path::new(&data).join("flights").join(name));
    let [both, no_cache, no_stable] = std::thread::scope(|scope| {
        let runs = [
            &["--json"][..],
            &["--json", "--no-cache"],
            &["--json", "--no-stable"],
        ]
        .map(|flags| scope.spawn(|| replay_files(&trace, &topology, flags).json()));
        runs.map(|run| run.join().unwrap())
    });
    for report in [&both, &no_cache, &no_stable] {
        assert_eq!(
            [&report["moves"], &report["lookups"], &report["wrong"]],
            [57_847, 199_751, 0]
        );
    }
    assert!(nodes(&both) <= 3.2, "{both}");
    assert!(nodes(&no_cache) > nodes(&both) && nodes(&no_stable) > nodes(&both));
    let messages = |report: &Value| report["messages_per_move"].as_f64().unwrap();
    assert!(
        messages(&both) <= 2.0 * messages(&no_cache),
        "{both} against {no_cache}"
    );
}

#[test]
fn a_trace_may_have_100_lines_above_its_header_and_lines_of_1_mib() {
    let above = |lines| {
        replay(
            "note\n".repeat(lines) + "time,op,handle,domain\n0,move,a,paris",
            &[],
        )
    };
    above(100).success();
    assert!(above(101).failure(2).contains("found no header"));
    let long = |bytes: usize| replay(clean() + &"#".repeat(bytes), &[]);
    long(1 << 20).success();
    assert!(long((1 << 20) + 1).failure(2).contains("longer than 1 MiB"));
}
