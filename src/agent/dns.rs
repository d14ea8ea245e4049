//! Takes local programs' DNS questions, and has a host answer them for the agent's leaf.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures::{SinkExt, StreamExt, stream};
use reqwest::Method;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::time::{sleep, timeout};
use tokio_util::codec::LengthDelimitedCodec;

use super::Shared;
use crate::api::agents::{MAX_QUESTION_BYTES, Transport};
use crate::http::FROM_HEADER;
use crate::ports::Ports;

/// Datagrams that wait for a host, and as many TCP connections. The rest wait in the system's queue.
const MAX_UNDER_WAY: usize = 256;
/// A host gives up on a question after 4 s.
const HOST_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a client may take over its next question, or over reading an answer.
const PATIENCE: Duration = Duration::from_secs(10);
const HEADER_BYTES: usize = 12;
const IS_RESPONSE: u8 = 0x80;
const SERVER_FAILURE: u8 = 2;

pub(super) struct Listener(UdpSocket, TcpListener);

impl Listener {
    pub async fn bind(address: SocketAddr) -> io::Result<Self> {
        let mut ports = Ports::default();
        let address = ports.settle(address)?;
        let udp = UdpSocket::bind(address).await?;
        let tcp = TcpListener::bind(address).await?;
        Ok(Self(udp, tcp))
    }

    /// Never ends.
    pub async fn serve(&self, agent: &Shared) {
        let receive = async |()| {
            let mut question = vec![0; MAX_QUESTION_BYTES];
            let (length, sender) = self.0.recv_from(&mut question).await.ok()?;
            question.truncate(length);
            Some((question, sender))
        };
        let datagrams = stream::repeat(()).filter_map(receive).for_each_concurrent(
            MAX_UNDER_WAY,
            async |(question, sender)| {
                if let Some(answer) = agent.answer(question.into(), true).await {
                    drop(self.0.send_to(&answer, sender).await);
                }
            },
        );
        let accept = async |()| {
            let accepted = self.1.accept().await;
            // That mostly means that no file can be opened.
            if accepted.is_err() {
                sleep(Duration::from_millis(50)).await;
            }
            accepted.ok()
        };
        let connections = stream::repeat(()).filter_map(accept).for_each_concurrent(
            MAX_UNDER_WAY,
            async |(stream, _)| {
                agent.converse(stream).await;
            },
        );
        futures::join!(datagrams, connections);
    }
}

impl Shared {
    async fn converse(&self, stream: TcpStream) -> Option<()> {
        let mut messages = LengthDelimitedCodec::builder()
            .length_field_type::<u16>()
            .new_framed(stream);
        loop {
            let question = timeout(PATIENCE, messages.next()).await.ok()??.ok()?;
            let answer = self.answer(question.freeze(), false).await?;
            timeout(PATIENCE, messages.send(answer)).await.ok()?.ok()?;
        }
    }

    /// `None` for what is no question.
    async fn answer(&self, question: Bytes, udp: bool) -> Option<Bytes> {
        if question.len() < HEADER_BYTES || question[2] & IS_RESPONSE != 0 {
            return None;
        }
        let (servers, machine) = (&self.settings.servers, self.machine());
        let request = |server: &_| {
            let request =
                servers.own_request(server, Method::POST, &["agents", &machine.name, "dns"]);
            let request = request
                .query(&Transport { udp })
                .body(question.clone())
                .timeout(HOST_TIMEOUT);
            request.header(FROM_HEADER, &machine.datacenter)
        };
        let answer = async { servers.ask(request).await.ok()?.bytes().await.ok() };
        Some(answer.await.unwrap_or_else(|| {
            let mut failure = question.to_vec();
            (failure[2], failure[3]) = (failure[2] | IS_RESPONSE, SERVER_FAILURE);
            failure.into()
        }))
    }
}
