//! Writes to the terminal: results to standard output, the rest to standard error.
//!
//! Styles are written as `{BOLD}word{BOLD:#}`, and dropped when the stream is not a terminal.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{ErrorKind, Write};

use anstyle::{AnsiColor, Style};
use serde::Serialize;

use super::{Failure, Outcome};

pub(crate) const BOLD: Style = Style::new().bold();
pub(crate) const DIM: Style = Style::new().dimmed();
pub(crate) const GOOD: Style = AnsiColor::Green.on_default();
pub(crate) const BAD: Style = AnsiColor::Red.on_default().bold();

/// Prints a result and a newline. A reader that has left, like `head`, ends the command quietly.
pub(crate) fn print(result: impl Display) -> Outcome {
    let line = format!("{result}\n");
    match anstream::stdout().lock().write_all(line.as_bytes()) {
        Ok(()) => Ok(()),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(Failure::silent(0)),
        Err(error) => Err(Failure::failed(format!("cannot write the result: {error}"))),
    }
}

/// Prints a result as one line of JSON.
pub(crate) fn print_json(result: &impl Serialize) -> Outcome {
    let json = serde_json::to_string(result).map_err(Failure::failed)?;
    // JSON lets these through raw, but a terminal would act on them.
    let mut line = String::with_capacity(json.len());
    for c in json.chars() {
        if c.is_control() {
            line.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            line.push(c);
        }
    }
    print(line)
}

/// Says something that is not a result.
pub(crate) fn note(message: impl Display) {
    // With standard error gone there is nobody left to tell.
    let _ = anstream::stderr().write_all(format!("{message}\n").as_bytes());
}

/// Says what went wrong, when the command carries on.
pub(crate) fn retrying(error: impl Display) {
    let error = error.to_string();
    let cause = text(error.lines().next().unwrap_or_default());
    note(format_args!("{BAD}still trying:{BAD:#} {cause}"));
}

/// Makes users' text safe to show: control characters appear as escapes, and do nothing.
pub(crate) fn text(raw: &str) -> Cow<'_, str> {
    if !raw.contains(char::is_control) {
        return raw.into();
    }
    let mut shown = String::new();
    for c in raw.chars() {
        if c.is_control() {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown.into()
}
