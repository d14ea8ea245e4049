//! Tests of the store through its public interface.

mod chaos;
mod cluster;
mod copies;
mod damage;
mod disks;
mod founding;
mod full;
mod handover;
mod limits;
mod load;
mod registers;
mod rollback;
mod snapshots;
mod solo;
mod superseded;
