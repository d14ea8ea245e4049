//! Opens the sockets of a listener.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

/// Connections that may wait to be accepted. The system caps it at its own limit.
const BACKLOG: i32 = 4096;
/// Room for a burst of a few thousand datagrams.
const DATAGRAM_BUFFER: usize = 4 << 20;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {cause}")]
pub(crate) struct BindError {
    address: SocketAddr,
    cause: io::Error,
}

/// Binds all of `addresses`, or none.
pub(super) fn bind(addresses: &[SocketAddr]) -> Result<Vec<TcpListener>, BindError> {
    open_all(addresses, Type::STREAM, |socket, address| {
        // A restart must not wait for old connections to time out. On Windows this would let others take the port.
        socket.set_reuse_address(cfg!(unix))?;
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
