//! The routes that read tuples: `tuples`, `links`, `query` and `watch`.

use actix_web::http::header;
use actix_web::{HttpMessage, HttpResponse, HttpResponseBuilder, web};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use serde_json::value::RawValue;
use utoipa::IntoParams;
use worldtree_registry::{
    Answer, DEFAULT_TIMEOUT, Form, MAX_QUERY_BYTES, MAX_TIMEOUT, Read, RegistryError, Request,
};
use worldtree_topology::{DomainId, Topology, parse_duration};

use super::body::{decode_query, header_text};
use super::{client_of, problem};
use crate::http::permits::while_read;
use crate::http::{Call, Problem, events, input, path_of};
use crate::security::Right;

const TS4: &str = "worldtree-ts4";
pub(crate) const UNREACHABLE: &str = "worldtree-unreachable";
/// Each is compared with the others, and keeps a compiled query apart in the cache.
const MAX_VARIABLES: usize = 256;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Parameters {
    /// Read the leaves under this domain. Default: the root.
    scope: Option<String>,
    /// Leaves nearer to this domain come first. Default: the client's leaf.
    from: Option<String>,
    /// Leave out leaves that do not answer, and list them in `Worldtree-Unreachable`.
    partial: Option<bool>,
    /// Such as `10s`. Content that was cached longer ago is pulled again first.
    fresh: Option<String>,
    /// Such as `5s`. Default 30s, at most 5m.
    timeout: Option<String>,
}

impl Parameters {
    /// Also applies the caller's rights, and the throttle.
    fn admit(self, call: &Call) -> Result<Read, Problem> {
        let topology = call.topology();
        let scope = self
            .scope
            .map_or(Ok(topology.root()), |name| topology.resolve(&name))?
            .id;
        call.require(Right::Read, scope, None)?;
        let invalid = |why: &dyn std::fmt::Display| {
            Problem::bad_request("invalid_parameter", format!("`timeout`: {why}"))
        };
        let timeout = self
            .timeout
            .map_or(Ok(DEFAULT_TIMEOUT), |text| parse_duration(&text))
            .map_err(|error| invalid(&error))?;
        if timeout.is_zero() || timeout > MAX_TIMEOUT {
            return Err(invalid(&format_args!(
                "it must lie between 1ms and {}s",
                MAX_TIMEOUT.as_secs()
            )));
        }
        let fresh = (self.fresh.as_deref().map(parse_duration).transpose())
            .map_err(|why| Problem::bad_request("invalid_parameter", format!("`fresh`: {why}")))?;
        call.services
            .registry
            .admit_query(client_of(call))
            .map_err(|error| problem(topology, error))?;
        let domains = call.access.domains(topology);
        Ok(Read {
            caller: call.access.caller(),
            scope,
            from: call.origin(self.from.as_deref())?.id,
            confined: domains.is_some(),
            domains: domains.as_deref().unwrap_or_default().into(),
            partial: self.partial.unwrap_or(false),
            fresh,
            timeout,
        })
    }
}

async fn read_query(
    call: &Call,
    payload: web::Payload,
    form: Form,
) -> Result<(Read, Request), Problem> {
    let (mut variables, mut others) = (Vec::new(), form_urlencoded::Serializer::new(String::new()));
    for (name, value) in form_urlencoded::parse(call.request.query_string().as_bytes()) {
        match name.strip_prefix("var.") {
            Some(name) => variables.push((name.to_owned(), value.into_owned())),
            None => drop(others.append_pair(&name, &value)),
        }
    }
    if variables.len() > MAX_VARIABLES {
        return Err(Problem::bad_request(
            "invalid_parameter",
            format!("a query takes at most {MAX_VARIABLES} variables"),
        ));
    }
    let read = input::parameters_in::<Parameters>(&others.finish())?.admit(call)?;
    let (body, _held) = call
        .api()
        .intake
        .read(&call.request, payload, MAX_QUERY_BYTES)
        .await?;
    let media = call.request.mime_type().ok().flatten();
    let charset = media
        .as_ref()
        .and_then(|media| media.get_param("charset"))
        .map(|name| name.as_str());
    let text = decode_query(&body, charset)
        .map_err(|error| Problem::bad_request("invalid_encoding", error.message()))?;
    Ok((
        read,
        Request {
            text: text.into(),
            variables,
            form,
        },
    ))
}

fn begin_response(
    call: &Call,
    unreachable: &[DomainId],
    content_type: &'static str,
) -> HttpResponseBuilder {
    let mut response = HttpResponse::Ok();
    response
        .content_type(content_type)
        .insert_header((
            TS4,
            call.services
                .registry
                .pace_query(client_of(call))
                .to_string(),
        ))
        // Tuples are users' markup, which a browser must not run as a page of this origin.
        .insert_header((
            header::CONTENT_SECURITY_POLICY,
            "sandbox; default-src 'none'",
        ))
        .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .insert_header((header::CACHE_CONTROL, "no-store"));
    if !unreachable.is_empty() {
        let names: Vec<String> = unreachable
            .iter()
            .map(|&leaf| path_of(call.topology(), leaf))
            .collect();
        response.insert_header((UNREACHABLE, names.join(", ")));
    }
    response
}

