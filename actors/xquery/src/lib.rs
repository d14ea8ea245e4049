//! An XQuery 3.1 engine. Internal to worldtree: it has no stable interface.

pub mod budget;
pub mod error;
pub mod name;
