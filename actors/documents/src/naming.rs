//! Which document a request's target names.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use worldtree_topology::Source;

/// Bytes in a request's target. Browsers and other servers stop at about this.
pub const MAX_TARGET: usize = 8192;
/// The file that a path with a final slash stands for.
pub(crate) const INDEX: &str = "index.html";

const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_')
    .remove(b'~');

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum NameError {
    #[error("the path is longer than {MAX_TARGET} bytes")]
    TooLong,
    #[error("a path must start with `/`, and have no `.` or `..` segment")]
    Malformed,
    #[error(
        "no file is served under this name: it is hidden, is not UTF-8, or has a control character or an encoded slash"
    )]
    NotServed,
}

/// How a source names its documents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Naming {
    /// By the decoded path of a file. The query is ignored.
    Files,
    /// By path and query, as the client wrote them: only the origin knows what they mean.
    Targets,
}

impl Naming {
    pub fn of(source: &Source) -> Self {
        match source {
            Source::Root(_) => Self::Files,
            Source::Origins(_) | Source::Service(_) => Self::Targets,
        }
    }

    /// The document that `target`, a path with any query, asks for.
    pub fn document(self, target: &str) -> Result<Cow<'_, str>, NameError> {
        if target.len() > MAX_TARGET {
            return Err(NameError::TooLong);
        }
        let path = target.split_once('?').map_or(target, |(path, _)| path);
        if !path.starts_with('/') {
            return Err(NameError::Malformed);
        }
        let is_plain = !path
            .bytes()
            .any(|byte| matches!(byte, b'%' | b'\\' | ..=b' ' | 0x7f))
            && !path
                .as_bytes()
                .windows(2)
                .any(|pair| matches!(pair, b"/." | b"//"));
        match self {
            Self::Files if is_plain && !path.ends_with('/') => Ok(path.into()),
            Self::Files => file_name(path).map(Cow::from),
            Self::Targets if !is_plain && has_dot_segment(path) => Err(NameError::Malformed),
            Self::Targets => Ok(target.into()),
        }
    }

    /// A target that names `document`.
    pub fn target(self, document: &str) -> Cow<'_, str> {
        match self {
            Self::Files => utf8_percent_encode(document, ESCAPED_IN_PATH).into(),
            Self::Targets => document.into(),
        }
    }
}

/// A document's path, without the start of its name that says where it comes from.
pub(crate) fn path_of(document: &str) -> &str {
    &document[document.find('/').unwrap_or(0)..]
}

/// In any spelling, because the origin may decode before it resolves, and so leave its base path.
fn has_dot_segment(path: &str) -> bool {
    let decoded = percent_decode_str(path)
        .decode_utf8_lossy()
        .replace(['\t', '\r', '\n'], "");
    decoded
        .split(['/', '\\'])
        .any(|segment| matches!(segment.trim_end(), "." | ".."))
}

fn file_name(path: &str) -> Result<String, NameError> {
    let mut name = String::with_capacity(path.len() + INDEX.len());
    for segment in path.split('/').filter(|segment| !segment.is_empty()) {
        let segment = percent_decode_str(segment)
            .decode_utf8()
            .map_err(|_| NameError::NotServed)?;
        let hidden = segment.starts_with('.') && !(name.is_empty() && segment == ".well-known");
        if hidden || segment.contains(|c: char| c.is_control() || matches!(c, '/' | '\\')) {
            return Err(NameError::NotServed);
        }
        name.push('/');
        name.push_str(&segment);
    }
    if path.ends_with('/') {
        name.push('/');
        name.push_str(INDEX);
    }
    Ok(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_file_have_one_name() {
        for target in [
            "/a b/index.html",
            "/a%20b/",
            "//a%20b//?x=/..",
            "/%61%20b/index%2Ehtml",
        ] {
            assert_eq!(
                Naming::Files.document(target).unwrap(),
                "/a b/index.html",
                "{target}"
            );
        }
        let target = Naming::Files.target("/100% é?.txt");
        assert_eq!(Naming::Files.document(&target).unwrap(), "/100% é?.txt");
    }

    #[test]
    fn nothing_hidden_or_outside_has_a_name() {
        for target in [
            "/../a",
            "/a/%2e%2E/b",
            "/a%2f..%2fb",
            "/a\\..\\b",
            "/.git/config",
            "/a/.well-known/b",
            "/a%00",
            "/%ff",
        ] {
            assert_eq!(
                Naming::Files.document(target),
                Err(NameError::NotServed),
                "{target}"
            );
        }
        assert!(Naming::Files.document("/.well-known/security.txt").is_ok());
        for target in [
            "a",
            "@other.example/",
            "/a/../b",
            "/a/.%2e",
            "/a%2f..%2fb",
            "/a/.\t./b",
        ] {
            assert_eq!(
                Naming::Targets.document(target),
                Err(NameError::Malformed),
                "{target}"
            );
        }
        assert_eq!(
            Naming::Targets.document("//a/.b%2f?c=../d").unwrap(),
            "//a/.b%2f?c=../d"
        );
    }

    #[test]
    fn a_target_has_a_longest_length() {
        assert!(Naming::Targets.document(&"/".repeat(MAX_TARGET)).is_ok());
        assert_eq!(
            Naming::Targets.document(&"/".repeat(MAX_TARGET + 1)),
            Err(NameError::TooLong)
        );
    }
}
