//! Carries a WebSocket, or any other protocol that a connection is upgraded to.
//!
//! Behind the door an upgrade is an ordinary exchange: the request's body is what the client sends
//! after the 101, and the response's body is what it receives.

use std::cell::Cell;
use std::io;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::stream;
use http::header::CONNECTION;
use http::{HeaderValue, Response};
use http_body_util::BodyExt;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::Instant;
use worldtree_documents::Body;

/// How long no byte may pass in either direction.
const IDLE: Duration = Duration::from_secs(3600);
/// The same once one end has closed its direction.
const HALF_CLOSED: Duration = Duration::from_secs(60);
/// The most that is read from the client at once.
const READ: usize = 16 << 10;

/// An upgrade that a client has asked for. If it is dropped, the request's body ends empty.
pub(super) struct Upgrade {
    switched: OnUpgrade,
    to_origin: mpsc::Sender<Bytes>,
}

pub(super) struct Tunnel {
    upgrade: Upgrade,
    from_origin: Body,
}

impl Upgrade {
    /// Also gives the request's body.
    pub fn new(switched: OnUpgrade) -> (Self, Body) {
        let (to_origin, mut sent) = mpsc::channel(1);
        let pieces = stream::poll_fn(move |context| sent.poll_recv(context).map(|it| it.map(Ok)));
        let upgrade = Self {
            switched,
            to_origin,
        };
        (upgrade, Body::chunks(None, pieces))
    }

    /// Takes the body out of a 101.
    pub fn accept(self, response: &mut Response<Body>) -> Tunnel {
        (response.headers_mut()).insert(CONNECTION, HeaderValue::from_static("upgrade"));
        Tunnel {
            upgrade: self,
            from_origin: std::mem::replace(response.body_mut(), Body::EMPTY),
        }
    }
}

impl Tunnel {
    /// Copies both ways until both directions have ended, one fails, or nothing passes for too long.
    pub async fn run(self) {
        let Ok(connection) = self.upgrade.switched.await else {
            return;
        };
        let (reader, writer) = tokio::io::split(TokioIo::new(connection));
        let traffic = Traffic {
            last: Instant::now().into(),
            limit: IDLE.into(),
        };
        let both_ways = futures::future::try_join(
            traffic.upload(reader, self.upgrade.to_origin),
            traffic.download(self.from_origin, writer),
        );
        tokio::select! {
            biased;
            _ = both_ways => {}
            () = traffic.silence() => {}
        }
    }
}

struct Traffic {
    last: Cell<Instant>,
    limit: Cell<Duration>,
}

impl Traffic {
    async fn upload(
        &self,
        mut client: impl AsyncRead + Unpin,
        origin: mpsc::Sender<Bytes>,
    ) -> io::Result<()> {
        let mut buffer = BytesMut::with_capacity(READ);
        while client.read_buf(&mut buffer).await? > 0
            // If the origin takes no more, what it has sent must still arrive.
            && origin.send(buffer.split().freeze()).await.is_ok()
        {
            self.last.set(Instant::now());
            buffer.reserve(READ / 4);
        }
        self.half_close();
        Ok(())
    }

    async fn download(
        &self,
        mut origin: Body,
        mut client: impl AsyncWrite + Unpin,
    ) -> io::Result<()> {
        while let Some(frame) = origin.frame().await {
            let piece = frame?.into_data().unwrap_or_default();
            client.write_all(&piece).await?;
            client.flush().await?;
            self.last.set(Instant::now());
        }
        self.half_close();
        client.shutdown().await
    }

    fn half_close(&self) {
        self.last.set(Instant::now());
        self.limit.set(HALF_CLOSED);
    }

    async fn silence(&self) {
        while let (now, deadline) = (Instant::now(), self.last.get() + self.limit.get())
            && now < deadline
        {
            // The limit may become the shorter one meanwhile.
            tokio::time::sleep_until(deadline.min(now + HALF_CLOSED)).await;
        }
    }
}
