//! A request and its reply between two hosts, each with a body, on one stream of the mesh.
//!
//! Each way there is a head, then the body's bytes, then its trailers if it has any. The head and the start of the
//! body leave together, so an exchange takes one round trip. A body that is cut short aborts its half of the stream.

use std::fmt::Debug;
use std::io;

use futures::{FutureExt, StreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use worldtree_caching::Fields;
use worldtree_mesh::{
    Binding, Frame, Incoming, Mesh, Opening, StreamReceiver, StreamSender, Undelivered,
};
use worldtree_topology::HostName;

use crate::body::Body;

pub(crate) trait Exchange: Serialize + DeserializeOwned + Debug + Send + 'static {
    const KIND: &'static str;
    /// Whether a partner may begin it, and whether a peer may.
    const PARTNER: bool;
    const PEER: bool;
    /// Whether the work on it may be dropped half way, when the caller no longer waits.
    const IS_CANCELLED: bool;
    type Reply: Serialize + DeserializeOwned + Send + 'static;
}

#[derive(Debug, Serialize, Deserialize)]
struct Head<T> {
    value: T,
    /// False if nothing follows, not even trailers.
    has_body: bool,
    length: Option<u64>,
}

impl<E: Exchange> Opening for Head<E> {
    const KIND: &'static str = E::KIND;
    const PARTNER: bool = E::PARTNER;
    const PEER: bool = E::PEER;
}

impl<T> Head<T> {
    fn new(value: T, body: &Body) -> Self {
        Self {
            value,
            has_body: !body.is_absent(),
            length: body.length(),
        }
    }

    fn with_body_from(self, receiver: StreamReceiver) -> (T, Body) {
        let next = async |mut receiver: StreamReceiver| {
            let frame = match receiver.next().await.map_err(io::Error::other)? {
                None => return Ok(None),
                Some(Frame::Data(bytes)) => http_body::Frame::data(bytes),
                Some(Frame::Message(bytes)) => {
                    let trailers = rmp_serde::from_slice::<Fields>(&bytes);
                    http_body::Frame::trailers(trailers.map_err(io::Error::other)?.0)
                }
            };
            Ok(Some((frame, receiver)))
        };
        match self.has_body {
            true => (
                self.value,
                Body::frames(self.length, stream::try_unfold(receiver, next)),
            ),
            false => (self.value, Body::EMPTY),
        }
    }
}

fn message(value: &impl Serialize) -> Option<Frame> {
    Some(Frame::Message(rmp_serde::to_vec_named(value).ok()?.into()))
}

/// `None` if the body fails, or the other end loses interest.
async fn send_body(mut sender: StreamSender, body: Body) -> Option<()> {
    let mut frames = body.into_frames();
    loop {
        // Nothing is read ahead, or each response that waits for a slow link would hold one more piece.
        sender.ready().await.ok()?;
        let frame = tokio::select! {
            biased;
            frame = frames.next() => frame,
            _ = sender.closed() => return None,
        };
        let Some(frame) = frame else { break };
        let frame = match frame.ok()?.into_data() {
            Ok(bytes) => Frame::Data(bytes),
            Err(other) => message(&Fields(other.into_trailers().ok()?))?,
        };
        sender.send(frame).await.ok()?;
    }
    sender.finish();
    Some(())
}

/// Dropping the result, or the reply's body, tells the other host to stop.
pub(crate) async fn call<E: Exchange>(
    mesh: &Mesh,
    host: &HostName,
    request: E,
    body: Body,
) -> Result<(E::Reply, Body), Undelivered> {
    let (sender, mut receiver) = mesh.open(host, Head::new(request, &body));
    match body.is_absent() {
        true => sender.finish(),
        false => mesh.spawn_bulk(async move { _ = send_body(sender, body).await }),
    }
    let Some(Frame::Message(head)) = receiver.next().await? else {
        return Err(Undelivered::Lost);
    };
    let head: Head<E::Reply> = rmp_serde::from_slice(&head).map_err(|_| Undelivered::Lost)?;
    Ok(head.with_body_from(receiver))
}

/// Answers each exchange of this kind with `answer`, on the bulk threads.
pub(crate) fn accept<E: Exchange, F: Future<Output = (E::Reply, Body)> + Send + 'static>(
    mesh: &Mesh,
    answer: impl Fn(HostName, E, Body) -> F + Send + Sync + 'static,
) -> Binding {
    let tasks = mesh.clone();
    mesh.accept(move |incoming: Incoming<Head<E>>| {
        let (request, body) = incoming.opening.with_body_from(incoming.receiver);
        let (work, mut sender) = (answer(incoming.from, request, body), incoming.sender);
        let reply = async move {
            let (reply, body) = tokio::select! {
                biased;
                answered = work => answered,
                _ = sender.closed(), if E::IS_CANCELLED => return None,
            };
            let head = message(&Head::new(reply, &body))?;
            sender.send(head).await.ok()?;
            send_body(sender, body).await
        };
        tasks.spawn_bulk(reply.map(drop));
    })
}

/// A result with a body, as [`accept`] sends it.
pub(crate) fn reply<T, E>(result: Result<(T, Body), E>) -> (Result<T, E>, Body) {
    match result {
        Ok((value, body)) => (Ok(value), body),
        Err(error) => (Err(error), Body::EMPTY),
    }
}
