//! How long a command waits for a server, just within and just past, on a virtual clock.

use std::time::Duration;

use clap::Parser;
use reqwest::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::{ClientOptions, Outcome};

const MARGIN: Duration = Duration::from_millis(1);

#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: ClientOptions,
}

/// Waits for real sockets. The virtual clock stands still for as long as a blocking task runs.
async fn in_no_time<T>(io: impl Future<Output = T>) -> T {
    let (_keep, released) = std::sync::mpsc::channel::<()>();
    let brake = tokio::task::spawn_blocking(move || released.recv_timeout(Duration::from_secs(90)));
    tokio::select! {
        outcome = io => outcome,
        _ = brake => panic!("the sockets stayed silent"),
    }
}

/// Begins a request, and gives the server's end once the first bytes have come.
async fn request(scheme: &str) -> (JoinHandle<Outcome>, TcpStream) {
    #[allow(deprecated, reason = "the other provider needs cmake to build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server = format!("{scheme}://{}", listener.local_addr().unwrap());
    let ca = tempfile::NamedTempFile::new().unwrap();
    let certified = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    std::fs::write(&ca, certified.cert.pem()).unwrap();
    let ca = ca.path().to_str().unwrap();
    let arguments = Arguments::parse_from(["", "--server", &server, "--ca", ca, "--token", ""]);
    let client = arguments.options.connect().unwrap();
    let command = async move {
        client
            .send(client.request(Method::GET, &[]))
            .await
            .map(drop)
    };
    let command = tokio::spawn(command);
    let accept = async {
        let (mut stream, _) = listener.accept().await.unwrap();
        stream.read_u8().await.unwrap();
        stream
    };
    (command, in_no_time(accept).await)
}

/// A server that says nothing never finishes a TLS handshake, which is part of connecting.
#[tokio::test(start_paused = true)]
async fn of_the_time_to_connect_and_of_silence() {
    for (scheme, seconds) in [("https", 10), ("http", 60)] {
        let (mut command, _server) = request(scheme).await;
        let within = Duration::from_secs(seconds) - MARGIN;
        assert!(timeout(within, &mut command).await.is_err(), "{scheme}");
        let outcome = timeout(2 * MARGIN, command).await.unwrap().unwrap();
        let failure = format!("{:?}", outcome.unwrap_err());
        assert!(
            failure.contains("status: 1,") && failure.contains("timed out"),
            "{failure}"
        );
    }
    let (command, mut server) = request("http").await;
    tokio::time::sleep(Duration::from_secs(60) - MARGIN).await;
    let answer = async {
        server.write_all(b"HTTP/1.1 204 \r\n\r\n").await.unwrap();
        command.await.unwrap()
    };
    in_no_time(answer).await.unwrap();
}
