//! From the YAML parser's events to nodes, within limits.

use foldhash::{HashMap, HashSet};
use serde_saphyr::granit_parser::{Event, Marker, Parser, ScalarStyle, ScanError};

use super::text::{MAX_TEXT_BYTES, too_large};
use super::{Node, Result, Value};
use crate::error::quoted;
use crate::{Position, TopologyError};

/// Each level of the tree nests twice, so this leaves room for the deepest tree allowed.
const MAX_NESTING: usize = 100;
/// Bytes of text plus a share for each node, with aliases written out. No file within
/// the size limit comes near it, unless aliases of aliases multiply it.
const MAX_EXPANDED: usize = 16 * MAX_TEXT_BYTES;
const NODE_COST: usize = 16;

/// Parses a text of one document. An empty text gives a null node.
pub fn parse(text: &str) -> Result<Node> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(too_large());
    }
    let mut builder = Builder::default();
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| syntax_error(&error, text))?;
        builder.accept(event, position(&span.start))?;
    }
    let position = Position { line: 1, column: 1 };
    Ok(builder.root.unwrap_or(Node {
        position,
        value: Value::Scalar {
            text: "".into(),
            plain: true,
        },
    }))
}

fn syntax_error(error: &ScanError, text: &str) -> TopologyError {
    let at = position(error.marker());
    let hint = match text
        .lines()
        .nth(at.line.saturating_sub(1))
        .unwrap_or_default()
    {
        line if line.trim_start_matches(' ').starts_with('\t') => "; indent with spaces",
        line if line.starts_with("```") => "; take out this Markdown fence",
        _ => "",
    };
    TopologyError::at(
        at,
        format!("this is not valid YAML: {}{hint}", error.info()),
    )
}

fn position(marker: &Marker) -> Position {
    Position {
        line: marker.line(),
        column: marker.col() + 1,
    }
}

/// A finished node, with its size and height once aliases are written out.
#[derive(Clone)]
struct Measured {
    node: Node,
    size: usize,
    height: usize,
}

/// A list or mapping whose end has not come yet.
struct Open {
    position: Position,
    anchor: usize,
    children: Vec<Node>,
    size: usize,
    height: usize,
}

#[derive(Default)]
struct Builder {
    open: Vec<Open>,
    anchors: HashMap<usize, Measured>,
    expanded: usize,
    root: Option<Node>,
}

impl Builder {
    fn accept(&mut self, event: Event<'_>, position: Position) -> Result<()> {
        let fault = |message: &str| TopologyError::at(position, message);
        match event {
            Event::Scalar {
                value,
                style,
                anchor_id,
                ..
            } => {
                if value.contains(char::REPLACEMENT_CHARACTER) {
                    return Err(fault(
                        "this value is in an encoding that cannot be told; save the file as UTF-8",
                    ));
                }
                let size = NODE_COST + value.len();
                let value = Value::Scalar {
                    text: value.into(),
                    plain: matches!(style, ScalarStyle::Plain { .. }),
                };
                self.spend(size, position)?;
                self.add(
                    Measured {
                        node: Node { position, value },
                        size,
                        height: 0,
                    },
                    anchor_id,
                )
            }
            Event::Alias { anchor_id, .. } => {
                let target = self.anchors.get(&anchor_id).cloned();
                let target =
                    target.ok_or_else(|| fault("this alias lies inside the value it names"))?;
                self.spend(target.size, position)?;
                self.add(target, 0)
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                self.check_nesting(1, position)?;
                self.open.push(Open {
                    position,
                    anchor: anchor_id,
                    children: Vec::new(),
                    size: NODE_COST,
                    height: 1,
                });
                self.spend(NODE_COST, position)
            }
            Event::SequenceEnd { .. } => self.close(|children| Ok(Value::List(children.into()))),
            Event::MappingEnd { .. } => self.close(mapping),
            _ => Ok(()),
        }
    }

    fn spend(&mut self, size: usize, position: Position) -> Result<()> {
        self.expanded += size;
        if self.expanded > MAX_EXPANDED {
            let limit = MAX_EXPANDED >> 20;
            return Err(TopologyError::at(
                position,
                format!("aliases expand the file past the limit of {limit} MiB"),
            ));
        }
        Ok(())
    }

    fn check_nesting(&self, further: usize, position: Position) -> Result<()> {
        if self.open.len() + further > MAX_NESTING {
            return Err(TopologyError::at(
                position,
                format!("values nest deeper than the limit of {MAX_NESTING}"),
            ));
        }
        Ok(())
    }

    fn close(&mut self, value: impl FnOnce(Vec<Node>) -> Result<Value>) -> Result<()> {
        let Some(Open {
            position,
            anchor,
            children,
            size,
            height,
        }) = self.open.pop()
        else {
            return Ok(());
        };
        self.add(
            Measured {
                node: Node {
                    position,
                    value: value(children)?,
                },
                size,
                height,
            },
            anchor,
        )
    }

    fn add(&mut self, done: Measured, anchor: usize) -> Result<()> {
        self.check_nesting(done.height, done.node.position)?;
        if anchor != 0 {
            self.anchors.insert(anchor, done.clone());
        }
        match self.open.last_mut() {
            Some(parent) => {
                parent.size += done.size;
                parent.height = parent.height.max(done.height + 1);
                parent.children.push(done.node);
            }
            None if done.node.is_null() => {}
            None if self.root.is_some() => {
                return Err(done
                    .node
                    .error("a second document starts here; the file holds one"));
            }
            None => self.root = Some(done.node),
        }
        Ok(())
    }
}

/// Pairs keys with values, refuses a repeated key, and applies `<<` merges.
fn mapping(children: Vec<Node>) -> Result<Value> {
    let mut lines: HashMap<String, usize> = HashMap::default();
    let (mut entries, mut merges) = (Vec::new(), Vec::new());
    for [key, value] in children.as_chunks().0 {
        // Keys are lower-case words or DNS names, so case does not tell two apart.
        let name = key.text()?;
        if let Some(line) = lines.insert(name.to_ascii_lowercase(), key.position.line) {
            return Err(key.error(format!(
                "the key {} is repeated; it is first given on line {line}",
                quoted(name)
            )));
        }
        let mut value = value.clone();
        if value.is_null() {
            // The parser puts a missing value wherever the next token starts.
            value.position = key.position;
        }
        if name == "<<" {
            merges.push(value)
        } else {
            entries.push((key.clone(), value))
        }
    }
    let mut taken: HashSet<String> = lines.into_keys().collect();
    for merged in merges.iter().flat_map(Node::items) {
        for (key, value) in merged.entries()? {
            if taken.insert(key.text()?.to_ascii_lowercase()) {
                entries.push((key.clone(), value.clone()));
            }
        }
    }
    Ok(Value::Map(entries.into()))
}
