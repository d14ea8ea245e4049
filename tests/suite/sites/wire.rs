//! HTTP/1 byte by byte, for what no client library would send or show.

use std::sync::Arc;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::{PARIS, Site};
use crate::process::PATIENCE;

/// A request or a response. Names are in lower case.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub start: String,
    pub fields: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
    pub is_cut_short: bool,
}

impl Message {
    /// A request's target, or a response's status.
    pub fn subject(&self) -> &str {
        self.start.split(' ').nth(1).unwrap_or_default()
    }

    pub fn field(&self, name: &str) -> Option<&str> {
        let found = self.fields.iter().find(|(own, _)| own == name);
        found.map(|(_, value)| value.as_str())
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }
}

/// One end of a connection.
pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub async fn to(address: &str) -> Self {
        Self(BufReader::new(TcpStream::connect(address).await.unwrap()))
    }

    /// Gives whether the other end was still there.
    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.0.write_all(bytes.as_ref()).await.is_ok()
    }

    /// Writes `lines` as a head.
    pub async fn begin(&mut self, lines: &str) {
        self.write(lines.replace('\n', "\r\n") + "\r\n\r\n").await;
    }

    /// `start` is the status and any further lines of the head.
    pub async fn answer(&mut self, start: &str, body: &str) {
        let length = body.len();
        self.begin(&format!("HTTP/1.1 {start}\ncontent-length: {length}"))
            .await;
        self.write(body).await;
    }

    /// Without its end. Bytes that are not UTF-8 are escaped.
    pub async fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        let read = timeout(PATIENCE, self.0.read_until(b'\n', &mut line)).await;
        read.expect("a line comes").ok()?;
        let line = line.strip_suffix(b"\n")?.trim_ascii_end();
        Some(str::from_utf8(line).map_or_else(|_| line.escape_ascii().to_string(), Into::into))
    }

    async fn fields(&mut self) -> Option<Vec<(String, String)>> {
        let mut fields = Vec::new();
        while let Some((name, value)) = self.line().await?.split_once(':') {
            fields.push((name.to_lowercase(), value.trim().to_owned()));
        }
        Some(fields)
    }

    /// `None` if the connection ends first.
    pub async fn head(&mut self) -> Option<Message> {
        Some(Message {
            start: self.line().await?,
            fields: self.fields().await?,
            ..Message::default()
        })
    }

    async fn bytes(&mut self, count: u64) -> Vec<u8> {
        let (mut bytes, mut limited) = (Vec::new(), (&mut self.0).take(count));
        let read = timeout(PATIENCE, limited.read_to_end(&mut bytes)).await;
        // After a reset, what came before it is all that there is.
        let _ = read.expect("the bytes come");
        bytes
    }

    /// The last chunk is empty.
    pub async fn chunk(&mut self) -> Option<Vec<u8>> {
        let size = u64::from_str_radix(self.line().await?.split(';').next()?, 16).ok()?;
        let chunk = self.bytes(size).await;
        (size == 0 || self.line().await?.is_empty()).then_some(chunk)
    }

    /// Reads the body that `message` announces.
    pub async fn finish(&mut self, mut message: Message) -> Message {
        if message.field("transfer-encoding").is_some() {
            let rest = async {
                while let chunk = self.chunk().await?
                    && !chunk.is_empty()
                {
                    message.body.extend(chunk);
                }
                self.fields().await
            };
            let trailers = rest.await;
            message.is_cut_short = trailers.is_none();
            message.trailers = trailers.unwrap_or_default();
        } else if let Some(length) = message.field("content-length") {
            let length = length.parse().unwrap();
            message.body = self.bytes(length).await;
            message.is_cut_short = (message.body.len() as u64) < length;
        } else if message.start.starts_with("HTTP/") && !["204", "304"].contains(&message.subject())
        {
            message.body = self.bytes(u64::MAX).await;
        }
        message
    }

    pub async fn message(&mut self) -> Option<Message> {
        let head = self.head().await?;
        Some(self.finish(head).await)
    }

    /// Sends a head and a body, and reads the response.
    pub async fn ask(&mut self, lines: &str, body: impl AsRef<[u8]>) -> Message {
        self.begin(lines).await;
        assert!(self.write(body).await, "the body is taken");
        self.message().await.expect("a response comes")
    }
}

/// Runs `script` on each connection, for as long as the test does. Gives the address.
pub async fn listen<F: Future<Output: Send> + Send + 'static>(
    script: impl Fn(Wire) -> F + Send + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            tokio::spawn(script(Wire(BufReader::new(stream))));
        }
    });
    address
}

/// What a test's origin notes, for the test to read.
pub type Notes<T> = Arc<parking_lot::Mutex<Vec<T>>>;

/// The part of a site's entry for an origin at `address`, with the alias `alias.test` and a secondary.
pub fn in_front_of(address: &str) -> String {
    format!("origin: 'http://{address}', aliases: [alias.test], {PARIS}")
}

impl Site {
    /// A connection to the secondary.
    pub(super) async fn wire(&self) -> Wire {
        Wire::to(self.cluster.address("b.web")).await
    }
}
