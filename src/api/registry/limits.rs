//! The limits of the registry's routes that need a virtual clock, each just within and just past.

use std::sync::Arc;
use std::time::Duration;

use actix_web::App;
use actix_web::test::{TestRequest, call_service, init_service};
use tempfile::TempDir;
use worldtree_documents::{Documents, Options};
use worldtree_mesh::{Fate, Seen};

use crate::api::{Api, Services};
use crate::dns::Dns;
use crate::redirect::Atlas;
use crate::security::{Gate, Guard};
use crate::testing::{self, Tree};

/// A host with two tuples, and its API.
async fn start() -> (Tree, Api, TempDir) {
    let tree = Tree::spawn("version: 1\nhosts: {a: {api: 127.0.0.1:7400}}\ntree: {rome}");
    let (tree, folder) = (tree.await.unwrap(), TempDir::new().unwrap());
    for link in ["urn:a", "urn:b"] {
        let tuple = format!("<tuple link='{link}'><content>text</content></tuple>");
        tree.client().publish(tuple, "rome").await.unwrap();
    }
    let host = tree.internals("a").unwrap();
    let options = Options {
        data: folder.path().into(),
        base: folder.path().into(),
        own_file: None,
        audit_period: None,
    };
    let atlas = Atlas::new(&host.mesh.view(), host.mesh.host(), None, None);
    let guard = Guard::default();
    guard.set(Gate::Open, &host.mesh.view().topology, None);
    let api = Api::new(Services {
        documents: Documents::start(host.mesh.clone(), host.location.clone(), options),
        dns: Dns::new(host.mesh.clone(), host.location.clone(), atlas.into()),
        mesh: host.mesh,
        store: host.store,
        location: host.location,
        registry: host.registry,
        guard,
        reload: Default::default(),
    });
    (tree, api, folder)
}

#[test]
fn of_listings() {
    testing::run(async {
        let (_tree, api, _folder) = start().await;
        let app = init_service(App::new().configure(|config| api.configure(config))).await;
        let mut unread = Vec::new();
        for status in [200; 64].into_iter().chain([429]) {
            let request = TestRequest::get().uri("/api/v1/registry/links");
            let response = call_service(&app, request.to_request()).await;
            assert_eq!(response.status().as_u16(), status);
            unread.push(response);
        }
    });
}

#[test]
fn of_the_time_of_a_query() {
    testing::run(async {
        let (_tree, api, _folder) = start().await;
        let app = init_service(App::new().configure(|config| api.configure(config))).await;
        for (parameters, seconds, status) in [
            ("", 29, 200),
            ("", 31, 422),
            ("timeout=32s", 31, 200),
            ("timeout=32s", 33, 422),
        ] {
            // The query reads two links, one after the other.
            let slow = move |seen: Seen<'_>| match (seen.kind, seen.is_reply) {
                ("registry.refresh", false) => Fate::Delay(Duration::from_secs(seconds) / 2),
                _ => Fate::Deliver,
            };
            api.services.mesh.tap(Arc::new(slow));
            let request = TestRequest::post()
                .uri(&format!("/api/v1/registry/query?{parameters}"))
                .set_payload("unparsed-text('urn:a') || unparsed-text('urn:b')");
            let response = call_service(&app, request.to_request()).await;
            assert_eq!(response.status().as_u16(), status, "{seconds} s");
        }
    });
}
