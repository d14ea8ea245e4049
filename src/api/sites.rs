//! The routes of sites: files, purges and policies.

use std::collections::{BTreeMap, BTreeSet};

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode};
use actix_web::web::{self, Json, ServiceConfig};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, OpenApi, ToSchema};
use worldtree_documents::{AdminError, Documents, Purge, Reached};
use worldtree_topology::Site;

use super::Module;
use super::bodies::upload;
use crate::http::input::{self, NoParameters};
use crate::http::{Call, Problem, endpoint, path_of};
use crate::security::Right;

#[derive(OpenApi)]
#[openapi(paths(put_file, delete_file, purge, document))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service((
        endpoint(
            "/api/v1/sites/{site}/files/{path:.*}",
            [
                (Method::PUT, web::to(put_file)),
                (Method::DELETE, web::to(delete_file)),
            ],
        ),
        endpoint(
            "/api/v1/sites/{site}/purge",
            [(Method::POST, web::to(purge))],
        ),
        endpoint(
            "/api/v1/sites/{site}/documents",
            [(Method::GET, web::to(document))],
        ),
    ));
}

/// What to purge: exactly one of `paths`, `prefix` and `tags`.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct PurgeRequest {
    /// Paths with any query, or whole URLs. One that ends in `*` is a prefix.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paths: Option<BTreeSet<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    /// From `Cache-Tag` and `Surrogate-Key`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<BTreeSet<String>>,
    /// First ask the servers what the purge selects, which takes a round trip.
    #[serde(default)]
    pub matched: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Purged {
    /// The secondaries that have not confirmed the purge. They apply it before they call any copy fresh again.
    pub unreachable: Vec<String>,
    /// If asked for: up to 1,000 paths that servers had a copy of. A prefix or a tag finds only those in use.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub matched: Option<Vec<String>>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct DocumentParameters {
    /// As in a URL, with any query.
    path: String,
}

/// A document's policy, and the reason for it.
#[derive(Serialize, ToSchema)]
struct Document {
    policy: &'static str,
    /// Whether simulation chose the policy, and not the topology.
    adaptive: bool,
    /// The primary, and the secondaries that have a copy.
    replicas: Vec<String>,
    /// What each policy would cost on the recent trace.
    evaluation: BTreeMap<&'static str, f64>,
    /// What each of those costs is made of.
    parts: BTreeMap<&'static str, Parts>,
    /// What a second, a megabyte and a stale response cost.
    prices: Parts,
    /// Why it has this policy now.
    reason: String,
    /// The requests at secondaries in that trace.
    requests: u64,
    /// The updates in it.
    updates: u64,
}

#[derive(Serialize, ToSchema)]
struct Parts {
    /// That clients wait for the primary.
    seconds: f64,
    /// Between the servers.
    megabytes: f64,
    stale_responses: f64,
}

/// An admitted request about a site that exists.
pub(super) struct SiteCall<'a> {
    call: &'a Call,
    pub site: &'a Site,
    pub documents: &'a Documents,
}

impl<'a> SiteCall<'a> {
    pub(super) fn admit(call: &'a Call, right: Right) -> Result<Self, Problem> {
        let name = call
            .request
            .match_info()
            .query("site")
            .trim_end_matches('.')
            .to_ascii_lowercase();
        let site = call.topology().site(&name);
        call.access
            .require_site(right, site.map_or(&name, |site| &site.name))?;
        let site = site.ok_or_else(|| {
            Problem::new(
                StatusCode::NOT_FOUND,
                "no_such_site",
                format!("the topology has no site {name:?}"),
            )
        })?;
        Ok(Self {
            call,
            site,
            documents: &call.services.documents,
        })
    }

