//! What a lane holds, and how long it waits for its peer.

use bytes::Bytes;
use futures::StreamExt;
use tarpc::server::{BaseChannel, Channel};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{oneshot, watch};

use super::*;
use crate::link::Tcp;
use crate::link::outbound::Queue;
use crate::link::protocol::{self, Answer, Call};
use crate::mail::{Outcome, Responder, Undelivered};
use crate::tasks::Tasks;
use crate::wire::{Asker, Lane};

/// A lane from `a` to whatever is at this address, and what keeps it running.
fn lane_to(address: SocketAddr, lane: Lane) -> (Queue, impl Sized) {
    let tcp = Tcp {
        tasks: Tasks::on_this_runtime(),
        thread: Default::default(),
        mesh: Default::default(),
        security: watch::Sender::new(PLAIN),
        queues: Default::default(),
        stream_links: Default::default(),
    };
    let hosts = hosts(address);
    (
        Queue::open(hosts[0].clone(), &tcp, "b".into(), lane),
        (tcp, hosts),
    )
}

fn ask(queue: &Queue, weight: usize) -> oneshot::Receiver<Outcome<Bytes>> {
    let ((reply, outcome), timeout) = (Responder::channel(), Duration::from_secs(600));
    queue.push(packet(weight), Some(Asker { reply, timeout }));
    outcome
}

/// A socket that refuses connections until it is told to listen.
fn socket() -> (TcpSocket, SocketAddr) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

/// Answers a hello, takes one more call, and gives the wait for the end of the connection.
async fn greet_and_fall_silent(listener: &TcpListener) -> impl Future<Output = ()> + use<> {
    let (stream, _) = listener.accept().await.unwrap();
    let channel =
        BaseChannel::<Call, Answer, _>::with_defaults(protocol::transport(Box::new(stream)));
    let mut calls = channel.requests();
    let hello = calls.next().await.unwrap().unwrap();
    hello
        .execute(tarpc::server::serve(|_, _| async { Ok(Answer::default()) }))
        .await;
    calls.next().await.unwrap().unwrap();
    async move { while let Some(Ok(_)) = calls.next().await {} }
}

#[test]
fn of_queued_mail() {
    for (lane, mib) in [
        (Lane::Control, 4),
        (Lane::Small, 64),
        (Lane::Plentiful, 64),
        (Lane::Partners, 80),
        (Lane::Bulk, 160),
    ] {
        paused(async {
            let (_socket, address) = socket();
            let (queue, _running) = lane_to(address, lane);
            let at_once =
                [(mib << 20) - 2048, 2049, 2048].map(|weight| ask(&queue, weight).try_recv().ok());
            assert_eq!(
                at_once,
                [None, Some(Err(Undelivered::Busy)), None],
                "{lane:?}"
            );
        });
    }
}

#[test]
fn of_the_time_to_connect_and_the_pause_after_it() {
    paused(async {
        let (socket, address) = socket();
        let (queue, _running) = lane_to(address, Lane::Small);
        let (start, down) = (Instant::now(), Ok(Err(Undelivered::Down)));
        assert_eq!(in_no_time(ask(&queue, 1024)).await, down);
        assert_eq!(comes_at(start, 50, ask(&queue, 1024)).await, down);

        sleep(Duration::from_secs(1)).await;
        let (start, _silent) = (Instant::now(), socket.listen(8).unwrap());
        assert_eq!(comes_at(start, 4000, ask(&queue, 1024)).await, down);
        assert_eq!(
            comes_at(start, 4000 + 100 + 4000, ask(&queue, 1024)).await,
            down
        );
    });
}

#[test]
fn of_the_time_to_acknowledge() {
    for (lane, seconds) in [
        (Lane::Control, 5),
        (Lane::Small, 15),
        (Lane::Plentiful, 15),
        (Lane::Partners, 120),
        (Lane::Bulk, 120),
    ] {
        paused(async {
            let (socket, address) = socket();
            let (listener, (queue, _running)) = (socket.listen(8).unwrap(), lane_to(address, lane));
            for _connection in 0..2 {
                let start = Instant::now();
                queue.push(packet(1024), None);
                let closed = in_no_time(greet_and_fall_silent(&listener)).await;
                comes_at(start, seconds * 1000, closed).await;
            }
        });
    }
}
