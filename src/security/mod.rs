//! Who may do what: tokens and their rights, what may listen off loopback, and TLS for listeners.

mod access;
mod exposure;
pub(crate) mod tls;
pub(crate) mod tokens;

pub(crate) use access::{Access, Forbidden, Right};
pub(crate) use exposure::{Exposed, check_every_host, check_exposure};
