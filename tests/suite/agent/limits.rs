//! The DNS questions that an agent has under way, against a host that answers none.

use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::*;
use crate::process::PATIENCE;

/// `ask` sends a question to an address, and gives the client's socket.
async fn the_257th_question_waits<S>(ask: impl AsyncFn(&str, &[u8]) -> S) {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let host = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let api = Api::at(&host.local_addr().unwrap().to_string());
    let (tell, mut passed_on) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = host.accept().await {
            let mut start = [0; 26];
            if stream.read_exact(&mut start).await.is_ok() && start.ends_with(b"/m1/dns") {
                drop(tell.send(stream));
            }
        }
    });
    let agent = Agent::start("m1", "192.0.2.1", &[api]).await;
    let message = question("web.service.consul", RecordType::A)
        .to_vec()
        .unwrap();
    let mut next = async |within| timeout(within, passed_on.recv()).await.ok().flatten();
    let (began, mut under_way) = (Instant::now(), Vec::new());
    for _ in 0..256 {
        let client = ask(&agent.dns.0, &message).await;
        under_way.push((client, next(Duration::from_secs(3)).await.unwrap()));
    }
    let _one_more = ask(&agent.dns.0, &message).await;
    let waits = next(Duration::from_millis(300)).await.is_none();
    // After 5 s the agent gives up the first question, which makes room.
    assert!(waits || began.elapsed() >= Duration::from_secs(5));
    under_way.pop();
    assert!(!waits || next(PATIENCE).await.is_some());
}

#[tokio::test]
async fn of_questions_over_udp() {
    the_257th_question_waits(async |agent, message| {
        let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        socket.send_to(message, agent).await.unwrap();
        socket
    })
    .await;
}

#[tokio::test]
async fn of_connections_for_questions() {
    the_257th_question_waits(async |agent, message| {
        let mut stream = TcpStream::connect(agent).await.unwrap();
        let framed = [&(message.len() as u16).to_be_bytes(), message].concat();
        stream.write_all(&framed).await.unwrap();
        stream
    })
    .await;
}
