//! How long the `web` listener waits for a client, each limit just within and just past.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::web::{ServiceConfig, to};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Barrier;

use super::{listeners, web};

/// Real time, for what should come at once.
const PATIENCE: Duration = Duration::from_secs(60);
const REQUEST: &str = "GET / HTTP/1.1\r\nhost: a\r\n\r\n";

/// Stops this thread's clock, and moves it by a second between each two meetings at `step`.
fn follow(step: Arc<Barrier>) {
    tokio::time::pause();
    // A paused clock does not jump ahead while a task blocks.
    let (hold, released) = std::sync::mpsc::channel::<()>();
    tokio::task::spawn_blocking(move || released.recv_timeout(PATIENCE * 5));
    tokio::spawn(async move {
        let _hold = hold;
        loop {
            step.wait().await;
            for _ in 0..10 {
                tokio::time::advance(Duration::from_millis(100)).await;
            }
            step.wait().await;
        }
    });
}

/// The status of the response to `text`, or nothing if the connection is closed.
async fn exchange(stream: &mut TcpStream, text: &str) -> String {
    stream.write_all(text.as_bytes()).await.unwrap();
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n")
        && let Ok(byte) = tokio::time::timeout(PATIENCE, stream.read_u8())
            .await
            .unwrap()
    {
        head.push(byte.into());
    }
    head.split(' ').nth(1).unwrap_or_default().to_owned()
}

#[test]
fn a_head_may_take_20_seconds_and_an_idle_connection_60() {
    actix::System::new().block_on(async {
        let workers = std::thread::available_parallelism().map_or(2, usize::from);
        let step = Arc::new(Barrier::new(workers + 1));
        let sockets = listeners::bind(&[(Ipv4Addr::LOCALHOST, 0).into()]).unwrap();
        let (followed, address) = (step.clone(), sockets[0].local_addr().unwrap());
        let configure = move |config: &mut ServiceConfig| {
            follow(followed.clone());
            config.default_service(to(HttpResponse::Ok));
        };
        let server = web::listen(configure, sockets, []).unwrap();
        let handle = server.handle();
        actix::spawn(server);
        let connect = async || TcpStream::connect(address).await.unwrap();
        for (is_idle, seconds, sent, status) in [
            (false, 19, REQUEST, "200"),
            (false, 21, "", "408"),
            (true, 59, REQUEST, "200"),
            (true, 61, "", ""),
        ] {
            let mut stream = connect().await;
            if is_idle {
                assert_eq!(exchange(&mut stream, REQUEST).await, "200");
            }
            // Workers take connections in turn, so after these the one above has been taken.
            for _ in 0..workers {
                assert_eq!(exchange(&mut connect().await, REQUEST).await, "200");
            }
            for _ in 0..seconds * 2 {
                step.wait().await;
            }
            assert_eq!(exchange(&mut stream, sent).await, status, "{seconds} s");
        }
        handle.stop(false).await;
    });
}

#[test]
fn an_upload_may_be_silent_for_60_seconds() {
    crate::testing::run(async {
        for (seconds, arrives) in [(59, true), (61, false)] {
            let pieces = stream::iter(["a", "b"]).then(move |piece| async move {
                tokio::time::sleep(Duration::from_secs(seconds)).await;
                Ok(Bytes::from(piece))
            });
            let request = actix_web::test::TestRequest::put().to_http_request();
            let chunks = crate::http::bodies::upload(&request, pieces.boxed_local()).into_chunks();
            assert_eq!(chunks.try_collect::<Vec<_>>().await.is_ok(), arrives);
        }
    });
}
