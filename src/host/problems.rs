//! What is wrong with a running host's files and listeners, for `status` and the log.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use parking_lot::Mutex;

/// The standing problem, if any, of each subject.
#[derive(Clone, Default)]
pub(crate) struct Problems(Arc<Mutex<BTreeMap<&'static str, String>>>);

impl Problems {
    /// Each subject (`topology`, `tokens`, `tls`, `api` or `data`) that has a problem, with its message.
    pub(crate) fn list(&self) -> Vec<(&'static str, String)> {
        self.0
            .lock()
            .iter()
            .map(|(subject, message)| (*subject, message.clone()))
            .collect()
    }

    /// Records how the latest attempt went. A problem is logged once, not at each retry.
    pub(crate) fn report<T>(
        &self,
        subject: &'static str,
        outcome: Result<T, impl Display>,
    ) -> Option<T> {
        let mut problems = self.0.lock();
        match &outcome {
            Ok(_) if problems.remove(subject).is_some() => {
                tracing::info!("{subject}: the problem is gone")
            }
            Ok(_) => {}
            Err(error) => {
                let message = format!("{error:#}");
                if problems.insert(subject, message.clone()).as_ref() != Some(&message) {
                    tracing::error!("{subject}: {message}");
                }
            }
        }
        outcome.ok()
    }
}
