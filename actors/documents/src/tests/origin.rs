//! An origin without a socket: one file with ranges and validators, as a static web server has them.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::{Method, header};
use parking_lot::Mutex;
use worldtree_caching::{ContentRange, Dates, Extent, Fields};

use super::rig::pass;
use crate::Body;

pub const MIB: u64 = 1 << 20;

pub struct Origin {
    pub state: Mutex<State>,
    /// The fields of each request so far.
    pub requests: Mutex<Vec<Fields>>,
    /// The bytes that have been taken from its responses.
    sent: Arc<AtomicU64>,
}

#[derive(Clone)]
pub struct State {
    pub length: u64,
    pub version: u8,
    pub cache_control: &'static str,
    /// Seconds before it answers.
    pub delay: f64,
    pub is_up: bool,
    pub has_etag: bool,
}

/// Bytes that differ from those at any near place, and in every other version.
pub fn bytes_of(version: u8, range: Range<u64>) -> Bytes {
    const PERIOD: u64 = 251;
    let period = Vec::from_iter((0..PERIOD as u8).map(|byte| byte.wrapping_add(version)));
    let (skip, size) = (
        (range.start % PERIOD) as usize,
        (range.end - range.start) as usize,
    );
    Bytes::from(period.repeat(size / period.len() + 2)).slice(skip..skip + size)
}

impl Origin {
    pub fn new(length: u64, cache_control: &'static str) -> Arc<Self> {
        let state = State {
            length,
            version: 1,
            cache_control,
            delay: 0.0,
            is_up: true,
            has_etag: true,
        };
        Arc::new(Self {
            state: state.into(),
            requests: Mutex::default(),
            sent: Arc::default(),
        })
    }

    /// Since the last call.
    pub fn sent(&self) -> u64 {
        self.sent.swap(0, Ordering::Relaxed)
    }

    /// One field of each request since the last call, with `-` where it was missing.
    pub fn asked(&self, name: &str) -> Vec<String> {
        let field = |fields: Fields| fields.text(name).unwrap_or("-").to_owned();
        self.requests.lock().drain(..).map(field).collect()
    }

    pub async fn answer(
        self: Arc<Self>,
        request: http::Request<Body>,
    ) -> Option<http::Response<Body>> {
        let (asked, state) = (Fields(request.headers().clone()), self.state.lock().clone());
        state
            .is_up
            .then(|| self.requests.lock().push(asked.clone()))?;
        pass(state.delay).await;
        let mut fields = Fields::of([
            ("cache-control", state.cache_control),
            ("accept-ranges", "bytes"),
        ]);
        if state.has_etag {
            fields.set(header::ETAG, format!("\"{}\"", state.version));
        }
        let length = state.length;
        let extent = Extent::of(
            (&Method::GET, &asked),
            (200, &fields),
            Some(length),
            Dates::Rising,
        );
        let (status, range) = match extent {
            Extent::NotModified => (304, 0..0),
            Extent::Parts(parts) => {
                let range = parts[0].clone();
                fields.set(
                    header::CONTENT_RANGE,
                    ContentRange { range, length }.to_string(),
                );
                (206, parts[0].clone())
            }
            _ => (200, 0..length),
        };
        let (sent, size, end) = (Arc::clone(&self.sent), range.end - range.start, range.end);
        let chunks = stream::iter(range.step_by(100_000)).map(move |start| {
            let chunk = bytes_of(state.version, start..end.min(start + 100_000));
            sent.fetch_add(chunk.len() as u64, Ordering::Relaxed);
            Ok(chunk)
        });
        let mut response = http::Response::builder().status(status);
        *response.headers_mut()? = fields.0;
        response.body(Body::chunks(Some(size), chunks)).ok()
    }
}
