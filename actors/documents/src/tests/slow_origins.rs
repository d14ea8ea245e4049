//! How long a primary waits for its origin, each limit just within and just past, on a virtual clock.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::time::timeout;
use worldtree_mesh::{Clock, Mesh};
use worldtree_topology::DomainId;

use super::rig::{BOTH, SITE, topology};
use crate::http::{Fields, Method};
use crate::pool::Volume;
use crate::server::Quota;
use crate::upstream::{Origin, Upstream};
use crate::{Body, Request, Response, Server};

/// Asks a primary that passes the request on to `origin`.
async fn ask(scheme: &str, origin: &TcpListener) -> Response {
    let (topology, folder) = (topology(BOTH), tempfile::tempdir().unwrap());
    let server = Server::new(
        Mesh::solo(
            Arc::clone(&topology),
            Clock::simulated(Default::default()),
            1,
        ),
        topology.site(SITE).unwrap().clone(),
        DomainId::of_leaf("sydney"),
        &Default::default(),
        (folder.path().into(), Volume::of(folder.path().into())),
        Quota { disk: 0, loaded: 1 },
        Upstream::Origin(Origin::new(&format!(
            "{scheme}://{}",
            origin.local_addr().unwrap()
        ))),
    );
    server.ready.send_replace(true);
    let request = Request::new(Method::POST, "/a", Fields::default());
    server.serve(request, Body::EMPTY).await
}

fn on_virtual_clock(test: impl Future<Output = ()>) {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().start_paused(true).build().unwrap();
    actix::System::with_tokio_rt(|| runtime).block_on(test);
}

/// Lets no time pass while `work` waits for a socket: the clock does not jump while a task blocks.
async fn at_once<T>(work: impl Future<Output = T>) -> T {
    let (_hold, released) = std::sync::mpsc::channel::<()>();
    tokio::task::spawn_blocking(move || released.recv_timeout(Duration::from_secs(60)));
    work.await
}

/// The outcome of `work`, if `answer` comes only after this many seconds.
async fn delayed<T>(work: impl Future<Output = T>, seconds: u64, answer: impl Future) -> T {
    let mut work = pin!(work);
    match timeout(Duration::from_secs(seconds), &mut work).await {
        Ok(outcome) => outcome,
        Err(_) => at_once(futures::future::join(work, answer)).await.0,
    }
}

#[test]
fn an_origin_may_be_silent_for_60_seconds() {
    for (before_head, before_body, status, is_whole) in
        [(59, 59, 200, true), (61, 0, 504, true), (1, 61, 200, false)]
    {
        on_virtual_clock(async {
            let origin = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let mut asked = pin!(ask("http", &origin));
            let take_request = async {
                let (mut stream, _) = origin.accept().await.unwrap();
                assert!(stream.read(&mut [0; 4096]).await.unwrap() > 0);
                stream
            };
            let mut stream = tokio::select! {
                biased;
                stream = at_once(take_request) => stream,
                _ = &mut asked => panic!("the origin was not asked"),
            };
            let head = b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 1\r\n\r\n";
            let response = delayed(asked, before_head, stream.write_all(head)).await;
            assert_eq!(response.status.as_u16(), status);
            let body = delayed(
                response.body.collect(u64::MAX),
                before_body,
                stream.write_all(b"x"),
            );
            assert_eq!(body.await.is_ok(), is_whole);
        });
    }
}

#[test]
fn an_origin_may_take_10_seconds_to_connect() {
    on_virtual_clock(async {
        // Connecting includes the handshake, which this one never answers.
        let origin = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut asked = pin!(ask("https", &origin));
        assert!(
            timeout(Duration::from_millis(9990), &mut asked)
                .await
                .is_err()
        );
        let response = timeout(Duration::from_millis(20), asked).await.unwrap();
        assert_eq!(response.status.as_u16(), 502);
    });
}
