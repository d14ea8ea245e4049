//! A site's folder, as its primary reads it: files become responses.

mod media;
mod monitor;
mod root;
mod scan;
mod watches;
mod watchlist;
mod write;

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use arc_swap::ArcSwap;
use http::{Method, StatusCode, header};
use tokio::sync::Semaphore;
use worldtree_caching::{Coding, Fields, http_date};
use worldtree_mesh::WallTime;

pub(crate) use monitor::{FileMonitor, Monitor, Report};
use root::Entry;
pub(crate) use root::Root;
pub(crate) use scan::Found;
pub(crate) use watchlist::{Change, Watchlist};

use crate::body::Body;
use crate::copy::{
    Check, Content, Digest, Fetched, FileBody, Grant, Incoming, MAX_WHOLE, Memory, OpenBody,
    StoredCopy,
};
use crate::disk::Stamp;
use crate::message::{Failure, Request, Response, notes};
use crate::naming::{Naming, path_of};

/// The body of a 404, unless the site names another.
pub(crate) const NOT_FOUND_PAGE: &str = "/404.html";
/// Files that are read whole at one time, to be compressed or hashed. Each may take 16 MiB.
const MAX_READING: usize = 4;
/// A file's times move in ticks of the kernel's clock. Once a tick has passed, any further write shows in them.
const CLOCK_TICK: Duration = Duration::from_millis(12);
/// How often a file that changes while it is read is read again.
const MAX_ATTEMPTS: usize = 5;

pub(crate) struct Folder {
    /// A primary that was a standby may serve the files that it had, in place of the topology's folder.
    root: ArcSwap<Root>,
    /// What the documents' paths have in front of the files' names.
    prefix: String,
    pub watchlist: Arc<Watchlist>,
    reading: Semaphore,
}

enum Opened {
    /// With its path, its version, and its `Last-Modified`.
    File(OpenBody, std::path::PathBuf, Stamp, Option<WallTime>),
    Folder,
    /// With whether the folder has the usual page for that.
    Missing {
        has_page: bool,
    },
}

impl Folder {
    pub fn new(root: Root, prefix: &str) -> Self {
        Self {
            root: ArcSwap::from_pointee(root),
            prefix: prefix.to_owned(),
            watchlist: Arc::default(),
            reading: Semaphore::new(MAX_READING),
        }
    }

    pub fn root(&self) -> Arc<Root> {
        self.root.load_full()
    }

    /// Only before it serves.
    pub fn move_to(&self, root: Root) {
        self.root.store(Arc::new(root));
    }

