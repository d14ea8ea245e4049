//! What the program does before it reaches any server.

use crate::process::worldtree;

#[test]
fn prints_its_version() {
    let version = worldtree(&["--version"]).success();
    assert_eq!(
        version,
        format!("worldtree {}\n", env!("CARGO_PKG_VERSION"))
    );
}

#[test]
fn wrong_usage_exits_with_2_and_prints_no_result() {
    for args in [&[][..], &["nonsense"], &["completions", "cobol"]] {
        let run = worldtree(args);
        assert_eq!((run.status, run.stdout.as_str()), (Some(2), ""), "{run:?}");
        assert!(!run.stderr.is_empty());
    }
}

#[test]
fn completes_in_the_usual_shells() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            worldtree(&["completions", shell])
                .success()
                .contains("completions")
        );
    }
}
