//! `alex`: a copy's lifetime is in proportion to how long the document had been unchanged.

use std::time::Duration;

use super::{Action, CopyAge, Keeping, Policy};

/// The lifetime is this fraction of the document's age.
const DIVISOR: u32 = 5;
/// Even a document that is years old is checked daily.
const MAX_LIFETIME: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Alex;

impl Policy for Alex {
    fn keeping(&self) -> Keeping {
        Keeping::Keep
    }

    fn on_request(&self, copy: CopyAge) -> Action {
        let lifetime = (copy.unchanged_at_check / DIVISOR).min(MAX_LIFETIME);
        if copy.since_check < lifetime {
            Action::Deliver
        } else {
            Action::Validate
        }
    }
}
