//! `validate`: a secondary keeps a copy, and asks the primary before each use.

use super::{Action, CopyAge, Keeping, Policy};

pub(super) struct Validate;

impl Policy for Validate {
    fn keeping(&self) -> Keeping {
        Keeping::Keep
    }

    fn on_request(&self, _: CopyAge) -> Action {
        Action::Validate
    }
}