    /// The name in the folder of a document's file.
    pub fn file_of<'a>(&self, document: &'a str) -> &'a str {
        let path = path_of(document);
        path.strip_prefix(&self.prefix).unwrap_or(path)
    }

    /// The answer to a method that files do not have.
    pub fn refuse(request: &Request) -> Response {
        let mut response = match request.method {
            Method::OPTIONS => Response {
                body: Body::EMPTY,
                ..Response::text(StatusCode::NO_CONTENT, "")
            },
            Method::GET | Method::HEAD => {
                Response::text(StatusCode::BAD_REQUEST, "a request for a file has no body")
            }
            _ => Response::text(
                StatusCode::METHOD_NOT_ALLOWED,
                "files can only be read here; `worldtree put` writes them",
            ),
        };
        response.fields.set(header::ALLOW, "GET, HEAD, OPTIONS");
        response
    }

    pub async fn fetch(
        self: &Arc<Self>,
        request: &Request,
        held: Option<&StoredCopy>,
        grant: Grant,
        memory: &Memory,
    ) -> Result<Fetched, Failure> {
        let mut attempts = 1;
        loop {
            match self.read(request, held, grant, memory).await {
                Ok(mut fetched) => {
                    // Without it a browser guesses a lifetime, for a file or a redirect, and misses the next deployment.
                    fetched.fields.set(header::CACHE_CONTROL, "no-cache");
                    return Ok(fetched);
                }
                Err(error)
                    if attempts < MAX_ATTEMPTS
                        && matches!(
                            error.kind(),
                            io::ErrorKind::Interrupted | io::ErrorKind::UnexpectedEof
                        ) =>
                {
                    attempts += 1;
                }
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    return Ok(Response::text(
                        StatusCode::FORBIDDEN,
                        "the server may not read this file",
                    )
                    .into());
                }
                Err(error) => {
                    tracing::warn!(document = ?request.document, %error, "cannot read a file of a site");
                    return Err(Failure::Unreadable);
                }
            }
        }
    }

    async fn read(
        self: &Arc<Self>,
        request: &Request,
        held: Option<&StoredCopy>,
        grant: Grant,
        memory: &Memory,
    ) -> io::Result<Fetched> {
        let (folder, document) = (Arc::clone(self), self.file_of(&request.document).into());
        let disk = Arc::clone(&self.root().disk);
        let (file, path, stamp, modified) = match disk
            .blocking(move || folder.open(&document))
            .await?
        {
            Opened::File(file, path, stamp, modified) => (file, path, stamp, modified),
            Opened::Missing { has_page } => {
                let mut missing = Response::text(StatusCode::NOT_FOUND, "there is no such file");
                if !has_page {
                    missing.fields.set(notes::NO_PAGE, "1");
                }
                return Ok(missing.into());
            }
            Opened::Folder => {
                let mut moved = Response::text(StatusCode::MOVED_PERMANENTLY, "this is a folder");
                moved.fields.set(
                    header::LOCATION,
                    format!("{}/", Naming::Files.target(path_of(&request.document))),
                );
                return Ok(moved.into());
            }
        };
        let (fields, coding) = describe(request, stamp, modified, disk.now());
        let fetched = |fields, digest, body| Fetched {
            status: 200,
            fields,
            age: Duration::ZERO,
            grant: Some(grant),
            digest,
            stale: None,
            body,
        };
        if held.is_some_and(|held| held.record.fields.get(header::ETAG) == fields.get(header::ETAG))
        {
            return Ok(fetched(fields, None, Incoming::Same));
        }
        let on_disk = FileBody {
            path: Arc::new(path),
            length: file.length,
            check: file.check.clone(),
        };
        if file.length > MAX_WHOLE {
            return Ok(fetched(
                fields,
                None,
                Incoming::Local(Content::File(on_disk)),
            ));
        }
        let _turn = self.reading.acquire().await.map_err(io::Error::other)?;
        let stays_on_disk = !memory.has_room(file.length);
        disk.blocking(move || {
            let bytes = media::encode(file.read(0..file.length)?, coding)?;
            let digest = Some(Digest::of(&bytes));
            Ok(match coding {
                Coding::Identity if stays_on_disk => {
                    (digest, Incoming::Local(Content::File(on_disk)))
                }
                Coding::Identity => (digest, Incoming::Local(Content::Memory(bytes, on_disk))),
                Coding::Gzip | Coding::Brotli => (digest, Incoming::Remote(Body::Full(bytes))),
            })
        })
        .await
        .map(|(digest, body)| fetched(fields, digest, body))
    }

    /// Opens a document's file and has the monitor watch it. Blocks.
    fn open(&self, document: &Arc<str>) -> io::Result<Opened> {
        let root = self.root();
        let (path, stamp, linked) = match root.find(document)? {
            Entry::File {
                path,
                stamp,
                linked,
            } => (path, stamp, linked),
            Entry::Folder => return Ok(Opened::Folder),
            Entry::Missing => {
                let has_page = root.stamp(NOT_FOUND_PAGE).is_some();
                return Ok(Opened::Missing { has_page });
            }
        };
        let now = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_nanos();
        if now.abs_diff(stamp.changed.unsigned_abs()) < CLOCK_TICK.as_nanos() {
            std::thread::sleep(CLOCK_TICK);
        }
        let changed = || io::Error::new(io::ErrorKind::Interrupted, "the file keeps changing");
        let file = File::open(&path).map_err(|error| {
            if error.kind() == io::ErrorKind::NotFound {
                changed()
            } else {
                error
            }
        })?;
        let modified = self.watchlist.add(document, stamp, linked);
        // A change from here on reaches the monitor. One before now shows in a second look, as does a link swapped in.
        if root.disk.stamp(&file.metadata()?) != stamp || root.stamp(document) != Some(stamp) {
            return Err(changed());
        }
        Ok(Opened::File(
            OpenBody {
                file: Arc::new(file),
                length: stamp.length,
                check: Check::Stamp(stamp),
                disk: Arc::clone(&root.disk),
            },
            path,
            stamp,
            modified,
        ))
    }
}

/// A file's fields, and the coding in which this request gets it.
fn describe(
    request: &Request,
    file: Stamp,
    modified: Option<WallTime>,
    now: SystemTime,
) -> (Fields, Coding) {
    let media = media::Media::of(&request.document);
    let mut fields = Fields::of([
        ("accept-ranges", "bytes"),
        ("content-type", &media.content_type),
    ]);
    if media.is_gzipped {
        fields.set(header::CONTENT_ENCODING, Coding::Gzip.token());
    }
    let mut coding = Coding::Identity;
    if media.is_worth_compressing(file.length) {
        fields.set(header::VARY, "Accept-Encoding");
        coding = Coding::preferred(&request.fields);
    }
    let version = file.hash();
    if coding == Coding::Identity {
        fields.set(header::ETAG, format!("\"{version:016x}\""));
    } else {
        fields.set(
            header::ETAG,
            format!("\"{version:016x}-{}\"", coding.token()),
        );
        fields.set(header::CONTENT_ENCODING, coding.token());
    }
    if let Some(modified) = modified {
        let now = now.duration_since(UNIX_EPOCH);
        let now = WallTime::default() + now.unwrap_or_default();
        fields.set(header::LAST_MODIFIED, http_date(modified.min(now)));
    }
    (fields, coding)
}
