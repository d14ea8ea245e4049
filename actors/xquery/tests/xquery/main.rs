//! The tests of the query engine, in one binary.

mod dialect;
mod edges;
mod garbled;
mod host;
mod library;
mod limits;
mod optimiser;
mod qt3;
mod running;
mod trees;
mod tuple_sets;
mod xml;