    /// The path and query of one of the site's URLs. Any other text is taken for those already.
    fn target(&self, text: String) -> Result<String, Problem> {
        let url = text.split_once("://").filter(|_| !text.starts_with('/'));
        let Some((_, rest)) = url else {
            return Ok(text);
        };
        let rest = rest.split('#').next().unwrap_or_default();
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let host = authority.split(':').next().unwrap_or_default();
        let (host, site) = (host.trim_end_matches('.').to_ascii_lowercase(), self.site);
        let is_name = |name: &str| name == site.name || site.aliases.iter().any(|one| one == name);
        let is_of_server = host.split_once('.').is_some_and(|(leaf, name)| {
            is_name(name) && self.call.topology().find_leaf(leaf).is_some()
        });
        match (is_name(&host) || is_of_server, target.starts_with('/')) {
            (true, true) => Ok(target.to_owned()),
            (true, false) => Ok(format!("/{target}")),
            (false, _) => Err(Problem::bad_request(
                "invalid_path",
                format!(
                    "that URL is of {host:?}, which is no name of the site {}",
                    site.name
                ),
            )),
        }
    }

    /// The part of the URL after `files`, still encoded. A client that encodes the slashes too means the same file.
    fn file(&self) -> Result<String, Problem> {
        input::parameters::<NoParameters>(&self.call.request)?;
        let path = self
            .call
            .request
            .path()
            .splitn(7, '/')
            .nth(6)
            .unwrap_or_default();
        Ok(format!("/{}", path.replace("%2F", "/").replace("%2f", "/")))
    }

    pub(super) fn problem(&self, error: AdminError) -> Problem {
        let (status, code) = match error {
            AdminError::NoSuchSite => (StatusCode::NOT_FOUND, "no_such_site"),
            AdminError::NoSuchFile => (StatusCode::NOT_FOUND, "no_such_file"),
            AdminError::NotAFolder => (StatusCode::BAD_REQUEST, "not_a_folder_site"),
            AdminError::Name(_) => (StatusCode::BAD_REQUEST, "invalid_path"),
            AdminError::Obstructed => (StatusCode::CONFLICT, "path_obstructed"),
            AdminError::FileTooLarge | AdminError::PurgeTooLarge => {
                (StatusCode::PAYLOAD_TOO_LARGE, "too_large")
            }
            AdminError::CutShort => (StatusCode::BAD_REQUEST, "broken_body"),
            AdminError::OtherAdministrator => (StatusCode::FORBIDDEN, "other_administrator"),
            AdminError::Storage(_) => (StatusCode::SERVICE_UNAVAILABLE, "storage"),
            AdminError::PrimaryUnreachable | AdminError::NoStandby | AdminError::NotReplicated => {
                (StatusCode::SERVICE_UNAVAILABLE, "unreachable")
            }
        };
        let leaves = match error {
            AdminError::NoStandby | AdminError::NotReplicated => {
                self.site.leaders().skip(1).collect()
            }
            _ => vec![self.site.primary],
        };
        let mut problem = Problem::new(status, code, error);
        if let Some(unreachable) = &mut problem.unreachable {
            let name = |leaf| path_of(self.call.topology(), leaf);
            *unreachable = leaves.into_iter().map(name).collect();
        }
        problem
    }
}

/// Write a file of a site that has a `root`
#[utoipa::path(
    put, path = "/api/v1/sites/{site}/files/{path}", tag = "documents",
    params(("site" = String, Path), ("path" = String, Path)),
    request_body(content = String, content_type = "application/octet-stream"),
    responses((status = 204, description = "The file is on the primary's disk"))
)]
async fn put_file(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let asked = SiteCall::admit(&call, Right::Write)?;
    input::refuse_compression(&call.request)?;
    let put = asked
        .documents
        .put(
            &asked.site.name,
            &asked.file()?,
            upload(&call.request, payload),
        )
        .await;
    put.map(|_| HttpResponse::NoContent().finish())
        .map_err(|error| asked.problem(error))
}

/// Delete a file of a site that has a `root`
#[utoipa::path(
    delete, path = "/api/v1/sites/{site}/files/{path}", tag = "documents",
    params(("site" = String, Path), ("path" = String, Path)),
    responses((status = 204, description = "The file is gone"))
)]
async fn delete_file(call: Call) -> Result<HttpResponse, Problem> {
    let asked = SiteCall::admit(&call, Right::Write)?;
    let deleted = asked
        .documents
        .delete(&asked.site.name, &asked.file()?)
        .await;
    deleted
        .map(|_| HttpResponse::NoContent().finish())
        .map_err(|error| asked.problem(error))
}

