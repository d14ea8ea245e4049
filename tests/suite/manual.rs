//! Runs the commands of the README and the tutorial, and compares what they print with the page.
//!
//! In an `sh` block, the `#>` lines after a command must appear in its output, in order and each
//! within one line. `…` stands for any text, and a run of spaces for any other.

use std::path::Path;
use std::process::{Command, Stdio};

use regex::Regex;
use tempfile::TempDir;

use crate::process::{Api, Finished, Process, eventually, free_address};

/// Ends a command whose output takes a while to come true, and which is repeated until it has.
const PATIENT: &str = "# after a few seconds";

#[derive(Debug, PartialEq)]
struct Step {
    command: String,
    expected: Vec<String>,
}

impl Step {
    fn is_met_by(&self, output: &str) -> bool {
        let squeeze = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
        let mut lines = output.lines().map(squeeze);
        self.expected.iter().all(|expected| {
            let pattern = regex::escape(&squeeze(expected)).replace(" … ", " (.* )?");
            let pattern = Regex::new(&pattern.replace(" …", "( .*)?").replace('…', ".*")).unwrap();
            lines.any(|line| pattern.is_match(&line))
        })
    }
}

fn page(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

fn steps(page: &str) -> Vec<Step> {
    let blocks = page.split("```sh\n").skip(1);
    let lines = blocks.flat_map(|block| block.lines().take_while(|line| *line != "```"));
    let mut steps: Vec<Step> = Vec::new();
    for line in lines.filter(|line| !line.is_empty()) {
        match (line.strip_prefix("#>"), steps.last_mut()) {
            (Some(expected), Some(step)) => step.expected.push(expected.to_owned()),
            _ => steps.push(Step {
                command: line.to_owned(),
                expected: Vec::new(),
            }),
        }
    }
    steps
}

/// A reader's two terminals in an empty folder, with free ports in place of the usual ones.
struct Reader {
    server: Option<Process>,
    folder: TempDir,
    api: String,
    web: String,
}

impl Reader {
    fn new() -> Self {
        Self {
            server: None,
            folder: TempDir::new().unwrap(),
            api: free_address(),
            web: free_address(),
        }
    }

    fn on_own_ports(&self, text: &str) -> String {
        let port = |address: &str| address[address.rfind(':').unwrap()..].to_owned();
        text.replace(":7400", &port(&self.api))
            .replace(":7480", &port(&self.web))
    }

    fn shell(&self, line: &str) -> Command {
        let programs = Path::new(env!("CARGO_BIN_EXE_worldtree")).parent().unwrap();
        let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!("exec 2>&1; {line}")])
            .current_dir(&self.folder)
            .stdin(Stdio::null())
            .envs([("PATH", &*path), ("NO_COLOR", "1"), ("no_proxy", "*")])
            .env("TMPDIR", self.folder.path())
            .env("WORLDTREE_SERVER", format!("http://{}", self.api))
            .env_remove("WORLDTREE_TOKEN");
        shell
    }

    /// Takes the place of the server before it.
    async fn serve(&mut self, line: &str) -> String {
        self.server = None;
        let is_demo = line.starts_with("worldtree demo");
        let web = if is_demo {
            format!("--web {}", self.web)
        } else {
            String::new()
        };
        let mut server =
            Process::spawn(&mut self.shell(&format!("exec {line} --api {} {web}", self.api)));
        if is_demo {
            server.prints("Ctrl-C stops the demo").await;
        }
        let api = Api::at(&self.api);
        eventually("the server is ready", async || {
            assert!(server.is_running(), "{line}");
            (api.get("/readyz").await.0 == 200).then_some(())
        })
        .await;
        self.server.insert(server).stdout()
    }

    async fn follow(&mut self, step: &Step) {
        let step = Step {
            command: self.on_own_ports(&step.command),
            expected: step
                .expected
                .iter()
                .map(|line| self.on_own_ports(line))
                .collect(),
        };
        let line = &step.command;
        let run = || Finished::of(&mut self.shell(line)).success();
        let met = |output: String| step.is_met_by(&output).then_some(output);
        let output = if line.starts_with("worldtree demo") || line.starts_with("worldtree run") {
            self.serve(line).await
        } else if line.contains("--watch") {
            let watch = Process::spawn(&mut self.shell(&format!("exec {line}")));
            eventually(line, async || met(watch.stdout())).await
        } else if line.ends_with(PATIENT) {
            eventually(line, async || met(run())).await
        } else {
            run()
        };
        assert!(step.is_met_by(&output), "{step:#?} printed:\n{output}");
    }
}

#[tokio::test]
async fn the_tutorial_prints_what_it_says() {
    let (mut reader, steps) = (Reader::new(), steps(&page("docs/tutorial.md")));
    assert!(steps.len() > 20);
    for step in &steps {
        reader.follow(step).await;
    }
}

#[tokio::test]
async fn the_readme_prints_what_it_says() {
    // `tests/manual/follow.py` follows the part above, which needs several hosts.
    let readme = page("README.md");
    let (_, demo) = readme.split_once("## Run the demo").unwrap();
    let (mut reader, mut steps) = (Reader::new(), steps(demo));
    steps.retain(|step| step.command.starts_with("worldtree "));
    assert!(steps.iter().any(|step| !step.expected.is_empty()));
    reader.serve("worldtree demo").await;
    for step in &steps {
        reader.follow(step).await;
    }
}

#[test]
fn output_that_differs_from_the_page_is_noticed() {
    let steps = steps("```sh\nfirst\n#> a  … c\n#> d.\n```\ntext\n");
    assert_eq!(steps.len(), 1);
    let met = ["a b c\nx\nd.", "d.\na b c", "a b c\nde", "a\nc\nd."]
        .map(|output| steps[0].is_met_by(output));
    assert_eq!(met, [true, false, false, false]);
}
