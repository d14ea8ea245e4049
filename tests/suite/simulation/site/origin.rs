//! The origin of the second site: a web application whose documents change, and which is down at times.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, Response};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use worldtree_documents::Body;

/// With their sizes and lifetimes in seconds. The last is kept in slices.
pub const DOCUMENTS: [(&str, u64, u64); 3] = [
    ("/short", 64, 2),
    ("/long", 3000, 3600),
    ("/video", 2_200_000, 3600),
];
/// Answers with the request's cookie, and says nothing of being private.
pub const PERSONAL: &str = "/mine";

#[derive(Default)]
pub struct Origin {
    /// By document, when each version was replaced. The present one's number is the count.
    pub replaced: [Vec<Instant>; DOCUMENTS.len()],
    pub down_until: Option<Instant>,
    /// How often each POST has arrived whole.
    pub posts: BTreeMap<Bytes, u32>,
    requests: u64,
}

/// Each word has the version and its own place, so that no mix of versions or of places passes.
pub fn bytes_of(version: usize, range: Range<u64>) -> Bytes {
    const BLOCK: u64 = 4096;
    let blocks = range.start / BLOCK..range.end.div_ceil(BLOCK);
    let block = |number: u64| {
        [version as u32, number as u32]
            .map(u32::to_le_bytes)
            .concat()
            .repeat(BLOCK as usize / 8)
    };
    let skip = (range.start % BLOCK) as usize;
    Bytes::from(Vec::from_iter(blocks.map(block)).concat())
        .slice(skip..skip + (range.end - range.start) as usize)
}

pub async fn answer(
    origin: Arc<Mutex<Origin>>,
    request: http::Request<Body>,
) -> Option<Response<Body>> {
    let delay = {
        let mut origin = origin.lock();
        origin.requests += 1;
        origin
            .down_until
            .is_none_or(|end| end <= Instant::now())
            .then_some(())?;
        [0, 2, 30, 5, 700][origin.requests as usize % 5]
    };
    let (head, body) = request.into_parts();
    let field = |name| head.headers.get(name).map(|value| value.to_str().unwrap());
    let (response, body) = if head.method == Method::POST {
        let body = body.collect(u64::MAX).await.ok()?;
        *origin.lock().posts.entry(body.clone()).or_default() += 1;
        (Response::builder(), body)
    } else if head.uri.path() == PERSONAL {
        let user = field("cookie").unwrap_or_default().to_owned();
        (
            Response::builder().header("cache-control", "max-age=60"),
            user.into(),
        )
    } else {
        let index = DOCUMENTS
            .iter()
            .position(|(path, ..)| *path == head.uri.path())?;
        let (version, (_, length, lifetime)) =
            (origin.lock().replaced[index].len(), DOCUMENTS[index]);
        let etag = format!("\"{version}\"");
        let response = Response::builder()
            .header("cache-control", format!("max-age={lifetime}"))
            .header("accept-ranges", "bytes")
            .header("etag", &etag);
        let range = field("range").and_then(|range| range.strip_prefix("bytes=")?.split_once('-'));
        match range.map(|(first, last)| [first, last].map(|end| end.parse::<u64>().unwrap())) {
            _ if field("if-none-match") == Some(&etag) => (response.status(304), Bytes::new()),
            Some([first, last]) => (
                response
                    .status(206)
                    .header("content-range", format!("bytes {first}-{last}/{length}")),
                bytes_of(version, first..last + 1),
            ),
            None => (response, bytes_of(version, 0..length)),
        }
    };
    sleep(Duration::from_millis(delay)).await;
    response.body(Body::Full(body)).ok()
}