/// Drop copies at every server, by path, prefix or tag
#[utoipa::path(
    post, path = "/api/v1/sites/{site}/purge", tag = "documents",
    params(("site" = String, Path)),
    request_body = PurgeRequest,
    responses(
        (status = 200, description = "No replica can serve the old content", body = Purged),
        (status = 202, description = "The purge is stored, and some secondaries have yet to apply it", body = Purged),
    )
)]
async fn purge(call: Call, payload: web::Payload) -> Result<HttpResponse, Problem> {
    let asked = SiteCall::admit(&call, Right::Write)?;
    let request: PurgeRequest = input::json_body(&call.request, payload).await?;
    let matched = request.matched;
    let purge = match request {
        PurgeRequest {
            paths: Some(paths),
            prefix: None,
            tags: None,
            ..
        } if !paths.is_empty() => {
            let targets = paths.into_iter().map(|path| asked.target(path));
            Purge::Paths(targets.collect::<Result<_, _>>()?)
        }
        PurgeRequest {
            paths: None,
            prefix: Some(prefix),
            tags: None,
            ..
        } => Purge::Prefix(asked.target(prefix)?),
        PurgeRequest {
            paths: None,
            prefix: None,
            tags: Some(tags),
            ..
        } if !tags.is_empty() => Purge::Tags(tags),
        _ => {
            return Err(Problem::bad_request(
                "invalid_field",
                "give exactly one of `paths`, `prefix` and `tags`, and no empty list",
            ));
        }
    };
    let matched = match matched {
        true => Some(asked.documents.matches(asked.site, purge.clone()).await),
        false => None,
    };
    let Reached { unreachable } = asked
        .documents
        .purge(&asked.site.name, purge)
        .await
        .map_err(|error| asked.problem(error))?;
    let status = if unreachable.is_empty() {
        StatusCode::OK
    } else {
        StatusCode::ACCEPTED
    };
    let unreachable = unreachable
        .into_iter()
        .map(|leaf| path_of(call.topology(), leaf))
        .collect();
    Ok(HttpResponse::build(status).json(Purged {
        unreachable,
        matched,
    }))
}

/// Show a document's policy, its replicas, and what each policy would cost
#[utoipa::path(
    get, path = "/api/v1/sites/{site}/documents", tag = "documents",
    params(("site" = String, Path), DocumentParameters),
    responses((status = 200, description = "As the primary sees it", body = Document))
)]
async fn document(call: Call) -> Result<Json<Document>, Problem> {
    let asked = SiteCall::admit(&call, Right::Read)?;
    let DocumentParameters { path } = input::parameters(&call.request)?;
    let found = asked
        .documents
        .describe(&asked.site.name, &asked.target(path)?)
        .await
        .map_err(|error| asked.problem(error))?;
    let parts = found.tallies.iter().map(|(policy, tally)| {
        let parts = Parts {
            seconds: tally.seconds_waited,
            megabytes: tally.wan_bytes / 1e6,
            stale_responses: tally.stale_responses,
        };
        (policy.name(), parts)
    });
    let cost = asked.site.cost;
    Ok(Json(Document {
        parts: parts.collect(),
        prices: Parts {
            seconds: cost.latency,
            megabytes: cost.traffic,
            stale_responses: cost.staleness.unwrap_or(1.0),
        },
        reason: found.reason,
        policy: found.policy.name(),
        adaptive: found.adaptive,
        replicas: found
            .replicas
            .iter()
            .map(|leaf| path_of(call.topology(), *leaf))
            .collect(),
        evaluation: found
            .evaluation
            .iter()
            .map(|(policy, cost)| (policy.name(), *cost))
            .collect(),
        requests: found.requests,
        updates: found.updates,
    }))
}
