//! The routes that save the whole tree and restore it.

use std::io;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::{Method, StatusCode, header};
use actix_web::web::{self, Json, ServiceConfig};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::fs::File;
use tokio::io::AsyncWriteExt;
use tokio_util::io::StreamReader;
use utoipa::{IntoParams, OpenApi, ToSchema};
use worldtree_acme::TransferError;
use worldtree_documents::AdminError;
use worldtree_store::{SnapshotError, Store, StoreError};

use super::Module;
use crate::http::input;
use crate::http::{Call, Problem, endpoint};
use crate::security::Right;
use crate::snapshot::{self, Changes, Contents, Snapshot, Snapshots};

/// Two restores at once would mix their data.
pub(super) const MAX_RESTORES: usize = 1;
/// An upload is kept on disk until it has been checked. This is some billions of addresses.
const MAX_UPLOAD_BYTES: u64 = 256 << 30;
/// A client that stalls would keep all others from restoring.
const SILENCE: Duration = Duration::from_secs(60);

#[derive(OpenApi)]
#[openapi(paths(save, restore))]
struct Description;

pub(super) const MODULE: Module = Module {
    routes,
    description: Description::openapi,
};

fn routes(config: &mut ServiceConfig) {
    config.service(endpoint(
        "/api/v1/snapshot",
        [
            (Method::GET, web::to(save)),
            (Method::PUT, web::to(restore)),
        ],
    ));
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct SaveParameters {
    /// `false` leaves out the files of sites.
    files: Option<bool>,
}

#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct RestoreParameters {
    /// Say what would change, and change nothing.
    #[serde(default)]
    pub dry_run: bool,
    /// Also overwrite the files of sites that differ from the snapshot's.
    #[serde(default)]
    pub replace_files: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Restored {
    #[serde(flatten)]
    pub snapshot: Snapshot,
    pub changes: Changes,
}

fn admit(call: &Call) -> Result<Snapshots, Problem> {
    call.require(Right::Admin, call.topology().root().id, None)?;
    Ok(call.api().snapshots.clone())
}

/// Save the data of the whole tree
#[utoipa::path(
    get, path = "/api/v1/snapshot", tag = "operation", params(SaveParameters),
    responses((status = 200, description = "The snapshot. It breaks off if a host fails meanwhile.", content_type = "application/octet-stream"))
)]
async fn save(call: Call) -> Result<HttpResponse, Problem> {
    let snapshots = admit(&call)?;
    let SaveParameters { files } = input::parameters(&call.request)?;
    let parts = snapshots.save(files.unwrap_or(true)).await?;
    let parts = parts.inspect_err(|error| tracing::warn!("a snapshot broke off: {error}"));
    Ok(HttpResponse::Ok()
        .content_type("application/octet-stream")
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .streaming(parts))
}

/// Replace the data of every leaf that a snapshot names
#[utoipa::path(
    put, path = "/api/v1/snapshot", tag = "operation",
    request_body(description = "A snapshot", content_type = "application/octet-stream"),
    params(RestoreParameters),
    responses((status = 200, description = "What has changed", body = Restored))
)]
async fn restore(call: Call, payload: web::Payload) -> Result<Json<Restored>, Problem> {
    let snapshots = admit(&call)?;
    let RestoreParameters {
        dry_run,
        replace_files,
    } = input::parameters(&call.request)?;
    input::refuse_compression(&call.request)?;
    let permit = call.api().restores.take()?;
    let (mut file, contents) = receive(&snapshots.store, payload).await?;
    let changes = snapshots.plan(&mut file, &contents, replace_files).await?;
    let snapshot = contents.summary();
    if dry_run {
        return Ok(Json(Restored { snapshot, changes }));
    }
    // In a task of its own, so that a client that leaves does not stop it halfway.
    let restoring = actix_web::rt::spawn(async move {
        let _permit = permit;
        let outcome = snapshots.restore(&mut file, &contents, &changes).await;
        match &outcome {
            Ok(()) => tracing::info!(snapshot.leaves, snapshot.records, "restored a snapshot"),
            Err(error) => tracing::warn!("a snapshot was not restored: {error}"),
        }
        outcome.map(|()| Restored { snapshot, changes })
    });
    Ok(Json(restoring.await.map_err(storage)??))
}

