//! Serves questions that come over TCP, each after its length (RFC 7766).

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use super::Dns;
use super::question::Question;

/// Connections to one socket. One more closes the oldest, so that idle ones cannot lock others out.
const MAX_CONNECTIONS: usize = 1024;
/// How long a client may take over its next question, or over reading a reply.
const PATIENCE: Duration = Duration::from_secs(10);
/// A question is at most a few hundred bytes, even when padded.
const MAX_QUESTION: usize = 4096;
/// The pause after a failure to accept, which mostly means that no file can be opened.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Serves until its runtime ends. It fails only in setting up.
pub(crate) async fn serve(dns: Dns, listener: std::net::TcpListener) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let mut open: VecDeque<JoinHandle<io::Result<()>>> = VecDeque::new();
    loop {
        let Ok((stream, sender)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        open.retain(|connection| !connection.is_finished());
        if open.len() >= MAX_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        // A socket that refuses this is broken, which its first read shows.
        let _ = stream.set_nodelay(true);
        open.push_back(tokio::spawn(converse(dns.clone(), stream, sender.ip())));
    }
}

/// Answers in order, until the client leaves, stalls or sends what is no question.
pub(super) async fn converse(
    dns: Dns,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    sender: IpAddr,
) -> io::Result<()> {
    let mut stream = BufReader::with_capacity(MAX_QUESTION, stream);
    while let Some(question) = timeout(PATIENCE, next_question(&mut stream)).await?? {
        let reply = dns.answer(&question, sender).await;
        let bytes = reply.write(&question, u16::MAX).bytes;
        dns.0.metrics.tcp.count(reply.code);
        let framed = [&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat();
        timeout(PATIENCE, stream.write_all(&framed)).await??;
    }
    Ok(())
}

async fn next_question(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Question>> {
    let length = usize::from(stream.read_u16().await?);
    if length > MAX_QUESTION {
        return Ok(None);
    }
    let mut message = vec![0; length];
    stream.read_exact(&mut message).await?;
    Ok(Question::read(&message))
}
