//! What the HTTP front doors share: admission, problems, limits, the client's address and event streams.
//!
//! A handler takes a [`Call`], which applies the guard, and fails with a [`Problem`].

mod call;
pub(crate) mod checks;
pub(crate) mod events;
pub(crate) mod forwarded;
mod guard;
pub(crate) mod input;
mod metrics;
pub(crate) mod objects;
mod origin;
pub(crate) mod permits;
mod problem;
mod routing;
mod services;

pub(crate) use call::{Call, FROM_HEADER, MACHINE_HEADER, path_of};
pub(crate) use guard::{Gate, Guard, is_consuls, refuse_web_pages};
pub(crate) use metrics::RequestMetrics;
pub(crate) use problem::Problem;
pub(crate) use routing::{KEEP_ALIVE, announce_closing, endpoint};
pub(crate) use services::Services;