/// Keeps the upload in a file without a name. What is no snapshot is refused as it arrives.
async fn receive(store: &Store, payload: web::Payload) -> Result<(File, Contents), Problem> {
    let file = store
        .directory()
        .map_or_else(tempfile::tempfile, tempfile::tempfile_in);
    let mut file = File::from_std(file.map_err(storage)?);
    let kept = stream::try_unfold(
        (payload, &mut file, 0),
        async |(mut payload, file, size)| {
            let next = tokio::time::timeout(SILENCE, payload.next())
                .await
                .map_err(|_| input::stalled(SILENCE))?;
            let Some(chunk) = next.transpose().map_err(input::broken_body)? else {
                return Ok::<_, Problem>(None);
            };
            let size = bounded(size + chunk.len() as u64)?;
            file.write_all(&chunk).await.map_err(storage)?;
            Ok(Some((chunk, (payload, file, size))))
        },
    );
    let contents =
        Contents::read(StreamReader::new(Box::pin(kept.map_err(io::Error::other)))).await?;
    file.flush().await.map_err(storage)?;
    Ok((file, contents))
}

fn bounded(size: u64) -> Result<u64, Problem> {
    if size <= MAX_UPLOAD_BYTES {
        return Ok(size);
    }
    let detail = format!("the snapshot is larger than {} GiB", MAX_UPLOAD_BYTES >> 30);
    Err(Problem::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        "too_large",
        detail,
    ))
}

fn storage(error: impl std::fmt::Display) -> Problem {
    Problem::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "storage",
        format!("the upload cannot be kept: {error}"),
    )
}

impl From<snapshot::Error> for Problem {
    fn from(error: snapshot::Error) -> Self {
        use snapshot::Error::{BrokeOff, Certificates, Site, Store, Unreadable};
        let (status, code) = match error {
            Store(error) => return error.into(),
            Site {
                cause: AdminError::FileTooLarge,
                site,
            } => {
                let detail = format!(
                    "{site} has a file that is too large for a snapshot; leave the files out with --no-files"
                );
                return Self::new(StatusCode::CONFLICT, "too_large", detail);
            }
            Site {
                cause: AdminError::Storage(_),
                ..
            } => (StatusCode::SERVICE_UNAVAILABLE, "storage"),
            Site { .. } | Certificates(TransferError::Unavailable { .. }) => {
                (StatusCode::SERVICE_UNAVAILABLE, "unreachable")
            }
            Certificates(_) | Unreadable { .. } => (StatusCode::BAD_REQUEST, "invalid_snapshot"),
            BrokeOff(_) => (StatusCode::SERVICE_UNAVAILABLE, "restore_incomplete"),
        };
        Self::new(status, code, error)
    }
}

impl From<SnapshotError> for Problem {
    fn from(error: SnapshotError) -> Self {
        let unavailable = |code| Self::new(StatusCode::SERVICE_UNAVAILABLE, code, &error);
        match &error {
            SnapshotError::NotASnapshot | SnapshotError::Damaged { .. } => {
                Self::bad_request("invalid_snapshot", error)
            }
            SnapshotError::Newer { .. } | SnapshotError::UnknownRole(_) => {
                Self::bad_request("unsupported", error)
            }
            SnapshotError::UnknownLeaves(_) => Self::bad_request("unknown_domain", error),
            SnapshotError::Store(StoreError::Unreachable(leaf)) => Self {
                unreachable: Some([leaf.clone()].into()),
                ..unavailable("unreachable")
            },
            SnapshotError::Store(_) => unavailable("storage"),
            SnapshotError::BrokeOff(_) => unavailable("restore_incomplete"),
            SnapshotError::Read(cause) => {
                let of_upload = cause
                    .get_ref()
                    .and_then(|cause| cause.downcast_ref::<Self>());
                of_upload.cloned().unwrap_or_else(|| unavailable("storage"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_upload_may_have_256_gib() {
        let refusal = |size| bounded(size).err().map(|problem| problem.status);
        assert_eq!([256 << 30, (256 << 30) + 1].map(refusal), [None, Some(413)]);
    }
}
