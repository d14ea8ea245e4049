//! How much of a whole response a request gets, by its method, its conditions and its ranges.

use std::ops::Range;

use http::Method;

use crate::Fields;
use crate::conditional::{Dates, Precondition, precondition};
use crate::range::Selection;

#[derive(Debug, PartialEq, Eq)]
pub enum Extent {
    Whole,
    /// The fields of the whole, for a HEAD.
    Head,
    /// In ascending order, and apart from each other.
    Parts(Vec<Range<u64>>),
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
}

impl Extent {
    /// Conditions and ranges apply to a 200 alone, and ranges only where its `length` is known.
    pub fn of(
        (method, request): (&Method, &Fields),
        (status, response): (u16, &Fields),
        length: Option<u64>,
        dates: Dates,
    ) -> Self {
        match (status == 200).then(|| precondition(request, response, dates)) {
            Some(Precondition::NotModified) => Self::NotModified,
            Some(Precondition::Failed) => Self::PreconditionFailed,
            _ if method == Method::HEAD => Self::Head,
            None => Self::Whole,
            Some(Precondition::Proceed) => {
                match length.map(|length| Selection::of(request, response, length)) {
                    None | Some(Selection::Whole) => Self::Whole,
                    Some(Selection::Parts(parts)) => Self::Parts(parts),
                    Some(Selection::Unsatisfiable) => Self::Unsatisfiable,
                }
            }
        }
    }

    /// The bytes that are sent of a body of this length.
    pub fn ranges(self, length: u64) -> Vec<Range<u64>> {
        match self {
            Self::Whole => std::iter::once(0..length).collect(),
            Self::Parts(parts) => parts,
            _ => Vec::new(),
        }
    }
}
