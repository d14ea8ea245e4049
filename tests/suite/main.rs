//! The integration tests: one binary, a module per subject.

mod api;
mod commands;
mod consul;
mod copies;
mod damage;
mod demo;
mod dns;
mod durability;
mod formats;
mod library;
mod location;
mod manual;
mod overview;
mod process;
mod query_file;
mod registry;
mod replay;
mod running;
mod security;
mod server;
mod simulation;
mod sites;
mod snapshots;
mod streams;
mod topology;
mod usage;
