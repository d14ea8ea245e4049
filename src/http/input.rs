//! Reads query parameters and JSON bodies strictly, and names what is wrong with them.

use std::fmt::Display;
use std::time::Duration;

use actix_web::http::{StatusCode, header};
use actix_web::{HttpRequest, web};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::error::Category;

use super::Problem;

/// The largest valid body, a move with two long addresses and every character escaped, is 15 KiB.
pub(crate) const MAX_JSON_BYTES: usize = 64 << 10;
/// How long a client may take to send a JSON body, so that stalled ones do not pile up.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// The parameters of a route that takes none.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NoParameters {}

pub(crate) fn parameters<T: DeserializeOwned>(request: &HttpRequest) -> Result<T, Problem> {
    parameters_in(request.query_string())
}

pub(crate) fn parameters_in<T: DeserializeOwned>(query: &str) -> Result<T, Problem> {
    let pairs = || serde_urlencoded::Deserializer::new(form_urlencoded::parse(query.as_bytes()));
    // Tracking the path copies every name, so that is left until there is an error to describe.
    let read = T::deserialize(pairs()).or_else(|_| serde_path_to_error::deserialize(pairs()));
    read.map_err(|error| {
        Problem::bad_request(
            "invalid_parameter",
            describe(&error).replace("field", "parameter"),
        )
    })
}

/// Reads the body of a route that takes no parameters. Any `Content-Type` will do, as for `curl -d`.
pub(crate) async fn json_body<T: DeserializeOwned>(
    request: &HttpRequest,
    payload: web::Payload,
) -> Result<T, Problem> {
    parameters::<NoParameters>(request)?;
    read_json(request, payload).await
}

pub(crate) async fn read_json<T: DeserializeOwned>(
    request: &HttpRequest,
    payload: web::Payload,
) -> Result<T, Problem> {
    let body = read_body(request, payload, MAX_JSON_BYTES).await?;
    json_object(&body.ok_or_else(|| too_large("the body"))?)
}

/// The whole body, or `None` if it is longer than `limit`.
pub(crate) async fn read_body(
    request: &HttpRequest,
    payload: web::Payload,
    limit: usize,
) -> Result<Option<web::Bytes>, Problem> {
    refuse_compression(request)?;
    let read = tokio::time::timeout(BODY_TIMEOUT, payload.to_bytes_limited(limit)).await;
    let body = read.map_err(|_| stalled(BODY_TIMEOUT))?.ok();
    body.transpose().map_err(broken_body)
}

pub(crate) fn refuse_compression(request: &HttpRequest) -> Result<(), Problem> {
    match request.headers().get(header::CONTENT_ENCODING) {
        Some(coding) if !coding.as_bytes().eq_ignore_ascii_case(b"identity") => Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "unsupported_encoding",
            "the body has a Content-Encoding; send it uncompressed",
        )),
        _ => Ok(()),
    }
}

pub(crate) fn json_object<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    let invalid = |detail: &dyn Display| Problem::bad_request("invalid_json", detail);
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    if bytes.contains(&0) || str::from_utf8(bytes).is_err() {
        return Err(invalid(&"the text is not UTF-8; save or send it as UTF-8"));
    }
    if !bytes.trim_ascii_start().starts_with(b"{") {
        return Err(invalid(&"expected a JSON object, in braces"));
    }
    let mut json = serde_json::Deserializer::from_slice(bytes);
    let not_json = |error: &serde_json::Error| invalid(&format_args!("not valid JSON: {error}"));
    let value = serde_path_to_error::deserialize(&mut json).map_err(|error| {
        match error.inner().classify() {
            Category::Data => Problem::bad_request("invalid_field", describe(&error)),
            _ => not_json(error.inner()),
        }
    })?;
    json.end().map_err(|error| not_json(&error))?;
    Ok(value)
}

/// Reads the fields of an object that has been parsed already.
pub(crate) fn json_fields<T: DeserializeOwned>(object: serde_json::Value) -> Result<T, Problem> {
    serde_path_to_error::deserialize(object)
        .map_err(|error| Problem::bad_request("invalid_field", describe(&error)))
}

fn describe<E: Display>(error: &serde_path_to_error::Error<E>) -> String {
    let (path, cause) = (error.path().to_string(), error.inner().to_string());
    if path == "." || cause.contains(&format!("`{path}`")) {
        cause
    } else {
        format!("`{path}`: {cause}")
    }
}

pub(crate) fn too_large(what: &str) -> Problem {
    let detail = format!("{what} is longer than {} KiB", MAX_JSON_BYTES >> 10);
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail)
}

pub(crate) fn broken_body(error: impl Display) -> Problem {
    Problem::bad_request(
        "broken_body",
        format!("the body did not arrive whole: {error}"),
    )
}

pub(crate) fn stalled(waited: Duration) -> Problem {
    let detail = format!(
        "gave up waiting for the client after {} s",
        waited.as_secs()
    );
    Problem::new(StatusCode::REQUEST_TIMEOUT, "stalled", detail)
}
