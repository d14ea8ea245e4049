//! The tests of the query engine, in one binary.

mod library;
mod qt3;
mod trees;
mod xml;
