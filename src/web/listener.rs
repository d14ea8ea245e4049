//! Accepts connections, within the limit on them, and gives each to a worker for its whole life.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use actix::Arbiter;
use rustls::ServerConfig;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use super::connection::{self, Peer, Respond};
use super::socket::{self, Capacity};

/// The pause after a failure to accept, which mostly means that no file can be opened.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// How long downloads may take to finish when the host stops.
const DRAIN_AT_STOP: Duration = Duration::from_secs(5);
/// The same when an edit changes the listener's addresses, and nobody waits for them.
const DRAIN_AT_EDIT: Duration = Duration::from_secs(3600);
/// An event stream may be silent for ever, so only TCP's probes find a client that has vanished.
const PROBE_AFTER: Duration = Duration::from_secs(60);

/// A single-threaded runtime for each core. They outlive an edit of the listener's addresses.
pub(crate) struct Workers {
    threads: Arc<[Arbiter]>,
    capacity: Capacity,
}

/// Sockets on which connections are accepted. Dropping it closes them, and their connections too.
pub(crate) struct Listening(watch::Sender<bool>);

impl Workers {
    pub(crate) fn start(connections_per_worker: usize) -> Self {
        let count = std::thread::available_parallelism().map_or(2, usize::from);
        Self {
            threads: (0..count).map(|_| Arbiter::new()).collect(),
            capacity: Capacity::new(count * connections_per_worker),
        }
    }

    /// Serves plain HTTP on `plain`, and TLS on `secure`.
    pub(crate) fn listen(
        &self,
        door: impl Respond,
        plain: Vec<std::net::TcpListener>,
        secure: Vec<std::net::TcpListener>,
        mut tls: ServerConfig,
    ) -> io::Result<Listening> {
        // rustls ends the handshake of a client that offers none of these.
        tls.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
        let tls = TlsAcceptor::from(Arc::new(tls));
        let plain = plain.into_iter().map(|socket| (socket, None));
        let secure = secure.into_iter().map(|socket| (socket, Some(tls.clone())));
        let sockets: Vec<_> = plain.chain(secure).collect();
        for (socket, _) in &sockets {
            socket.set_nonblocking(true)?;
            // Accepted connections inherit it.
            SockRef::from(socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(PROBE_AFTER))?;
        }
        let (listening, mut draining) = watch::channel(false);
        let acceptor = Acceptor {
            threads: self.threads.clone(),
            capacity: self.capacity.clone(),
            draining: draining.clone(),
        };
        self.threads[0].spawn(async move {
            tokio::select! {
                Err(error) = acceptor.run(door, sockets) => {
                    tracing::error!("the web listener accepts no connections: {error}");
                }
                _ = draining.changed() => {}
            }
        });
        Ok(Listening(listening))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.threads.iter().for_each(|thread| _ = thread.stop());
    }
}

impl Listening {
    /// For when the host stops.
    pub(crate) fn close(self) -> impl Future<Output = ()> {
        self.drain(DRAIN_AT_STOP)
    }

    /// For when an edit has changed the addresses.
    pub(crate) fn retire(self) -> impl Future<Output = ()> {
        self.drain(DRAIN_AT_EDIT)
    }

    /// Stops accepting at once, and gives the requests under way `within` to finish.
    fn drain(self, within: Duration) -> impl Future<Output = ()> {
        self.0.send_replace(true);
        // Each connection holds a receiver.
        async move { _ = tokio::time::timeout(within, self.0.closed()).await }
    }
}

struct Acceptor {
    threads: Arc<[Arbiter]>,
    capacity: Capacity,
    draining: watch::Receiver<bool>,
}

impl Acceptor {
    /// Fails only in setting up. Past the limit, new connections wait in the system's backlog.
    async fn run(
        self,
        door: impl Respond,
        sockets: Vec<(std::net::TcpListener, Option<TlsAcceptor>)>,
    ) -> io::Result<()> {
        let register = |(socket, tls)| Ok((TcpListener::from_std(socket)?, tls));
        let mut sockets = (sockets.into_iter().map(register)).collect::<io::Result<Vec<_>>>()?;
        for thread in self.threads.iter().cycle() {
            let permit = self.capacity.for_connection().await;
            let Ok((stream, address, tls)) = accept(&mut sockets).await else {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let peer = Peer {
                address,
                tls: tls.is_some(),
            };
            let (door, capacity) = (door.clone(), self.capacity.clone());
            let draining = self.draining.clone();
            thread.spawn_fn(move || {
                let opening = socket::open(stream, tls, permit);
                actix::spawn(connection::serve(opening, peer, door, capacity, draining));
            });
        }
        Ok(())
    }
}

/// The next connection to any of `sockets`, which take turns, in a form that can go to another runtime.
async fn accept(
    sockets: &mut [(TcpListener, Option<TlsAcceptor>)],
) -> io::Result<(std::net::TcpStream, SocketAddr, Option<TlsAcceptor>)> {
    sockets.rotate_left(sockets.len().min(1));
    poll_fn(|context| {
        for (socket, tls) in &*sockets {
            if let Poll::Ready((stream, address)) = socket.poll_accept(context)? {
                return Poll::Ready(Ok((TcpStream::into_std(stream)?, address, tls.clone())));
            }
        }
        Poll::Pending
    })
    .await
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_download_has_five_seconds_at_a_stop_and_an_hour_after_an_edit() {
        for (is_stop, millis) in [(true, 5000), (false, 3_600_000)] {
            let (listening, mut download) = watch::channel(false);
            tokio::spawn(match is_stop {
                true => Listening(listening).close().boxed(),
                false => Listening(listening).retire().boxed(),
            });
            assert!(*download.borrow_and_update());
            sleep(Duration::from_millis(millis - 10)).await;
            assert!(download.has_changed().is_ok());
            sleep(Duration::from_millis(20)).await;
            assert!(download.has_changed().is_err());
        }
    }
}
