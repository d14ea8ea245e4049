//! The limits of the registry's routes that need a virtual clock, each just within and just past.

use std::sync::Arc;
use std::time::Duration;

use actix_web::App;
use actix_web::test::{TestRequest, call_service, init_service};
use worldtree_mesh::{Fate, Seen};

use crate::api::route_limits::with_api;

#[test]
fn of_listings() {
    with_api(async |api| {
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
    with_api(async |api| {
        let app = init_service(App::new().configure(|config| api.configure(config))).await;
        for link in ["urn:a", "urn:b"] {
            let request = TestRequest::post()
                .uri("/api/v1/registry/publish?domain=paris")
                .set_payload(format!(
                    "<tuple link='{link}'><content>text</content></tuple>"
                ));
            assert_eq!(call_service(&app, request.to_request()).await.status(), 200);
        }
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
