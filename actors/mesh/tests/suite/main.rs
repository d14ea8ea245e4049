//! Tests of the mesh through its public interface.

mod fixtures;
mod local;
mod membership;
mod network;
mod revisions;
