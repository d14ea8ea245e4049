//! How a command ends badly: what is said on standard error, and the exit status.

use std::fmt::Display;
use std::process::ExitCode;

use super::output::{self, BAD};
use crate::http::Problem;

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

/// A command's end, other than success.
#[derive(Debug)]
pub(crate) struct Failure {
    status: u8,
    message: String,
}

impl Failure {
    /// Exit status 1: not found, or could not be done.
    pub(crate) fn failed(message: impl Display) -> Self {
        Self {
            status: 1,
            message: format!("{message:#}"),
        }
    }

    /// Exit status 2: wrong usage or bad input.
    pub(crate) fn bad_input(message: impl Display) -> Self {
        Self {
            status: 2,
            ..Self::failed(message)
        }
    }

    /// Ends with this status when there is nothing more to say.
    pub(crate) fn silent(status: u8) -> Self {
        Self {
            status,
            message: String::new(),
        }
    }

    pub(super) fn report(self) -> ExitCode {
        if !self.message.is_empty() {
            let lines: Vec<_> = self.message.lines().map(output::text).collect();
            output::note(format_args!("{BAD}error:{BAD:#} {}", lines.join("\n")));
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
