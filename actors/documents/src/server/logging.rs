//! Gives each request its id, and puts it in the site's log when its response ends.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderName, HeaderValue, StatusCode, header};
use worldtree_caching::Fields;
use worldtree_mesh::{Time, WallTime};

use super::{Server, host};
use crate::log::Access;
use crate::message::{Client, notes};
use crate::outcome::Outcome;

pub(super) const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// What is known of a request beside its head.
pub(super) struct Trace {
    pub client: Client,
    pub id: HeaderValue,
    pub began: (WallTime, Time),
    pub status: StatusCode,
    pub outcome: Outcome,
    pub notes: Fields,
    pub sent: u64,
}

impl Server {
    /// The id that a proxy in front has given the request if it looks like one, and else a new one.
    pub(super) fn request_id(&self, head: &Parts) -> HeaderValue {
        let is_id = |id: &&HeaderValue| {
            (8..=128).contains(&id.len())
                && (id.as_bytes().iter())
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-_.+/=".contains(byte))
        };
        (head.headers.get(REQUEST_ID).filter(is_id).cloned()).unwrap_or_else(|| {
            let number = self.cache.mesh.random();
            let digits: [u8; 16] = std::array::from_fn(|place| {
                b"0123456789abcdef"[(number >> (4 * place)) as usize % 16]
            });
            HeaderValue::from_bytes(&digits).unwrap_or(HeaderValue::from_static("-"))
        })
    }

    /// It costs one append to a buffer.
    pub(super) fn log(&self, head: &Parts, trace: &Trace) {
        let field = |name| {
            head.headers
                .get(name)
                .map_or(&[][..], HeaderValue::as_bytes)
        };
        let note = |name| trace.notes.get(name).map_or(&[][..], HeaderValue::as_bytes);
        let waited = trace
            .notes
            .text(notes::WAITED)
            .and_then(|micros| micros.parse().ok());
        self.sent_bytes.fetch_add(trace.sent, Ordering::Relaxed);
        self.log.reports.push(&Access {
            time: trace.began.0,
            client: trace.client.address,
            method: head.method.as_str().as_bytes(),
            target: host::target(head).as_bytes(),
            version: head.version,
            status: trace.status.as_u16(),
            sent: trace.sent,
            referer: field(header::REFERER),
            agent: field(header::USER_AGENT),
            leaf: Some(self.leaf),
            took: self.cache.mesh.clock().now().since(trace.began.1),
            upstream_took: waited.map(Duration::from_micros),
            host: (head.uri.authority())
                .map_or(field(header::HOST), |host| host.as_str().as_bytes()),
            cache: Outcome::KINDS[trace.outcome.kind()].as_bytes(),
            request_id: trace.id.as_bytes(),
            upstream: note(notes::UPSTREAM),
            error: note(notes::ERROR),
        });
    }
}

/// Logs a request when it is dropped, whether or not its response was sent whole, or begun at all.
pub(super) struct LogEntry {
    pub server: Arc<Server>,
    pub head: Parts,
    pub trace: Trace,
}

impl LogEntry {
    pub fn count(&mut self, bytes: u64) {
        self.trace.sent += bytes;
    }
}

impl Drop for LogEntry {
    fn drop(&mut self) {
        self.server.log(&self.head, &self.trace);
    }
}
