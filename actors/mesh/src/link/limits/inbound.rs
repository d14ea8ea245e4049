//! What a host takes from those that connect to it.

use std::io;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;

use super::*;
use crate::link::dial::{Client, Connection, dial};
use crate::link::inbound::InboundLinks;
use crate::link::protocol::{Call, Hello};
use crate::tasks::Tasks;
use crate::{Envelope, Mail};

/// Read from the first byte of a packet.
#[derive(Debug, Serialize, Deserialize)]
struct Hold(u8);

impl Mail for Hold {
    const KIND: &'static str = KIND;
    const PARTNER: bool = true;
    type Reply = ();
}

/// The host `b`, listening.
struct Host {
    mesh: Mesh,
    inbound: Arc<InboundLinks>,
    address: SocketAddr,
}

impl Host {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let [_, mesh] = hosts(address);
        let inbound = InboundLinks::new(
            mesh.clone(),
            Tasks::on_this_runtime(),
            watch::channel(PLAIN).1,
        );
        tokio::spawn(Arc::clone(&inbound).accept(listener));
        Self {
            mesh,
            inbound,
            address,
        }
    }

    /// A connection that has said hello, and the wait for its end.
    async fn dial(&self, from: &str) -> io::Result<(Client, JoinHandle<()>)> {
        let hello = Hello {
            from: from.into(),
            to: "b".into(),
            control: false,
        };
        let Connection { client, dispatch } =
            in_no_time(dial(&self.address.to_string(), &PLAIN, hello)).await?;
        Ok((client, tokio::spawn(dispatch)))
    }

    /// A connection that has sent only these bytes.
    async fn unidentified(&self, bytes: &[u8]) -> TcpStream {
        let connect = async {
            let mut stream = TcpStream::connect(self.address).await.unwrap();
            stream.write_all(bytes).await.unwrap();
            stream
        };
        in_no_time(connect).await
    }
}

/// The failure that the peer names, if any.
async fn call(client: Client, ask: Option<Packet>) -> Option<String> {
    let deadline = Instant::now() + Duration::from_secs(600);
    client
        .call(
            Call {
                ask,
                ..Call::empty()
            },
            deadline,
        )
        .await
        .unwrap()
        .failure
}

#[test]
fn of_unanswered_calls() {
    let large = [64 << 20, 64 << 20, 64 << 20, (64 << 20) - 2048, 2049, 2048];
    for (from, weights, refused) in [("a", &large[..], 4), ("friend", &[1025; 1025], 1024)] {
        paused(async {
            let host = Host::start().await;
            let (taken, mut arrived) = mpsc::unbounded_channel();
            let _binding = host
                .mesh
                .serve(ActorKey::HOST, move |mail: Envelope<Hold>| {
                    drop(taken.send(mail))
                });
            let ((client, _), mut held) = (host.dial(from).await.unwrap(), Vec::new());
            let offer = async {
                for (index, &weight) in weights.iter().enumerate() {
                    let answer = tokio::spawn(call(client.clone(), Some(packet(weight))));
                    let failure = tokio::select! {
                        answer = answer => answer.unwrap(),
                        mail = arrived.recv() => { held.push(mail); None }
                    };
                    assert_eq!(
                        failure.as_deref(),
                        (index == refused).then_some("busy"),
                        "{index}"
                    );
                }
            };
            in_no_time(offer).await;
        });
    }
}

#[test]
fn of_the_connections_of_one_peer() {
    paused(async {
        let (host, mut open) = (Host::start().await, Vec::new());
        let test = async {
            for _ in 0..32 {
                open.push(host.dial("a").await.unwrap());
            }
            let (oldest, closed) = open.remove(0);
            assert_eq!(call(oldest.clone(), None).await, None);
            open.push(host.dial("a").await.unwrap());
            closed.await.unwrap();
            for (client, _) in open {
                assert_eq!(call(client, None).await, None);
            }
        };
        in_no_time(test).await;
    });
}

#[test]
fn of_unidentified_connections() {
    paused(async {
        let host = Host::start().await;
        // As sockets, these would take more descriptors than a process usually has.
        let _others = host.inbound.unidentified.try_acquire_many(511).unwrap();
        assert!(host.dial("a").await.is_ok());
        let _last = host.unidentified(b"").await;
        let refusal = host.dial("a").await.err().unwrap();
        assert!(refusal.to_string().contains("hung up"), "{refusal}");
    });
}

#[test]
fn of_a_frame_and_of_the_time_to_say_hello() {
    paused(async {
        let (host, start) = (Host::start().await, Instant::now());
        let mut within = host.unidentified(&u32::to_be_bytes(65 << 20)).await;
        let mut past = host.unidentified(&u32::to_be_bytes((65 << 20) + 1)).await;
        assert!(in_no_time(past.read_u8()).await.is_err());
        assert!(comes_at(start, 4000, within.read_u8()).await.is_err());
    });
}

#[test]
fn of_the_time_without_a_call() {
    for (last_call, closed_at) in [(None, 150), (Some(0), 300), (Some(149), 300)] {
        paused(async {
            let (host, start) = (Host::start().await, Instant::now());
            let (client, closed) = host.dial("a").await.unwrap();
            if let Some(seconds) = last_call {
                sleep(Duration::from_secs(seconds)).await;
                assert_eq!(in_no_time(call(client.clone(), None)).await, None);
            }
            comes_at(start, closed_at * 1000, closed).await.unwrap();
        });
    }
}
