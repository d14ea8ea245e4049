//! Several hosts on an in-memory network, mostly on a virtual clock. Real processes are tested in the root package.

mod faults;
mod limits;
mod origin;
mod passing;
mod policies;
mod pools;
mod rig;
mod slices;
mod trust;
