//! The benchmarks' client. It keeps one request under way on each connection, and checks every answer.
//!
//! Usage: `load http|h2|redis|dns ADDRESS PLAN CONNECTIONS SECONDS once|cycle`
//!
//! With `h2` a request is a URL, eight clients share a connection, and TLS trusts `ca.crt` beside the plan.
//!
//! The plan is a list of lists of byte strings, each preceded by its length as four bytes, low
//! first: a request, and then what its answer must contain. The result is one line of JSON.

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use h2::client::SendRequest;
use memchr::memmem;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

/// Longer than any answer may take, so that a run always ends.
const PATIENCE: Duration = Duration::from_secs(120);
const STREAMS: usize = 8;

type Step<'a> = Vec<&'a [u8]>;
/// Tells from the bytes so far whether an answer is whole.
type Framing = fn(&[u8]) -> bool;

fn number(bytes: &mut &[u8]) -> Result<usize> {
    let (number, rest) = bytes.split_first_chunk().context("the plan is cut short")?;
    *bytes = rest;
    Ok(u32::from_le_bytes(*number) as usize)
}

fn steps(mut bytes: &[u8]) -> Result<Vec<Step<'_>>> {
    let mut steps = Vec::new();
    while !bytes.is_empty() {
        let mut step = Vec::new();
        for _ in 0..number(&mut bytes)? {
            let length = number(&mut bytes)?;
            step.push(bytes.split_off(..length).context("the plan is cut short")?);
        }
        ensure!(step.len() > 1, "a request has nothing to check");
        steps.push(step);
    }
    Ok(steps)
}

fn decimal(bytes: &[u8]) -> Option<usize> {
    str::from_utf8(bytes).ok()?.trim().parse().ok()
}

fn is_whole_http(answer: &[u8]) -> bool {
    let mut read = 0;
    let mut length = None;
    for line in answer.split_inclusive(|byte| *byte == b'\n') {
        read += line.len();
        if line == b"\r\n" {
            return length.map_or(answer.ends_with(b"\r\n0\r\n\r\n"), |length| {
                answer.len() >= read + length
            });
        }
        if let Some((name, value)) = line.split_at_checked(15)
            && name.eq_ignore_ascii_case(b"content-length:")
        {
            length = decimal(value);
        }
    }
    false
}

fn is_whole_redis(answer: &[u8]) -> bool {
    memmem::find(answer, b"\r\n").is_some_and(|end| {
        let bulk = answer[..end].strip_prefix(b"$").and_then(decimal);
        bulk.is_none_or(|length| answer.len() >= end + length + 4)
    })
}

enum Connection {
    Stream(TcpStream, Framing),
    Datagrams(UdpSocket),
    Multiplexed(SendRequest<Bytes>),
}

async fn open_h2(address: &str, plan: &Path) -> Result<SendRequest<Bytes>> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(
        plan.with_file_name("ca.crt"),
    )?)?;
    #[allow(deprecated, reason = "the other provider needs cmake to build")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut tls = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    tls.alpn_protocols = vec![b"h2".into()];
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let connector = tokio_rustls::TlsConnector::from(Arc::new(tls));
    let stream = connector.connect("bench.test".try_into()?, stream).await?;
    let mut settings = h2::client::Builder::new();
    // As large as a browser's.
    settings.initial_connection_window_size(15 << 20);
    let (requests, connection) = settings.handshake(stream).await?;
    tokio::spawn(connection);
    Ok(requests)
}

