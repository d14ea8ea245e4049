//! The limits that only a real process shows. Real time has only bounds here that no load can break.

use std::process::Command;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::limits::status_of;
use crate::process::{Cluster, PATIENCE, Process, command};
use crate::server::{self, WORLD};

/// Connects, and sends the head of a request.
async fn begin(cluster: &Cluster, line: &str, headers: &str) -> TcpStream {
    let mut stream = TcpStream::connect(cluster.address("solo.api"))
        .await
        .unwrap();
    let head = format!("{line} HTTP/1.1\r\nhost: localhost\r\n{headers}\r\n");
    stream.write_all(head.as_bytes()).await.unwrap();
    stream
}

#[tokio::test]
async fn of_connections() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let workers = std::thread::available_parallelism().unwrap().get();
    let limit = 520_usize.next_multiple_of(workers);
    let cluster = Cluster::new(WORLD);
    let script = format!(
        "ulimit -n {} && ulimit -Sn 256 && exec \"$0\" run topology.yaml",
        limit + 512
    );
    let mut run = Command::new("sh");
    run.args(["-c", &script, env!("CARGO_BIN_EXE_worldtree")]);
    let _host = Process::spawn(run.current_dir(cluster.folder()));
    let listens = async || TcpStream::connect(cluster.address("solo.api")).await.ok();
    let watch = async || begin(&cluster, "GET /api/v1/objects/a/watch", "").await;
    // Once the host has closed this one, it counts no longer.
    let mut probe = crate::process::eventually("the host listens", listens).await;
    probe.shutdown().await.unwrap();
    let _ = probe.read_to_end(&mut Vec::new()).await;

    let mut open = Vec::new();
    for _ in 0..limit {
        let (mut stream, mut start) = (watch().await, [0; 12]);
        timeout(PATIENCE, stream.read_exact(&mut start))
            .await
            .unwrap()
            .unwrap();
        assert_eq!(&start, b"HTTP/1.1 200");
        open.push(stream);
    }
    let mut one_more = Box::pin(status_of(watch().await));
    assert!(
        timeout(Duration::from_millis(500), &mut one_more)
            .await
            .is_err()
    );
    drop(open);
    assert_eq!(timeout(PATIENCE, one_more).await.unwrap(), "200");
}

#[tokio::test]
async fn of_the_time_to_finish_at_a_stop() {
    let (mut cluster, _) = server::start().await;
    let headers = "content-length: 2\r\nexpect: 100-continue\r\n";
    let mut stream = begin(&cluster, "PUT /api/v1/objects/a/addresses", headers).await;
    let mut go_on = [0; 25];
    stream.read_exact(&mut go_on).await.unwrap();
    assert_eq!(&go_on, b"HTTP/1.1 100 Continue\r\n\r\n");
    let stopped = Instant::now();
    cluster.process("solo").signal("TERM");
    // A request that was left to run would be answered with 408 after 30 s.
    let end = timeout(PATIENCE, stream.read_u8()).await.unwrap();
    assert!(
        end.is_err() && stopped.elapsed() >= Duration::from_secs(5),
        "{end:?}"
    );
    cluster.process("solo").finished().await.success();
}

#[tokio::test]
async fn of_an_idle_connection() {
    let (cluster, _) = server::start().await;
    let (began, limit) = (Instant::now(), Duration::from_secs(120));
    let (mut stream, mut all) = (begin(&cluster, "GET /healthz", "").await, Vec::new());
    let closed = timeout(limit + PATIENCE, stream.read_to_end(&mut all)).await;
    assert!(closed.is_ok() && all.starts_with(b"HTTP/1.1 200"));
    // The server counts from a reading of the clock that it takes twice a second.
    assert!(began.elapsed() >= limit - Duration::from_secs(10));
}

#[tokio::test]
async fn of_one_event_of_a_watch() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server = listener.local_addr().unwrap().to_string();
    let mut watcher = Process::spawn(&mut command(&[
        "lookup", "a", "--watch", "--json", "--server", &server,
    ]));
    let (mut stream, _) = timeout(PATIENCE, listener.accept()).await.unwrap().unwrap();
    stream.read_u8().await.unwrap();
    let comment = |bytes: usize| ":".repeat(bytes - 1) + "\n";
    let event = "data: {\"handle\": \"in between\", \"addresses\": []}\n\n";
    for text in [
        "HTTP/1.1 200 OK\r\n\r\n",
        &comment(64 << 20),
        event,
        &comment((64 << 20) + 1),
    ] {
        stream.write_all(text.as_bytes()).await.unwrap();
    }
    let run = watcher.finished().await;
    assert!(run.stdout.contains("in between"), "{run:?}");
    assert!(run.failure(1).contains("a line is too long"));
}

#[tokio::test]
async fn of_one_line_of_a_log() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server = listener.local_addr().unwrap().to_string();
    let mut reader = Process::spawn(&mut command(&[
        "logs", "a.test", "--json", "--server", &server,
    ]));
    let (mut stream, _) = timeout(PATIENCE, listener.accept()).await.unwrap().unwrap();
    stream.read_u8().await.unwrap();
    let line = |json: &str, bytes: usize| " ".repeat(bytes - json.len()) + json + "\n";
    let (within, past) = (line("\"within\"", 1 << 20), line("\"past\"", (1 << 20) + 1));
    let _ = stream
        .write_all(format!("HTTP/1.1 200 OK\r\n\r\n{within}{past}").as_bytes())
        .await;
    let run = reader.finished().await;
    assert_eq!(run.stdout.trim(), "\"within\"");
    assert!(run.failure(1).contains("the log broke off"));
}
