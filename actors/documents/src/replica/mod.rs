//! A replica: one document at one server, be it the primary or a secondary.
//!
//! The actor is the paper's generic replication object. It fetches, validates and stores, and publishes its copies in
//! a [`Slot`], from which requests that need none of that are answered without a message.

mod actor;
mod copy;
mod flow;
mod keeper;
mod keeping;
mod slot;

pub(crate) use actor::Want;
pub(crate) use copy::{Content, Digest, Grant, MAX_RESIDENT_BODY, Record, Source, StoredCopy};
pub(crate) use keeper::Keeper;
pub(crate) use slot::Slot;
