//! Opens connections to other servers.
//!
//! Internal to worldtree: nothing here is a stable interface.
//!
//! Connections that users' input asks for stay within `outbound.allow`. The decisions are pure
//! functions in [`guard`]; a [`Dialer`] applies them after name resolution and on each redirect.
//! A site's [`origins`] are named by the operator, and need the guard only if they are a service's addresses.

mod dialer;
pub mod guard;
pub mod origins;
pub mod probes;
mod tls;

pub use dialer::{DialError, Dialer, Fetched, resolve};
pub use reqwest::header;
