//! HTTP's rules for a shared cache (RFC 9110, 9111 and 9213). Pure: time is an argument.

mod conditional;
mod directives;
mod fields;
mod freshness;
mod range;
mod sharing;
mod vary;

pub use actix_web::http::header::{self, HeaderName, HeaderValue};
pub use actix_web::http::{Method, StatusCode};

pub(crate) use conditional::{Dates, Precondition, confirms, precondition, validators};
pub(crate) use directives::Directives;
pub use fields::Fields;
pub(crate) use fields::http_date;
pub(crate) use freshness::{Rules, initial_age};
pub(crate) use range::Selection;
pub use sharing::Unstored;
pub(crate) use sharing::{Credentials, signs_connection_in};
pub use vary::Coding;
pub(crate) use vary::Selector;
