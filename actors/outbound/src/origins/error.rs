//! Why an origin gave no response.

use std::error::Error;
use std::time::Duration;

use super::connect::{MAX_FIELDS, MAX_HEAD};

/// Each message is a clause that can follow "the origin gave no response:".
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OriginError {
    #[error("`{0}` is not an http:// or https:// URL")]
    Url(String),
    #[error("the request's `Host` is not a name and a port")]
    Host,
    #[error("cannot connect to it: {0}")]
    Connect(String),
    #[error("TLS with it failed: {0}")]
    Tls(String),
    #[error("it does not speak HTTP/2, which gRPC needs")]
    NoHttp2,
    #[error("the connection to it ended: {0}")]
    Closed(String),
    #[error("the head of its response has more than {MAX_FIELDS} fields or {} KiB", MAX_HEAD >> 10)]
    HeadTooLarge,
    #[error("its response is not valid HTTP: {0}")]
    Malformed(String),
    #[error("it switched protocols without being asked to")]
    UnaskedUpgrade,
    #[error("it was silent for {0:?}")]
    Timeout(Duration),
    /// The fault is the client's.
    #[error("the request's body broke off: {0}")]
    Upload(String),
}

impl OriginError {
    pub(super) fn of(error: &hyper::Error) -> Self {
        if error.is_parse_too_large() {
            Self::HeadTooLarge
        } else if error.is_parse() {
            Self::Malformed(root_cause(error))
        } else {
            Self::Closed(root_cause(error))
        }
    }
}

/// The innermost cause says most.
pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source())
        .last()
        .unwrap_or(error)
        .to_string()
}
