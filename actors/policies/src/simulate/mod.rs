//! Trace-based simulation: what a policy would have cost, and the choice of the cheapest. Pure.

mod adaptive;
mod model;
mod replay;
mod workload;

pub use adaptive::{Chooser, Crowding, History};
pub use model::Tally;
pub use model::Terms;
pub use replay::{Replay, ReplayError, ReplayOptions};
