//! How a command ends badly: what is said on standard error, and the exit status.

use std::fmt::Display;
use std::process::ExitCode;

use super::output::{self, BAD};
use crate::api::Problem;

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

/// A command's end, other than success.
#[derive(Debug)]
pub(crate) struct Failure {
    status: u8,
    message: Message,
}

#[derive(Debug)]
enum Message {
    Silent,
    Plain(String),
    Diagnostic(miette::Report),
}

impl Failure {
    /// Exit status 1: not found, or could not be done.
    pub(crate) fn failed(message: impl Display) -> Self {
        Self {
            status: 1,
            message: Message::Plain(format!("{message:#}")),
        }
    }

    /// Exit status 2: wrong usage or bad input.
    pub(crate) fn bad_input(message: impl Display) -> Self {
        Self {
            status: 2,
            ..Self::failed(message)
        }
    }

    /// Exit status 2, showing the place in the file that is at fault.
    pub(crate) fn diagnostic(error: impl miette::Diagnostic + Send + Sync + 'static) -> Self {
        Self {
            status: 2,
            message: Message::Diagnostic(miette::Report::new(error)),
        }
    }

    /// Ends with this status when there is nothing more to say.
    pub(crate) fn silent(status: u8) -> Self {
        Self {
            status,
            message: Message::Silent,
        }
    }

    pub(super) fn report(self) -> ExitCode {
        match self.message {
            Message::Silent => {}
            Message::Plain(message) => {
                let lines: Vec<_> = message.lines().map(output::text).collect();
                output::note(format_args!("{BAD}error:{BAD:#} {}", lines.join("\n")));
            }
            Message::Diagnostic(report) => output::note(format!("{report:?}").trim_end()),
        }
        ExitCode::from(self.status)
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::failed(error)
    }
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        match problem.status {
            400 | 413 | 414 | 415 | 422 => Self::bad_input(problem),
            _ => Self::failed(problem),
        }
    }
}
