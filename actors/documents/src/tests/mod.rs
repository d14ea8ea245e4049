//! Several hosts on an in-memory network, mostly on a virtual clock. Real processes are tested in the root package.

mod faults;
mod instances;
mod limits;
mod logs;
mod origin;
mod passing;
mod policies;
mod pools;
mod rig;
mod rules;
mod slices;
mod standby_simulation;
mod standbys;
mod trust;
