//! Tests of the mesh through its public interface.

mod certificates;
mod fixtures;
mod limits;
mod links;
mod local;
mod membership;
mod network;
mod processes;
mod protocol;
mod revisions;
mod routes;
mod streams;
mod threads;
