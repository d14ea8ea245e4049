//! Who may do what: tokens and their rights, the guard on API requests, and TLS for listeners.

mod access;
mod exposure;
pub(crate) mod forwarded;
mod guard;
mod origin;
pub(crate) mod tls;
pub(crate) mod tokens;

pub(crate) use access::{Access, Right};
pub(crate) use exposure::{Exposed, check_every_host, check_exposure};
pub(crate) use guard::{Gate, Guard};
