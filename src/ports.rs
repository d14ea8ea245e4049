//! Picks free ports for addresses that must be known before their listeners open.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

/// A port that is free for TCP may be taken for UDP.
const TRIES: usize = 20;

/// Holds the ports that it picks. One that was only probed could be offered again before its listener opens.
///
/// Linux lets a listener open where such a socket is bound, and offers the port to nobody else. Other systems
/// allow neither, so there the port is let go.
#[derive(Debug, Default)]
pub(crate) struct Ports(Vec<Socket>);

impl Ports {
    /// A loopback address that is free for TCP and UDP.
    pub(crate) fn take(&mut self) -> io::Result<SocketAddr> {
        self.settle((Ipv4Addr::LOCALHOST, 0).into())
    }

    /// The address itself, or in place of port 0 a port that is free for TCP and UDP.
    pub(crate) fn settle(&mut self, wanted: SocketAddr) -> io::Result<SocketAddr> {
        if wanted.port() != 0 {
            return Ok(wanted);
        }
        for _ in 0..TRIES {
            let socket = Socket::new(Domain::for_address(wanted), Type::STREAM, None)?;
            socket.set_reuse_address(cfg!(target_os = "linux"))?;
            socket.bind(&wanted.into())?;
            let address = socket.local_addr()?.as_socket();
            // One that does not do is held too, so that the next try gets another.
            self.0.extend(cfg!(target_os = "linux").then_some(socket));
            if let Some(address) = address.filter(|address| UdpSocket::bind(address).is_ok()) {
                return Ok(address);
            }
        }
        Err(io::Error::other(
            "found no port that is free for TCP and UDP",
        ))
    }
}
