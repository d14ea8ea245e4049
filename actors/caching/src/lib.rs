//! HTTP's rules for a shared cache (RFC 9110, 9111 and 9213). Pure: time is an argument.
//!
//! Internal to worldtree: no stable interface.

mod conditional;
mod directives;
mod extent;
mod fields;
mod freshness;
mod range;
mod sharing;
mod vary;

pub use conditional::{Dates, confirms, strong_validator, validators};
pub use directives::Directives;
pub use extent::Extent;
pub use fields::{Fields, http_date};
pub use freshness::{Rules, initial_age};
pub use range::ContentRange;
pub use sharing::{Credentials, Unstored, signs_connection_in};
pub use vary::{Coding, RequestKey, Selector};
