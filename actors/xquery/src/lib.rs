//! An XQuery 3.1 engine. Internal to worldtree: it has no stable interface.

pub mod atomic;
pub mod budget;
pub mod collation;
mod compile;
pub mod error;
mod eval;
mod format;
pub mod functions;
pub mod host;
pub mod json;
pub mod name;
mod normalization;
mod optimise;
mod program;
mod regex;
pub mod serialize;
mod stack;
mod syntax;
pub mod tree;
pub mod types;
pub mod uri;
pub mod value;

pub use budget::{Budget, Cancel, Limits};
pub use error::{Error, Result};
pub use host::{Host, Inputs, Options, Query};
pub use value::{Item, Sequence};
