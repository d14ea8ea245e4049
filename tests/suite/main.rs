//! The integration tests: one binary, a module per subject.

mod agent;
mod api;
mod commands;
mod consul;
mod copies;
mod damage;
mod demo;
mod dns;
mod durability;
mod formats;
mod https;
mod layers;
mod library;
mod library_sites;
mod limits;
mod location;
mod machines;
mod manual;
mod overview;
mod panics;
mod pebble;
mod ports;
mod process;
mod process_limits;
mod query_file;
mod registry;
mod replay;
mod running;
mod security;
mod server;
mod services;
mod simulation;
mod sites;
mod snapshots;
mod streams;
mod topology;
mod usage;

/// That of the program, so that the simulation runs the services as they are run.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
