//! Runs `tests/scenarios/*.txt`: commands, `----`, and every message that they cause.
//!
//! `WORLDTREE_REWRITE=1` writes what happens into the files, for a person to read the diff.
//!
//! | Command | Does |
//! | --- | --- |
//! | `insert ADDRESS LEAF [MAP]`, `delete …`, `will-move …` | An update of the scenario's one object |
//! | `move ADDRESS LEAF NEW-ADDRESS NEW-LEAF` | `move-completed` |
//! | `lookup LEAF [MASK WANT]`, `records` | Reads |
//! | `advance DURATION` | Lets time pass |
//! | `hold TEXT`, `release` | Keeps back the next message whose line starts so; lets it go |
//! | `quietly COMMAND` | Runs it without showing its messages |

use std::fmt::Write;
use std::path::Path;
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;
use worldtree_location::{FieldView, narrate};
use worldtree_mesh::{Fate, Seen};
use worldtree_topology::{DomainId, Topology, parse_duration};

use super::*;

/// The tree of Figure 1, without coordinates, so that nodes choose by age as in the paper.
const EUROPE: &str = "
version: 1
hosts: {a: {api: 127.0.0.1:7400}}
tree:
  world:
    children:
      europe:
        children:
          france: {children: {rennes, paris}}
          uk: {children: {glasgow, london}}
          netherlands: {children: {amsterdam, rotterdam}}
";
const OBJECT: &str = "object";
const SEPARATOR: &str = "\n----";

#[derive(Default)]
struct Transcript {
    lines: Vec<String>,
    to_hold: Option<String>,
    held: Option<(String, oneshot::Sender<()>)>,
}

#[derive(Clone)]
struct Stage {
    client: Client,
    topology: Arc<Topology>,
    transcript: Arc<Mutex<Transcript>>,
}

fn name(topology: &Topology, id: DomainId) -> &str {
    &topology.domain(id).unwrap().name
}

fn record_message(transcript: &mut Transcript, topology: &Topology, seen: Seen<'_>) -> Fate {
    let Some(text) = narrate(seen.body, topology) else {
        return Fate::Deliver;
    };
    let (from, to) = (
        seen.from
            .map_or("client", |from| name(topology, from.domain)),
        name(topology, seen.to.domain),
    );
    let line = match (from == to, seen.is_reply) {
        (true, _) => format!("{to}: {text}"),
        (false, false) => format!("{from} -> {to}: {text}"),
        (false, true) => format!("{to} -> {from}: {text}"),
    };
    if transcript
        .to_hold
        .take_if(|start| line.starts_with(start.as_str()))
        .is_none()
    {
        transcript.lines.push(line);
        return Fate::Deliver;
    }
    let (release, released) = oneshot::channel();
    transcript.lines.push(format!("{line} [held]"));
    transcript.held = Some((line, release));
    Fate::Hold(released)
}

impl Stage {
    fn say(&self, line: String) {
        self.transcript.lock().unwrap().lines.push(line);
    }

    /// Runs in the background, since a held message may keep it from ending.
    async fn request(self, command: String) {
        let client = &self.client;
        let done = |result: Result<(), testing::Error>| result.map(|()| "done".to_owned());
        let found = |answer: Answer| {
            let what = if answer.addresses.is_empty() {
                "nothing".into()
            } else {
                addresses(&answer).join(", ")
            };
            format!("found {what}, visiting {}", path(&answer).join(" "))
        };
        let result = match command.split(' ').collect::<Vec<_>>()[..] {
            ["insert", address, leaf] => done(client.insert(OBJECT, address, leaf).await),
            ["insert", address, leaf, map] => {
                done(client.insert(OBJECT, address, leaf).properties(map).await)
            }
            ["delete", address, leaf] => done(client.delete(OBJECT, address, leaf).await),
            ["will-move", address, leaf] => done(client.will_move(OBJECT, address, leaf).await),
            ["move", old, from, new, to] => {
                done(client.move_completed(OBJECT, (old, from), (new, to)).await)
            }
            ["lookup", leaf] => client.lookup(OBJECT).from(leaf).await.map(found),
            ["lookup", leaf, mask, want] => client
                .lookup(OBJECT)
                .from(leaf)
                .matching(mask, want)
                .await
                .map(found),
            _ => Ok(format!("there is no command `{command}`")),
        };
        self.say(format!(
            "=> {}",
            result.unwrap_or_else(|error| error.to_string())
        ));
    }

