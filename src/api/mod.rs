//! The HTTP API.

mod problem;

pub(crate) use problem::Problem;
