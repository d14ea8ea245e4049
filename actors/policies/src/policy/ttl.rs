//! `ttl`: a secondary uses its copy for a fixed time after each check.

use std::time::Duration;

use super::{Action, CopyAge, Keeping, Policy};

/// The lifetime that `adaptive` considers: short enough that a stale page is soon put right.
pub(super) const DEFAULT: Duration = Duration::from_secs(60);

pub(super) struct Ttl(pub Duration);

impl Policy for Ttl {
    fn keeping(&self) -> Keeping {
        Keeping::Keep
    }

    fn on_request(&self, copy: CopyAge) -> Action {
        if copy.since_check < self.0 {
            Action::Deliver
        } else {
            Action::Validate
        }
    }
}
