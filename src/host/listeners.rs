//! Opens the sockets of a listener.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::ports::Ports;

/// Connections that may wait to be accepted. The system caps it at its own limit.
const BACKLOG: i32 = 4096;
/// Room for a burst of a few thousand datagrams.
const DATAGRAM_BUFFER: usize = 4 << 20;
/// How long a client may take no byte of what is sent to it. Players pause their downloads for minutes.
#[cfg(target_os = "linux")]
const UNREAD_TIMEOUT: Duration = Duration::from_secs(600);
/// Descriptors that no HTTP listener may take, so that a crowd leaves the mesh and the disk theirs.
const RESERVED_DESCRIPTORS: u64 = 512;
/// actix-web's own bound.
const MAX_CONNECTIONS_PER_WORKER: u64 = 25_000;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub(crate) struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

/// Replaces each port 0 with one that TCP and UDP can share.
pub(super) fn settle(
    addresses: &[SocketAddr],
    ports: &mut Ports,
) -> Result<Vec<SocketAddr>, BindError> {
    let settle = |&address: &SocketAddr| {
        ports
            .settle(address)
            .map_err(|cause| BindError { address, cause })
    };
    addresses.iter().map(settle).collect()
}

/// Binds all of `addresses`, or none.
pub(super) fn bind(addresses: &[SocketAddr]) -> Result<Vec<TcpListener>, BindError> {
    open_all(addresses, Type::STREAM, |socket, address| {
        // A restart must not wait for old connections to time out. On Windows this would let others take the port.
        socket.set_reuse_address(cfg!(unix))?;
        // Accepted connections inherit it. Neither actix-web nor hyper has such a limit, and each would wait for a reader for ever.
        #[cfg(target_os = "linux")]
        socket.set_tcp_user_timeout(Some(UNREAD_TIMEOUT))?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)
    })
}

/// As [`bind`], for UDP.
pub(super) fn bind_datagrams(addresses: &[SocketAddr]) -> Result<Vec<UdpSocket>, BindError> {
    open_all(addresses, Type::DGRAM, |socket, address| {
        // A system that allows less keeps its own size.
        let _ = socket.set_recv_buffer_size(DATAGRAM_BUFFER);
        socket.bind(&address.into())
    })
}

fn open_all<S: From<Socket>>(
    addresses: &[SocketAddr],
    kind: Type,
    finish: impl Fn(&Socket, SocketAddr) -> io::Result<()>,
) -> Result<Vec<S>, BindError> {
    let open = |address: SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        // `[::]` takes IPv4 too, unless the same port is also listed for IPv4.
        if address.is_ipv6() {
            socket.set_only_v6(
                addresses
                    .iter()
                    .any(|other| other.is_ipv4() && other.port() == address.port()),
            )?;
        }
        finish(&socket, address)?;
        Ok(socket.into())
    };
    addresses
        .iter()
        .map(|&address| open(address).map_err(|cause| BindError { address, cause }))
        .collect()
}

/// As [`bind`], for addresses that a listener of this process is just letting go of.
pub(super) async fn bind_once_free(
    addresses: &[SocketAddr],
) -> Result<Vec<TcpListener>, BindError> {
    for _ in 0..100 {
        match bind(addresses) {
            Err(error) if error.cause.kind() == io::ErrorKind::AddrInUse => {
                tokio::time::sleep(Duration::from_millis(10)).await
            }
            outcome => return outcome,
        }
    }
    bind(addresses)
}

/// Each connection takes a file descriptor, and the usual soft limit of 1,024 is soon spent.
pub(super) fn allow_many_connections() {
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

/// How many connections each worker of an HTTP listener may accept, if one holds this many descriptors.
pub(super) fn connections_per_worker(descriptors_each: u64) -> usize {
    let limit = rlimit::Resource::NOFILE.get_soft().unwrap_or(u64::MAX);
    let workers = std::thread::available_parallelism().map_or(2, usize::from) as u64;
    share_of(limit, descriptors_each, workers)
}

fn share_of(limit: u64, descriptors_each: u64, workers: u64) -> usize {
    let spare = limit - RESERVED_DESCRIPTORS.min(limit / 2);
    (spare / descriptors_each / workers).clamp(1, MAX_CONNECTIONS_PER_WORKER) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_takes_its_share_of_the_descriptors_up_to_25_000() {
        let shares = [50_510, 50_512, 50_514].map(|limit| share_of(limit, 1, 2));
        assert_eq!(shares, [24_999, 25_000, 25_000]);
    }

    /// The kernel keeps this time, on a clock that no test can move.
    #[cfg(target_os = "linux")]
    #[test]
    fn an_accepted_connection_may_go_unread_for_ten_minutes() {
        let listener = bind(&[([127, 0, 0, 1], 0).into()]).unwrap().remove(0);
        let _client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let accepted = Socket::from(listener.accept().unwrap().0);
        assert_eq!(
            accepted.tcp_user_timeout().unwrap(),
            Some(Duration::from_secs(600))
        );
    }
}
