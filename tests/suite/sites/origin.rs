//! An origin server that each test scripts, down to the bytes on the connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures::{FutureExt, StreamExt, stream};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};

use crate::process::{eventually, free_address};

pub struct Origin {
    pub address: String,
    requests: Arc<AtomicUsize>,
    /// Sending ends it in good order, and dropping at once.
    running: oneshot::Sender<()>,
    thread: std::thread::JoinHandle<()>,
}

/// Holds the origin back until the test lets it go on.
#[derive(Clone)]
pub struct Gate(Arc<Semaphore>, Arc<AtomicUsize>);

impl Gate {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(0)), Arc::default())
    }

    pub async fn wait(&self) {
        self.0.acquire().await.unwrap().forget();
    }

    pub fn open(&self) {
        self.1.fetch_add(1, Ordering::SeqCst);
        self.0.add_permits(1);
    }

    /// How many times it was opened.
    pub fn opened(&self) -> usize {
        self.1.load(Ordering::SeqCst)
    }
}

pub struct Exchange {
    /// Counts from 1.
    pub number: usize,
    /// In lower case.
    pub head: String,
    pub body: Vec<u8>,
    stream: TcpStream,
}

impl Exchange {
    /// A field of the request, in lower case.
    pub fn field(&self, name: &str) -> Option<&str> {
        (self.head.lines()).find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// Answers, and waits for the next request on the same connection.
    pub async fn answer_and_go_on(mut self, start: &str, body: &str) -> Option<Self> {
        let (start, length) = (start.replace('\n', "\r\n"), body.len());
        self.write(format!(
            "HTTP/1.1 {start}\r\ncontent-length: {length}\r\n\r\n{body}"
        ))
        .await;
        read_request(self.stream, &AtomicUsize::new(0)).await.ok()
    }

    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        // The cache may have hung up, which is its right.
        let _ = self.stream.write_all(bytes.as_ref()).await;
    }

    /// `start` is the status and any further lines of the head.
    pub async fn begin(&mut self, start: &str) {
        self.write(format!(
            "HTTP/1.1 {}\r\nconnection: close\r\n\r\n",
            start.replace('\n', "\r\n")
        ))
        .await;
    }

    pub async fn answer(mut self, start: &str, body: impl AsRef<[u8]>) {
        self.begin(&format!("{start}\ncontent-length: {}", body.as_ref().len()))
            .await;
        self.write(body).await;
    }
}

async fn read_request(stream: TcpStream, requests: &AtomicUsize) -> std::io::Result<Exchange> {
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        if reader.read_line(&mut head).await? == 0 {
            return Err(std::io::ErrorKind::UnexpectedEof.into());
        }
    }
    head.make_ascii_lowercase();
    let length = head
        .lines()
        .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body).await?;
    let number = requests.fetch_add(1, Ordering::SeqCst) + 1;
    Ok(Exchange {
        number,
        head,
        body,
        stream: reader.into_inner(),
    })
}

impl Origin {
    pub async fn start(script: impl AsyncFn(Exchange) + Send + 'static) -> Self {
        Self::at(free_address(), script).await
    }

    pub async fn at(address: String, script: impl AsyncFn(Exchange) + Send + 'static) -> Self {
        // An origin that was dropped lets go of its address on another thread.
        let bind = async || TcpListener::bind(&address).await.ok()?.into_std().ok();
        let listener = eventually("the origin's address is free", bind).await;
        let (requests, (running, ended)) = (Arc::new(AtomicUsize::new(0)), oneshot::channel());
        let counted = Arc::clone(&requests);
        let serve = async move || {
            let listener = TcpListener::from_std(listener).unwrap();
            let ended = ended.shared();
            let connections = stream::unfold(listener, async |listener| {
                tokio::select! {
                    biased;
                    accepted = listener.accept() => Some((accepted, listener)),
                    _ = ended.clone() => None,
                }
            });
            let served = connections.for_each_concurrent(None, async |accepted| {
                if let Ok(exchange) = read_request(accepted.unwrap().0, &counted).await {
                    script(exchange).await;
                }
            });
            tokio::select! {
                () = served => {}
                Err(_) = ended.clone() => {}
            }
        };
        let thread = std::thread::spawn(move || actix::System::new().block_on(serve()));
        Self {
            address,
            requests,
            running,
            thread,
        }
    }

    /// Closes its port, and finishes the requests that it has accepted.
    pub async fn stop(self) {
        self.running.send(()).unwrap();
        eventually("the origin has stopped", async || {
            self.thread.is_finished().then_some(())
        })
        .await;
    }

    /// The part of a site's entry that names this origin.
    pub fn site(&self) -> String {
        format!("origin: 'http://{}', {}", self.address, super::PARIS)
    }

    pub fn requests(&self) -> usize {
        self.requests.load(Ordering::SeqCst)
    }

    pub async fn until_asked(&self, times: usize) {
        eventually(
            &format!("the origin has had {times} requests"),
            async || (self.requests() >= times).then_some(()),
        )
        .await;
    }
}
