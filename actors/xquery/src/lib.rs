//! An XQuery 3.1 engine. Internal to worldtree: it has no stable interface.

pub mod atomic;
pub mod budget;
pub mod collation;
pub mod error;
pub mod name;
pub mod tree;
pub mod uri;
