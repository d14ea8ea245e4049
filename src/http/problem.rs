//! The one shape of every error the API gives: RFC 9457 problem details.

use std::borrow::Cow;
use std::num::{NonZeroU16, NonZeroU32};
use std::sync::Arc;

use actix_web::http::{StatusCode, header};
use actix_web::{HttpResponse, ResponseError};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::security::Forbidden;

/// Why a request was not carried out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{detail}")]
pub(crate) struct Problem {
    /// The HTTP status.
    pub status: u16,
    /// The status in words.
    #[schema(value_type = String)]
    pub title: Box<str>,
    /// Names the kind of problem. Codes never change, so programs can match on them.
    pub code: Cow<'static, str>,
    /// The cause and the mend, for people.
    pub detail: String,
    /// With 503: the domains that did not answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>)]
    pub unreachable: Option<Box<[String]>>,
    /// With `not_fresh`: the links of the first 100 tuples whose content is too old.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>)]
    pub tuples: Option<Arc<Vec<String>>>,
    /// With the 404 of a traced lookup: the directory nodes it read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>)]
    pub visited: Option<Box<[String]>>,
    /// With the 404 of a lookup: how many addresses would match, if they were healthy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u32>)]
    pub unhealthy: Option<NonZeroU16>,
    /// With a query's error: its line, from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u32>)]
    pub line: Option<NonZeroU32>,
    /// With a query's error: its column, from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u32>)]
    pub column: Option<NonZeroU32>,
    /// With `throttled`: the seconds to wait, as in the header `Retry-After`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u32>)]
    pub retry_after: Option<NonZeroU32>,
}

impl Problem {
    pub(crate) fn new(status: StatusCode, code: &'static str, detail: impl ToString) -> Self {
        Self {
            status: status.as_u16(),
            title: status.canonical_reason().unwrap_or("Error").into(),
            code: code.into(),
            detail: detail.to_string(),
            unreachable: (status == StatusCode::SERVICE_UNAVAILABLE).then(Box::default),
            tuples: None,
            visited: None,
            unhealthy: None,
            line: None,
            column: None,
            retry_after: None,
        }
    }

    pub(crate) fn bad_request(code: &'static str, detail: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, detail)
    }
}

impl From<Forbidden> for Problem {
    fn from(refusal: Forbidden) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", refusal)
    }
}

impl ResponseError for Problem {
    fn status_code(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    fn error_response(&self) -> HttpResponse {
        let mut response = HttpResponse::build(self.status_code());
        response.content_type("application/problem+json");
        match self.status_code() {
            StatusCode::UNAUTHORIZED => {
                response.insert_header((header::WWW_AUTHENTICATE, "Bearer"));
            }
            StatusCode::SERVICE_UNAVAILABLE => {
                response.insert_header((header::RETRY_AFTER, "1"));
            }
            _ => {}
        }
        if let Some(seconds) = self.retry_after {
            response.insert_header((header::RETRY_AFTER, seconds.get()));
        }
        response.json(self)
    }
}
