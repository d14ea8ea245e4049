//! Sends a stream of answers as server-sent events.

use std::convert::Infallible;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::{Method, header};
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use serde::Serialize;

use super::{Call, Problem};

/// Keeps proxies from closing a quiet watch, and finds the clients that have left.
const HEARTBEAT: Duration = Duration::from_secs(15);

/// Streams `answers` until they end, the client leaves or the host stops.
///
/// `permitted` is asked again before everything that is sent, so a revoked token ends its watches.
pub(crate) fn respond<T: Serialize>(
    call: Call,
    permitted: impl Fn(&Call) -> Result<(), Problem> + 'static,
    answers: impl Stream<Item = Result<T, Problem>> + 'static,
) -> Result<HttpResponse, Problem> {
    let mut response = HttpResponse::Ok();
    response
        .content_type("text/event-stream")
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .insert_header(("x-accel-buffering", "no"));
    if call.request.method() == Method::HEAD {
        return Ok(response.streaming(stream::empty::<Result<Bytes, Infallible>>()));
    }
    let permit = call.services.watches.0.take()?;
    let closing = call.services.closing.clone().cancelled_owned();
    let watch = (Box::pin(answers), call.request, permitted, permit);
    let events = stream::unfold(Some(watch), async |watch| {
        let mut watch = watch?;
        let (answers, request, permitted, _permit) = &mut watch;
        let next = tokio::time::timeout(HEARTBEAT, answers.next()).await;
        if let Err(refusal) = Call::admit(request).and_then(|call| permitted(&call)) {
            return Some((event::<T>(Err(refusal)), None));
        }
        let bytes = match next {
            Ok(answer) => event(answer?),
            Err(_) => Bytes::from_static(b":\n\n"),
        };
        Some((bytes, Some(watch)))
    });
    Ok(response.streaming(events.take_until(closing).map(Ok::<_, Infallible>)))
}

fn event<T: Serialize>(answer: Result<T, Problem>) -> Bytes {
    let (kind, json) = match answer {
        Ok(answer) => ("", serde_json::to_string(&answer)),
        Err(problem) => ("event: problem\n", serde_json::to_string(&problem)),
    };
    format!("{kind}data: {}\n\n", json.unwrap_or_default()).into()
}
