//! Knows when every actor of the service on this host is able to answer.

use tokio::sync::watch;

/// Counts the parts that are not ready.
#[derive(Debug, Clone, Default)]
pub(crate) struct Readiness(watch::Sender<usize>);

/// Keeps the service from being ready until it is dropped.
#[derive(Debug)]
pub(crate) struct Unready(Readiness);

impl Readiness {
    pub fn hold(&self) -> Unready {
        self.0.send_modify(|count| *count += 1);
        Unready(self.clone())
    }

    pub fn is_ready(&self) -> bool {
        *self.0.borrow() == 0
    }

    pub async fn ready(&self) {
        // The wait cannot fail while `self` holds the sender.
        let _ = self.0.subscribe().wait_for(|count| *count == 0).await;
    }
}

impl Drop for Unready {
    fn drop(&mut self) {
        self.0.0.send_modify(|count| *count -= 1);
    }
}
