//! Reads the bodies of publications and queries, within bounds on each and on all together.

use std::time::Duration;

use actix_web::http::{StatusCode, header};
use actix_web::{HttpRequest, web};
use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use tokio::sync::{Semaphore, SemaphorePermit};
use worldtree_xquery::tree::decode_text;

use crate::http::{Problem, input};

/// The bodies that one host holds at a time. As trees they take several times as much.
const MAX_HELD_BYTES: usize = 256 << 20;
/// Lets the largest body through at 4 Mbit/s.
const BODY_TIMEOUT: Duration = Duration::from_secs(150);

pub(crate) struct Intake(Semaphore);

impl Default for Intake {
    fn default() -> Self {
        Self(Semaphore::new(MAX_HELD_BYTES))
    }
}

impl Intake {
    /// The body, and its share of the bound. Keep that until all that was made of it is gone.
    pub(in crate::api) async fn read(
        &self,
        request: &HttpRequest,
        mut payload: web::Payload,
        limit: usize,
    ) -> Result<(Bytes, SemaphorePermit<'_>), Problem> {
        input::refuse_compression(request)?;
        let too_large = || {
            Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "too_large",
                format!("the body is longer than {} MiB", limit >> 20),
            )
        };
        let announced = header_text(request, header::CONTENT_LENGTH)
            .and_then(|length| length.parse::<usize>().ok());
        if announced.is_some_and(|length| length > limit) {
            return Err(too_large());
        }
        let share = |bytes: usize| {
            let busy = |_| {
                Problem::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "busy",
                    "too many large requests are under way; try again shortly",
                )
            };
            self.0.try_acquire_many(bytes as u32).map_err(busy)
        };
        let read = async {
            let (mut body, mut held) = (BytesMut::new(), share(0)?);
            while let Some(chunk) = payload
                .next()
                .await
                .transpose()
                .map_err(input::broken_body)?
            {
                if body.len() + chunk.len() > limit {
                    return Err(too_large());
                }
                held.merge(share(chunk.len())?);
                body.extend_from_slice(&chunk);
            }
            Ok((body.freeze(), held))
        };
        tokio::time::timeout(BODY_TIMEOUT, read)
            .await
            .map_err(|_| input::stalled(BODY_TIMEOUT))?
    }
}

pub(super) fn header_text(request: &HttpRequest, name: header::HeaderName) -> Option<&str> {
    request.headers().get(name)?.to_str().ok()
}

/// Decodes a query by its byte-order mark, or else by the encoding that it declares, or else by `charset`.
pub(crate) fn decode_query(
    bytes: &[u8],
    charset: Option<&str>,
) -> worldtree_xquery::Result<String> {
    let start =
        String::from_utf8_lossy(&bytes[..bytes.iter().position(|byte| *byte == b';').unwrap_or(0)]);
    let declaration = start
        .trim_start()
        .strip_prefix("xquery")
        .and_then(|rest| rest.split_once("encoding"));
    let declared = declaration.map(|(_, name)| name.trim().trim_matches(['"', '\'']));
    decode_text(bytes, declared.or(charset))
}
