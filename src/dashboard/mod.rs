//! Serves the dashboard's files, which are built into the program.
//!
//! They hold no data and so need no token: the page asks the public API, like any other client.

use actix_web::http::header::{self, ETag, EntityTag, IfNoneMatch};
use actix_web::web::{self, ServiceConfig};
use actix_web::{HttpMessage, HttpRequest, HttpResponse, guard};
use worldtree_topology::stable_hash;

/// Nothing is loaded from elsewhere, nothing inline runs, and no script can turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

#[derive(Clone, Copy)]
struct File {
    path: &'static str,
    content: &'static str,
}

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        &[
            File { path: "/", content: include_str!("index.html") },
            $(File { path: concat!("/dashboard/", $name), content: include_str!($name) }),*
        ]
    };
}

const FILES: &[File] = files![
    "api.js",
    "base.css",
    "diagram.js",
    "documents.js",
    "dom.js",
    "editor.js",
    "format.js",
    "hosts.js",
    "icon.svg",
    "land.js",
    "log.js",
    "lookup.js",
    "main.js",
    "map.js",
    "policy.js",
    "purge.js",
    "registry.js",
    "results.js",
    "route.js",
    "services.js",
    "steady.js",
    "topology.js",
    "traffic.js",
    "tree.js",
    "troubles.js",
    "turns.js",
    "views.css",
    "widgets.js",
    "world.js",
    "xml.js",
];

pub(crate) fn routes(config: &mut ServiceConfig) {
    for &file in FILES {
        let reads = guard::Any(guard::Get()).or(guard::Head());
        let serve = move |request: HttpRequest| std::future::ready(file.respond(&request));
        config.service(web::resource(file.path).guard(reads).to(serve));
    }
}

impl File {
    fn media_type(self) -> &'static str {
        match self.path.rsplit_once('.') {
            Some((_, "js")) => "text/javascript; charset=utf-8",
            Some((_, "css")) => "text/css; charset=utf-8",
            Some((_, "svg")) => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        }
    }

    /// Browsers revalidate each time, so that an upgrade never leaves them with a mix of versions.
    fn respond(self, request: &HttpRequest) -> HttpResponse {
        let tag = EntityTag::new_strong(format!("{:x}", stable_hash(self.content.as_bytes())));
        let is_held = matches!(
            request.get_header(),
            Some(IfNoneMatch::Items(held)) if held.iter().any(|held| held.weak_eq(&tag))
        );
        let (mut response, body) = if is_held {
            (HttpResponse::NotModified(), "")
        } else {
            (HttpResponse::Ok(), self.content)
        };
        response
            .content_type(self.media_type())
            .insert_header(ETag(tag))
            .insert_header((header::CACHE_CONTROL, "no-cache"))
            .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
            .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
            .body(body)
    }
}
