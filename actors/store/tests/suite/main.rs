//! Tests of the store through its public interface.

mod chaos;
mod cluster;
mod copies;
mod disks;
mod handover;
mod limits;
mod load;
mod registers;
mod snapshots;
mod solo;
