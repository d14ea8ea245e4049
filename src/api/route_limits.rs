//! The limits of routes that need a host behind them, each just within and just past, on a virtual clock.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use actix_web::App;
use actix_web::dev::{Payload, ServiceResponse};
use actix_web::test::{self, TestRequest};
use bytes::Bytes;
use futures::{FutureExt, Stream, StreamExt, stream};
use serde_json::{Value, json};
use tokio::time::sleep;
use worldtree_documents::{Documents, Options};
use worldtree_location::Query;
use worldtree_mesh::{Fate, Seen};
use worldtree_redirect::{RedirectMap, Redirector};

use super::{Api, HostReport};
use crate::catalog::Definition;
use crate::http::{Gate, Guard, Services};
use crate::testing::{self, Tree};

/// A host without files or other listeners.
struct Bare;

impl HostReport for Bare {
    fn problems(&self) -> Vec<String> {
        Vec::new()
    }

    fn dns_obstacle(&self, _: &worldtree_location::Handle) -> Option<String> {
        None
    }

    fn ask_dns(
        &self,
        _: Bytes,
        _: (worldtree_topology::DomainId, bool),
        _: bool,
    ) -> futures::future::BoxFuture<'_, Option<Vec<u8>>> {
        async { None }.boxed()
    }

    fn register_metrics(&self, _: &mut prometheus_client::registry::Registry) {}

    fn is_demo(&self) -> bool {
        false
    }
}

pub(super) fn with_api(test: impl AsyncFnOnce(&Arc<Api>)) {
    testing::run(async {
        let world = "version: 1\nhosts: {a: {api: 127.0.0.1:7400}}\ntree: {paris}";
        let tree = Tree::spawn(world).await.unwrap();
        let (host, guard) = (tree.internals("a").unwrap(), Guard::default());
        let view = host.mesh.view();
        guard.set(Gate::Open, &view.topology, None);
        let map = RedirectMap::new(&view, host.mesh.host(), None, None);
        let no_sites = Options {
            data: Default::default(),
            base: Default::default(),
            own_file: None,
            audit_period: None,
            io: worldtree_documents::Io::system(),
        };
        let services = Services {
            documents: Documents::start(host.mesh.clone(), host.location.clone(), no_sites),
            redirector: Redirector::new(host.mesh.clone(), host.location.clone(), map.into()),
            mesh: host.mesh,
            store: host.store,
            location: host.location,
            registry: host.registry,
            guard,
            requests: Default::default(),
            watches: Default::default(),
            closing: Default::default(),
        };
        let edits = tokio::sync::mpsc::channel(1).0;
        let no_certificates = worldtree_acme::Options {
            data: Default::default(),
            base: Default::default(),
            report: Box::new(|_, _| {}),
        };
        let snapshots = crate::snapshot::Snapshots {
            store: services.store.clone(),
            documents: services.documents.clone(),
            acme: worldtree_acme::Acme::start(services.mesh.clone(), no_certificates),
            tokens: Default::default(),
        };
        test(&Api::new(services.into(), snapshots, Bare, edits)).await;
    });
}

async fn send(
    api: &Arc<Api>,
    request: TestRequest,
    body: impl Stream<Item = impl Into<Bytes>> + 'static,
) -> ServiceResponse {
    let app = test::init_service(App::new().configure(|config| api.configure(config))).await;
    let body: Payload = body.map(|piece| Ok(piece.into())).boxed_local().into();
    test::call_service(&app, request.to_request().replace_payload(body).0).await
}

/// Begins a batch that looks up this many objects, none of which exists.
async fn batch(api: &Arc<Api>, lines: usize) -> ServiceResponse {
    let line = |number: usize| {
        format!(
            "{}\n",
            json!({"op": "lookup", "handle": number.to_string()})
        )
    };
    let request = TestRequest::post().uri("/api/v1/batch");
    send(api, request, stream::iter(0..lines).map(line)).await
}

async fn statuses(batch: ServiceResponse) -> Vec<u64> {
    let body = test::read_body(batch).await;
    let results = serde_json::Deserializer::from_slice(&body).into_iter::<Value>();
    Vec::from_iter(results.map(|result| result.unwrap()["status"].as_u64().unwrap()))
}

/// Polls each future once, so that it keeps what it took at its start until it is dropped.
fn begun<F: Future>(count: usize, make: impl Fn() -> F) -> Vec<impl Sized> {
    let begin = |_| {
        let mut future = Box::pin(make());
        assert!(future.as_mut().now_or_never().is_none());
        future
    };
    Vec::from_iter((0..count).map(begin))
}

#[test]
fn of_open_watches() {
    with_api(async |api| {
        let _others = begun(19_999, || api.services.hold(pending::<()>()));
        let request = || TestRequest::get().uri("/api/v1/objects/a/watch");
        let last = send(api, request(), stream::empty::<Bytes>()).await;
        let one_more = send(api, request(), stream::empty::<Bytes>()).await;
        assert_eq!([last.status(), one_more.status()], [200, 429]);
    });
}