impl Connection {
    async fn open(protocol: &str, address: &str) -> Result<Self> {
        let framing: Framing = match protocol {
            "http" => is_whole_http,
            "redis" => is_whole_redis,
            "dns" => {
                let socket = UdpSocket::bind("127.0.0.1:0").await?;
                socket.connect(address).await?;
                return Ok(Self::Datagrams(socket));
            }
            _ => bail!("there is no protocol `{protocol}`"),
        };
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self::Stream(stream, framing))
    }

    async fn exchange(&mut self, request: &[u8], answer: &mut Vec<u8>) -> Result<()> {
        answer.clear();
        match self {
            Self::Datagrams(socket) => {
                socket.send(request).await?;
                socket.recv_buf(answer).await?;
            }
            Self::Multiplexed(requests) => {
                let request = http::Request::get(request).body(())?;
                let (response, _) = requests
                    .clone()
                    .ready()
                    .await?
                    .send_request(request, true)?;
                let (head, mut body) = response.await?.into_parts();
                answer.extend([b"HTTP/2 ", head.status.as_str().as_bytes()].concat());
                for (name, value) in &head.headers {
                    answer.extend(
                        [b"\n", name.as_str().as_bytes(), b": ", value.as_bytes()].concat(),
                    );
                }
                while let Some(data) = body.data().await.transpose()? {
                    answer.extend_from_slice(&data);
                    body.flow_control().release_capacity(data.len())?;
                }
            }
            Self::Stream(stream, is_whole) => {
                stream.write_all(request).await?;
                while !is_whole(answer) {
                    ensure!(stream.read_buf(answer).await? > 0, "the server hung up");
                }
            }
        }
        Ok(())
    }
}

struct Run<'a> {
    steps: Vec<Step<'a>>,
    cycles: bool,
    until: Instant,
    next: Cell<usize>,
    latencies: RefCell<Vec<Duration>>,
}

impl Run<'_> {
    async fn drive(&self, mut connection: Connection) -> Result<()> {
        let mut answer = Vec::with_capacity(1 << 16);
        loop {
            let (began, turn) = (Instant::now(), self.next.replace(self.next.get() + 1));
            if began >= self.until || !self.cycles && turn >= self.steps.len() {
                return Ok(());
            }
            let step = &self.steps[turn % self.steps.len()];
            connection.exchange(step[0], &mut answer).await?;
            self.latencies.borrow_mut().push(began.elapsed());
            let is_there = |part| answer.ends_with(part) || memmem::find(&answer, part).is_some();
            if let Some(missing) = step[1..].iter().find(|part| !is_there(part)) {
                let [missing, answer] =
                    [missing, &answer[..]].map(|text| text[..text.len().min(600)].escape_ascii());
                bail!("`{missing}` is missing from the answer `{answer}`");
            }
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [protocol, address, plan, connections, seconds, mode] = &arguments[..] else {
        bail!("usage: load http|h2|redis|dns ADDRESS PLAN CONNECTIONS SECONDS once|cycle");
    };
    let (bytes, time) = (
        std::fs::read(plan)?,
        Duration::from_secs_f64(seconds.parse()?),
    );
    let steps = steps(&bytes)?;
    let mut open = Vec::new();
    for number in 0..connections.parse::<usize>()? {
        open.push(match open.last() {
            Some(Connection::Multiplexed(shared)) if !number.is_multiple_of(STREAMS) => {
                Connection::Multiplexed(shared.clone())
            }
            _ if protocol == "h2" => {
                Connection::Multiplexed(open_h2(address, plan.as_ref()).await?)
            }
            _ => Connection::open(protocol, address).await?,
        });
    }
    let began = Instant::now();
    let run = Run {
        steps,
        cycles: mode == "cycle",
        until: began + time,
        next: Cell::new(0),
        latencies: RefCell::default(),
    };
    let clients = futures::future::try_join_all(open.into_iter().map(|one| run.drive(one)));
    tokio::time::timeout(time + PATIENCE, clients)
        .await
        .context("an answer never came")??;
    let (seconds, mut latencies) = (began.elapsed().as_secs_f64(), run.latencies.take());
    latencies.sort_unstable();
    let p99 = latencies
        .get(latencies.len() * 99 / 100)
        .context("nothing was sent")?;
    let (count, p99) = (latencies.len(), p99.as_secs_f64());
    println!(
        "{}",
        serde_json::json!({"count": count, "seconds": seconds, "p99": p99})
    );
    Ok(())
}
