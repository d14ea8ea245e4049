//! What is wrong with a running host's files and listeners, for `status` and the log.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use parking_lot::Mutex;

/// The standing problem, if any, of each subject.
#[derive(Clone, Default)]
pub(crate) struct Problems(Arc<Mutex<BTreeMap<String, String>>>);

impl Problems {
    /// Each problem, after its subject.
    pub(crate) fn list(&self) -> Vec<String> {
        let problems = self.0.lock();
        let sentence = |(subject, message)| format!("{subject}: {message}");
        problems.iter().map(sentence).collect()
    }

    /// As [`Problems::report`], but a failure that is `fatal` is returned instead.
    pub(super) fn report_unless<E: Display>(
        &self,
        fatal: bool,
        subject: &str,
        outcome: Result<(), E>,
    ) -> Result<(), E> {
        if fatal {
            return outcome;
        }
        self.report(subject, outcome);
        Ok(())
    }

    pub(super) fn clear(&self, subject: &str) {
        self.report(subject, Ok::<(), &str>(()));
    }

    /// Records how the latest attempt went. A problem is logged once, not at each retry.
    pub(crate) fn report<T>(&self, subject: &str, outcome: Result<T, impl Display>) -> Option<T> {
        let mut problems = self.0.lock();
        match &outcome {
            Ok(_) if problems.remove(subject).is_some() => {
                tracing::info!("{subject}: the problem is gone")
            }
            Ok(_) => {}
            Err(error) => {
                let message = format!("{error:#}");
                if problems
                    .insert(subject.to_owned(), message.clone())
                    .as_ref()
                    != Some(&message)
                {
                    tracing::error!("{subject}: {message}");
                }
            }
        }
        outcome.ok()
    }
}