    fn field(&self, field: &FieldView) -> String {
        let mut text = format!("{}: ", name(&self.topology, field.subdomain));
        text += if field.pointer { "pointer" } else { "" };
        for stored in &field.addresses {
            write!(
                text,
                "{}{}",
                stored.address,
                if stored.disabled { " (disabled)" } else { "" }
            )
            .unwrap();
        }
        for map in field
            .properties
            .iter()
            .flatten()
            .filter(|map| !map.is_empty())
        {
            write!(text, " {map}").unwrap();
        }
        text
    }

    async fn perform(&self, tree: &Tree, line: &str) {
        let command = line.strip_prefix("quietly ").unwrap_or(line);
        let shown = self.transcript.lock().unwrap().lines.len();
        match command.split_once(' ').unwrap_or((command, "")) {
            ("advance", time) => tree.advance(parse_duration(time).unwrap()).await,
            ("hold", start) => self.transcript.lock().unwrap().to_hold = Some(start.to_owned()),
            ("release", _) => {
                let (line, _release) = self
                    .transcript
                    .lock()
                    .unwrap()
                    .held
                    .take()
                    .expect("a message is held");
                self.say(format!("{line} [arrives]"));
            }
            ("records", _) => {
                for record in records(tree, OBJECT).await {
                    let fields: Vec<_> = record
                        .fields
                        .iter()
                        .map(|field| self.field(field))
                        .collect();
                    self.say(format!(
                        "{} [{}]",
                        name(&self.topology, record.domain),
                        fields.join(" | ")
                    ));
                }
            }
            _ => drop(actix::spawn(self.clone().request(command.to_owned()))),
        }
        tree.advance(Duration::from_millis(1)).await;
        if command != line {
            self.transcript.lock().unwrap().lines.truncate(shown);
        }
    }
}

/// The scenario with what happened in place of what was expected.
fn play(scenario: &str) -> String {
    testing::run(async {
        let tree = Tree::spawn(EUROPE).await.unwrap();
        let mesh = tree.internals("a").unwrap().mesh;
        let stage = Stage {
            client: tree.client(),
            topology: mesh.view().topology.clone(),
            transcript: Arc::default(),
        };
        let (transcript, topology) = (stage.transcript.clone(), stage.topology.clone());
        mesh.tap(Arc::new(move |seen: Seen<'_>| {
            record_message(&mut transcript.lock().unwrap(), &topology, seen)
        }));
        let mut blocks = Vec::new();
        for block in scenario.trim_end().split("\n\n") {
            let commands = block
                .split_once(SEPARATOR)
                .map_or(block, |(commands, _)| commands);
            for line in commands.lines().filter(|line| !line.starts_with('#')) {
                stage.perform(&tree, line).await;
            }
            let lines = std::mem::take(&mut stage.transcript.lock().unwrap().lines);
            let shows = block.contains(SEPARATOR) || !lines.is_empty();
            let head = format!("{commands}{}", if shows { SEPARATOR } else { "" });
            blocks.push([vec![head], lines].concat().join("\n"));
        }
        blocks.join("\n\n") + "\n"
    })
}

#[test]
fn scenarios_show_the_expected_messages() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/scenarios");
    let files: Vec<_> = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!files.is_empty());
    for file in files {
        let expected = std::fs::read_to_string(&file).unwrap();
        let happened = play(&expected);
        if std::env::var_os("WORLDTREE_REWRITE").is_some() {
            std::fs::write(&file, happened).unwrap();
        } else {
            assert!(
                happened == expected,
                "{} differs; this happened:\n{happened}",
                file.display()
            );
        }
    }
}
