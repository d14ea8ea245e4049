//! Serves questions that come as datagrams.
//!
//! quinn-udp reads many in one call, and says which local address each was sent to. A socket on
//! `0.0.0.0` must reply from that one, or the client drops the reply.

use std::io::{self, IoSliceMut};
use std::sync::Arc;
use std::time::Instant;

use futures::FutureExt;
use parking_lot::Mutex;
use quinn_udp::{BATCH_SIZE, RecvMeta, Transmit, UdpSocketState};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::sync::Semaphore;

use super::Dns;
use super::budget::Budget;
use super::question::Question;
use super::reply::{MAX_DATAGRAM, Reply};

/// What every client takes (RFC 1035).
const MIN_DATAGRAM: u16 = 512;
/// The system may join the datagrams of one sender into a read of this size.
const READ_BYTES: usize = 64 * 1024;
/// Questions on one socket that wait for a lookup. More are dropped, and their senders ask again.
const MAX_WAITING: usize = 16_384;
/// Services that answer anything (echo, daytime, qotd, chargen, time), so that one forged datagram would go round for ever.
const REFLECTING_PORTS: [u16; 5] = [7, 13, 17, 19, 37];

pub(super) struct Responder {
    dns: Dns,
    socket: UdpSocket,
    state: UdpSocketState,
    /// It listens on all addresses, so each reply must name its own. That costs 5%, which others are spared.
    is_wildcard: bool,
    budget: Mutex<Budget>,
    waiting: Semaphore,
}

pub(super) fn room_for(question: &Question) -> u16 {
    let offered = question.edns.map_or(0, |edns| edns.payload);
    offered.clamp(MIN_DATAGRAM, MAX_DATAGRAM)
}

/// Serves until its runtime ends. It fails only in setting up.
pub(crate) async fn serve(dns: Dns, socket: std::net::UdpSocket) -> io::Result<()> {
    let responder = Responder::new(dns, socket)?;
    let mut space = vec![0; BATCH_SIZE * READ_BYTES];
    let mut buffers: Vec<_> = space.chunks_mut(READ_BYTES).map(IoSliceMut::new).collect();
    let mut origins = [RecvMeta::default(); BATCH_SIZE];
    loop {
        responder.socket.readable().await?;
        // Any other error concerns one datagram.
        let read = responder.socket.try_io(Interest::READABLE, || {
            let count =
                responder
                    .state
                    .recv((&responder.socket).into(), &mut buffers, &mut origins)?;
            for (buffer, origin) in buffers.iter().zip(&origins).take(count) {
                let messages = buffer[..origin.len.min(READ_BYTES)].chunks(origin.stride.max(1));
                messages.for_each(|message| responder.take(message, *origin));
            }
            // A short batch has emptied the queue. Saying so saves the call that would find that out.
            if count < BATCH_SIZE {
                Err(io::ErrorKind::WouldBlock.into())
            } else {
                Ok(())
            }
        });
        if !read.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            // The lookups run on this thread too, and a flood must not starve them.
            tokio::task::yield_now().await;
        }
    }
}

impl Responder {
    pub(super) fn new(dns: Dns, socket: std::net::UdpSocket) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            dns,
            is_wildcard: socket.local_addr()?.ip().to_canonical().is_unspecified(),
            state: UdpSocketState::new((&socket).into())?,
            socket: UdpSocket::from_std(socket)?,
            budget: Mutex::new(Budget::new(Instant::now())),
            waiting: Semaphore::new(MAX_WAITING),
        }))
    }

    /// Answers on the spot if it can, and otherwise in a task.
    pub(super) fn take(self: &Arc<Self>, message: &[u8], origin: RecvMeta) {
        let Some(question) =
            Question::read(message).filter(|_| !REFLECTING_PORTS.contains(&origin.addr.port()))
        else {
            return;
        };
        let (responder, asked) = (self.clone(), message.len());
        let mut work = Box::pin(async move {
            let reply = responder.dns.answer(&question, origin.addr.ip()).await;
            responder.send(&question, &reply, asked, origin);
        });
        if work.as_mut().now_or_never().is_none()
            && let Ok(place) = self.waiting.try_acquire()
        {
            place.forget();
            let responder = self.clone();
            tokio::spawn(work.map(move |()| responder.waiting.add_permits(1)));
        }
    }

    fn send(&self, question: &Question, reply: &Reply, asked: usize, origin: RecvMeta) {
        let metrics = &self.dns.0.metrics;
        let mut written = reply.write(question, room_for(question));
        if !self
            .budget
            .lock()
            .allows(origin.addr.ip(), asked, written.bytes.len(), Instant::now)
        {
            written = reply.write(question, 0);
            metrics.limited.inc();
        }
        if written.truncated {
            metrics.truncated.inc();
        }
        metrics.udp.count(reply.code);
        let transmit = Transmit {
            destination: origin.addr,
            ecn: None,
            contents: &written.bytes,
            segment_size: None,
            src_ip: origin.dst_ip,
        };
        // A reply that cannot go now is lost, as it might be on the way.
        let _ = match self.is_wildcard {
            true => self.state.try_send((&self.socket).into(), &transmit),
            false => {
                (SockRef::from(&self.socket).send_to(&written.bytes, &origin.addr.into())).map(drop)
            }
        };
    }
}
