//! Turns the bodies of files and logs into ones that can travel between threads and hosts, and back.

use std::io;
use std::time::Duration;

use actix_web::HttpRequest;
use actix_web::body::{BodyStream, BoxBody, SizedStream};
use actix_web::error::PayloadError;
use actix_web::http::header;
use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use tokio::sync::mpsc;
use worldtree_documents::Body;

/// How long a client may send nothing in the middle of a body.
const SILENCE: Duration = Duration::from_secs(60);
/// Pieces of an upload that wait for its receiver. Then the connection is read no further.
const BUFFERED: usize = 16;

pub(crate) fn announced_length(request: &HttpRequest) -> Option<u64> {
    if request.headers().contains_key(header::TRANSFER_ENCODING) {
        return None;
    }
    request
        .headers()
        .get(header::CONTENT_LENGTH)
        .map_or(Some(0), |length| length.to_str().ok()?.trim().parse().ok())
}

/// A request's body. It fails, and never just ends, if the client does not finish it.
pub(crate) fn upload(
    request: &HttpRequest,
    mut payload: impl Stream<Item = Result<Bytes, PayloadError>> + Unpin + 'static,
) -> Body {
    let (sender, receiver) = mpsc::channel(BUFFERED);
    actix_web::rt::spawn(async move {
        while let Ok(Ok(piece)) = tokio::time::timeout(SILENCE, payload.next())
            .await
            .map(Option::transpose)
        {
            let is_end = piece.is_none();
            if sender.send(piece).await.is_err() || is_end {
                break;
            }
        }
    });
    let chunks = stream::try_unfold(receiver, |mut receiver| async {
        let piece = receiver
            .recv()
            .await
            .ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?;
        Ok(piece.map(|piece| (piece, receiver)))
    });
    Body::chunks(announced_length(request), chunks)
}

/// A response's body. An error in it closes the connection, which is how HTTP/1.1 says that a body is cut short.
pub(crate) fn download(
    length: Option<u64>,
    chunks: impl Stream<Item = io::Result<Bytes>> + 'static,
) -> BoxBody {
    match length {
        Some(length) => BoxBody::new(SizedStream::new(length, chunks)),
        None => BoxBody::new(BodyStream::new(chunks)),
    }
}