/// List the tuples with their content
#[utoipa::path(
    get, path = "/api/v1/registry/tuples", tag = "registry", params(Parameters),
    responses((status = 200, description = "A tuple set that can be published again", body = String, content_type = "application/xml"))
)]
pub(super) async fn tuples(call: Call) -> Result<HttpResponse, Problem> {
    list(call, true).await
}

/// List the tuples without their content
#[utoipa::path(
    get, path = "/api/v1/registry/links", tag = "registry", params(Parameters),
    responses((status = 200, description = "A tuple set", body = String, content_type = "application/xml"))
)]
pub(super) async fn links(call: Call) -> Result<HttpResponse, Problem> {
    list(call, false).await
}

async fn list(call: Call, with_content: bool) -> Result<HttpResponse, Problem> {
    let (read, registry) = (
        input::parameters::<Parameters>(&call.request)?.admit(&call)?,
        &call.services.registry,
    );
    let permit = call.api().listings.take()?;
    let listing = registry
        .list(read, with_content)
        .await
        .map_err(|error| problem(call.topology(), error))?;
    let mut response = begin_response(
        &call,
        &listing.unreachable,
        "application/xml; charset=utf-8",
    );
    let body = registry.write(listing).map_ok(Bytes::from);
    Ok(response.streaming(while_read(body, permit)))
}

/// Run an XQuery over the tuples
///
/// A parameter `var.NAME` binds `$NAME`. The header `Worldtree-TS4` says when to ask again.
#[utoipa::path(
    post, path = "/api/v1/registry/query", tag = "registry", params(Parameters),
    request_body(content = String, description = "The XQuery", content_type = "text/plain"),
    responses((
        status = 200, description = "One item a line, or with `Accept: application/json` an array of them",
        content((String = "text/plain"), (Vec<serde_json::Value> = "application/json"))
    ))
)]
pub(super) async fn query(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let wants_json = header_text(&call.request, header::ACCEPT)
        .is_some_and(|accept| accept.to_ascii_lowercase().contains("application/json"));
    let (form, content_type) = if wants_json {
        (Form::Json, "application/json")
    } else {
        (Form::Lines, "text/plain; charset=utf-8")
    };
    let (read, request) = read_query(&call, payload, form).await?;
    let answer = call.services.registry.query(read, request).await;
    // Failed queries cost time too, so their clients are told and counted like the others.
    let mut response = begin_response(
        &call,
        answer.as_ref().map_or(&[], |answer| &answer.unreachable),
        content_type,
    );
    Ok(response.body(
        answer
            .map_err(|error| problem(call.topology(), error))?
            .body,
    ))
}

/// Follow the result of an XQuery
#[utoipa::path(
    post, path = "/api/v1/registry/watch", tag = "registry", params(Parameters),
    request_body(content = String, description = "The XQuery", content_type = "text/plain"),
    responses((status = 200, description = "The whole result as a JSON array, at once and after each change", body = String, content_type = "text/event-stream"))
)]
pub(super) async fn watch(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let (read, request) = read_query(&call, payload, Form::Json).await?;
    let (scope, caller, mesh) = (read.scope, read.caller.clone(), call.services.mesh.clone());
    let domains = call.access.domains(call.topology());
    let answers = call
        .services
        .registry
        .watch(read, request)
        .await
        .map_err(|error| problem(call.topology(), error))?;
    let permitted = move |call: &Call| match call.access.caller() == caller {
        true => call
            .require(Right::Read, scope, None)
            .and_then(|()| call.require_domains(domains.as_deref())),
        false => Err(Problem::new(
            actix_web::http::StatusCode::FORBIDDEN,
            "forbidden",
            "the token's rights have changed; watch again",
        )),
    };
    events::respond(
        call,
        permitted,
        answers.flat_map(move |answer| stream::iter(events_of(&mesh.view().topology, answer))),
    )
}

/// A partial result comes after a problem that lists what it lacks.
fn events_of(
    topology: &Topology,
    answer: Result<Answer, RegistryError>,
) -> Vec<Result<Box<RawValue>, Problem>> {
    let Answer { body, unreachable } = match answer {
        Ok(answer) => answer,
        Err(error) => return vec![Err(problem(topology, error))],
    };
    let missing = (!unreachable.is_empty())
        .then(|| Err(problem(topology, RegistryError::Unreachable(unreachable))));
    let result = RawValue::from_string(body)
        .map_err(|error| problem(topology, RegistryError::Spent(error.to_string())));
    missing.into_iter().chain([result]).collect()
}