#[test]
fn of_the_lines_of_a_batch_under_way() {
    with_api(async |api| {
        let lookups = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&lookups);
        api.services.mesh.tap(Arc::new(move |seen: Seen<'_>| {
            if seen.kind != "location.lookup" || seen.is_reply {
                return Fate::Deliver;
            }
            counted.fetch_add(1, Ordering::Relaxed);
            Fate::Delay(Duration::from_secs(2))
        }));
        let batch = batch(api, 1025).await;
        sleep(Duration::from_secs(1)).await;
        assert_eq!(lookups.load(Ordering::Relaxed), 1024);
        assert_eq!(statuses(batch).await, [404; 1025]);
    });
}

#[test]
fn of_the_wait_for_a_busy_service() {
    with_api(async |api| {
        let Services { mesh, location, .. } = &*api.services;
        let query = Query::new("a".parse().unwrap(), mesh.view().topology.root().id);
        mesh.tap(Arc::new(|_: Seen<'_>| Fate::Drop));
        let crowd = begun(16_384, || location.lookup(query.clone()));
        mesh.untap();
        let early = batch(api, 1).await;
        sleep(Duration::from_millis(500)).await;
        let late = batch(api, 1).await;
        sleep(Duration::from_secs(10)).await;
        drop(crowd);
        assert_eq!(
            [statuses(late).await, statuses(early).await],
            [[404], [503]]
        );
    });
}

#[test]
fn of_the_silence_of_an_upload() {
    with_api(async |api| {
        let parts = api
            .services
            .store
            .save(Box::pin(futures::stream::empty()))
            .await
            .unwrap();
        let snapshot = parts.map(Result::unwrap).collect::<Vec<_>>().await.concat();
        for (seconds, expected) in [(59, 200), (61, 408)] {
            let snapshot = Bytes::from(snapshot.clone());
            let late = sleep(Duration::from_secs(seconds)).map(|()| snapshot);
            let request = TestRequest::put().uri("/api/v1/snapshot");
            assert_eq!(
                send(api, request, late.into_stream()).await.status(),
                expected
            );
        }
    });
}

async fn status(api: &Arc<Api>, line: &str, body: impl Into<Bytes> + 'static) -> u16 {
    let (method, path) = line.split_once(' ').unwrap();
    let request = TestRequest::default().method(method.parse().unwrap());
    let response = send(
        api,
        request.uri(&format!("/api/v1/{path}")),
        stream::iter([body]),
    )
    .await;
    response.status().as_u16()
}

/// An agent's report. Its services have no names, so each is refused in the receipt and none is stored.
fn report(services: usize) -> String {
    json!({
        "domain": "paris",
        "machine": Definition::of_machine("m", "192.0.2.1"),
        "sets_maintenance": false,
        "services": vec![Definition::new(Default::default()); services],
    })
    .to_string()
}

#[test]
fn of_edits_lists_and_reports_under_way() {
    with_api(async |api| {
        let topology = api.services.mesh.view().topology.source().to_owned();
        for (permits, limit, line, body) in [
            (&api.topology_requests, 8, "PUT topology", topology),
            (
                &api.topology_requests,
                8,
                "GET topology/history",
                String::new(),
            ),
            (&api.surveys, 16, "GET objects", String::new()),
            (&api.surveys, 16, "GET machines", String::new()),
            (&api.reports, 64, "PUT agents/m", report(0)),
        ] {
            for (others, expected) in [(limit - 1, 200), (limit, 429)] {
                let _others = Vec::from_iter((0..others).map(|_| permits.take().unwrap()));
                assert_eq!(status(api, line, body.clone()).await, expected, "{line}");
            }
        }
    });
}

#[test]
fn of_a_machine_and_its_report() {
    with_api(async |api| {
        let (name, reason) = (|bytes| "m".repeat(bytes), |bytes| "r".repeat(bytes));
        let padded = |bytes: usize| report(0) + &" ".repeat(bytes - report(0).len());
        for (more, expected) in [(0, [200; 4]), (1, [400, 413, 409, 400])] {
            let drain = format!("PUT machines/m/drain?reason={}", reason(4096 + more));
            let statuses = [
                status(api, &format!("PUT agents/{}", name(128 + more)), report(0)).await,
                status(api, "PUT agents/m", padded((16 << 20) + more)).await,
                status(api, "PUT agents/m", report(1000 + more)).await,
                status(api, &drain, "").await,
            ];
            assert_eq!(statuses, expected);
        }
    });
}

#[test]
fn of_the_links_that_a_problem_names() {
    with_api(async |api| {
        for (numbers, counted) in [(0..100, "and 95 more"), (100..101, "and 96 more")] {
            let tuple =
                |n| format!("<tuple link='urn:{n}' type='t'><content><a/></content></tuple>");
            let tuples = format!(
                "<tupleset>{}</tupleset>",
                String::from_iter(numbers.map(tuple))
            );
            assert_eq!(
                status(api, "POST registry/publish?domain=paris", tuples).await,
                200
            );
            sleep(Duration::from_secs(2)).await;
            let request = TestRequest::post().uri("/api/v1/registry/query?fresh=1s");
            let query = stream::iter(["/tupleset/tuple[@type = 't']/content"]);
            let problem: Value = test::read_body_json(send(api, request, query).await).await;
            assert_eq!(
                problem["tuples"].as_array().map(Vec::len),
                Some(100),
                "{problem}"
            );
            assert!(
                problem["detail"].as_str().unwrap().contains(counted),
                "{problem}"
            );
        }
    });
}
