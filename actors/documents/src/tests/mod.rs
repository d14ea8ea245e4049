//! Several hosts on an in-memory network, mostly on a virtual clock. Real processes are tested in the root package.

mod faults;
mod limits;
mod policies;
mod pools;
pub(crate) mod rig;
mod slow_origins;
mod trust;
