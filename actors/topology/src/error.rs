//! What can be wrong with a file or a name, and how that is shown.

use std::fmt;
use std::path::{Path, PathBuf};

/// How much of a long line an error shows on each side of the fault.
const EXCERPT_REACH: usize = 60;
/// How much of the user's own text a message repeats.
const MAX_QUOTED: usize = 80;

/// A place in a file. Both numbers start at 1, and columns count characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub line: usize,
    pub column: usize,
}

/// Why a file was refused. It prints like a compiler's error, with the line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TopologyError {
    message: String,
    position: Option<Position>,
    file: Option<PathBuf>,
    excerpt: Option<Box<str>>,
}

impl TopologyError {
    /// A fault of the file as a whole.
    pub fn new(message: impl Into<String>) -> Self {
        TopologyError {
            message: message.into(),
            position: None,
            file: None,
            excerpt: None,
        }
    }

    pub fn at(position: Position, message: impl Into<String>) -> Self {
        TopologyError {
            position: Some(position),
            ..Self::new(message)
        }
    }

    /// The cause and the mend, without the place.
    pub fn message(&self) -> &str {
        &self.message
    }

    pub fn position(&self) -> Option<Position> {
        self.position
    }

    pub fn in_file(mut self, file: &Path) -> Self {
        self.file = Some(file.to_owned());
        self
    }

    /// Adds the faulty line of `source`, with a caret under the column.
    pub fn quoting(mut self, source: &str) -> Self {
        let Some(Position { line, column }) = self.position else {
            return self;
        };
        if let Some(text) = source.lines().nth(line.saturating_sub(1)) {
            let skipped = column.saturating_sub(EXCERPT_REACH + 1);
            let shown: String = (text.chars().skip(skipped).take(2 * EXCERPT_REACH))
                .map(|c| if c.is_control() { ' ' } else { c })
                .collect();
            let (margin, caret) = (line.to_string().len(), column - skipped);
            self.excerpt =
                Some(format!(" {line} | {shown}\n {:margin$} | {:>caret$}", "", "^").into());
        }
        self
    }
}

impl fmt::Display for TopologyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.position) {
            (Some(file), Some(at)) => write!(f, "{}:{}:{}: ", file.display(), at.line, at.column)?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, Some(at)) => write!(f, "line {}, column {}: ", at.line, at.column)?,
            (None, None) => {}
        }
        f.write_str(&self.message)?;
        self.excerpt
            .iter()
            .try_for_each(|excerpt| write!(f, "\n{excerpt}"))
    }
}

impl std::error::Error for TopologyError {}

/// Why a name does not pick one domain.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResolveError {
    #[error("there is no domain {}{}", quoted(name), did_you_mean(nearest.as_deref()))]
    Unknown {
        name: String,
        nearest: Option<String>,
    },
    #[error(
        "{} could be {}; give more of the path",
        quoted(name),
        listed(candidates, "or")
    )]
    Ambiguous {
        name: String,
        candidates: Vec<String>,
    },
    #[error("`{path}` is not a leaf; name a leaf under it, such as `{example}`")]
    NotALeaf { path: String, example: String },
}

/// The user's text in backticks, cut short and with control characters escaped.
pub(crate) fn quoted(text: &str) -> String {
    let mut out = String::from("`");
    for (count, c) in text.chars().enumerate() {
        match c {
            _ if count == MAX_QUOTED => return out + "...`",
            '\'' | '"' | '\\' => out.push(c),
            _ => out.extend(c.escape_debug()),
        }
    }
    out + "`"
}

/// "`a`, `b` or `c`", with at most twenty names.
pub(crate) fn listed(names: &[impl AsRef<str>], last_joint: &str) -> String {
    const MOST: usize = 20;
    let mut shown: Vec<_> = names
        .iter()
        .take(MOST)
        .map(|name| format!("`{}`", name.as_ref()))
        .collect();
    if names.len() > MOST {
        shown.push(format!("{} more", names.len() - MOST));
    }
    match shown.split_last() {
        Some((last, rest)) if !rest.is_empty() => {
            format!("{} {last_joint} {last}", rest.join(", "))
        }
        _ => shown.concat(),
    }
}

pub(crate) fn did_you_mean(nearest: Option<&str>) -> String {
    nearest
        .map(|name| format!("; did you mean `{name}`?"))
        .unwrap_or_default()
}

/// The candidate that `word` is probably a misspelling of.
pub(crate) fn nearest<'a>(
    word: &str,
    candidates: impl Iterator<Item = &'a str>,
) -> Option<&'a str> {
    if word.len() > MAX_QUOTED {
        return None;
    }
    let word = word.to_lowercase();
    let close = candidates.filter_map(|candidate| {
        let distance = strsim::osa_distance(&word, candidate);
        let shortened =
            word.len() >= 3 && (candidate.starts_with(&word) || word.starts_with(candidate));
        (distance <= candidate.len().div_ceil(3) || shortened).then_some((distance, candidate))
    });
    close
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}
