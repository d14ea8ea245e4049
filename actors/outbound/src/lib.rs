//! Keeps the connections that users' input asks for within `outbound.allow`.
//!
//! Internal to worldtree: nothing here is a stable interface. The decisions are pure functions in
//! [`guard`]; a [`Dialer`] applies them after name resolution and on each redirect.

mod dialer;
pub mod guard;

pub use dialer::{DialError, Dialer, Fetched};
pub use reqwest::header;
