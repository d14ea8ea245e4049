//! The channels of streams on the simulated network. As over TCP, a loss delays all that follows it.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::mpsc;
use worldtree_topology::HostName;

use super::Network;
use crate::clock::Time;
use crate::mail::{Outcome, Undelivered};
use crate::stream::Channel;

/// The wait before what was lost is sent again.
const RETRANSMIT: Duration = Duration::from_millis(200);
/// A channel breaks when something has not arrived for this long.
const PATIENCE: Duration = Duration::from_secs(30);

type Link = Arc<(HostName, HostName)>;

struct Segment {
    /// `None` closes the channel.
    bytes: Option<Bytes>,
    sent: Time,
    /// `None` if the first try is lost.
    delay: Option<Duration>,
}

struct Simulated {
    network: Network,
    link: Link,
    outgoing: mpsc::UnboundedSender<Segment>,
    incoming: mpsc::UnboundedReceiver<Option<Bytes>>,
}

impl Network {
    /// The ends at `from` and at `to`.
    pub(super) fn channel(&self, from: &HostName, to: &HostName) -> [Box<dyn Channel>; 2] {
        let links = [(from, to), (to, from)].map(|(a, b)| Arc::new((a.clone(), b.clone())));
        let [(there, at_far), (back, at_near)] = links.clone().map(|link| {
            let ((outgoing, segments), (arrivals, incoming)) =
                (mpsc::unbounded_channel(), mpsc::unbounded_channel());
            (self.0.runtime).spawn(self.clone().forward(link, segments, arrivals));
            (outgoing, incoming)
        });
        let [out, home] = links;
        [(out, there, at_near), (home, back, at_far)].map(|(link, outgoing, incoming)| {
            Box::new(Simulated {
                network: self.clone(),
                link,
                outgoing,
                incoming,
            }) as _
        })
    }

    /// Carries one direction, in order. When it returns, the reader finds the channel broken.
    async fn forward(
        self,
        link: Link,
        mut segments: mpsc::UnboundedReceiver<Segment>,
        arrivals: mpsc::UnboundedSender<Option<Bytes>>,
    ) {
        let clock = &self.0.clock;
        while let Some(mut segment) = segments.recv().await {
            let give_up = segment.sent + PATIENCE;
            loop {
                if let Some(delay) = segment.delay {
                    clock.sleep_until(segment.sent + delay).await;
                    if !self.0.state.lock().is_cut(&link) {
                        break;
                    }
                }
                clock.sleep_until(segment.sent + RETRANSMIT).await;
                if clock.now() >= give_up {
                    return;
                }
                segment = self.launch_segment(&link, segment.bytes);
            }
            if arrivals.send(segment.bytes).is_err() {
                return;
            }
        }
        // The writer is gone. Word of that has to cross the link too.
        if !self.carry(&link, &[]).await {
            clock.sleep_until(clock.now() + PATIENCE).await;
        }
    }

    fn launch_segment(&self, link: &Link, bytes: Option<Bytes>) -> Segment {
        let (sent, body) = (self.0.clock.now(), bytes.as_deref().unwrap_or_default());
        let delay = self.0.state.lock().launch(sent, link, body);
        Segment { bytes, sent, delay }
    }
}

impl Channel for Simulated {
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Outcome<Option<Bytes>>> {
        let arrival = self.incoming.poll_recv(cx);
        arrival.map(|arrival| arrival.ok_or(Undelivered::Lost))
    }

    fn poll_writable(&mut self, _: &mut Context<'_>) -> Poll<Outcome<()>> {
        Poll::Ready(Ok(()))
    }

    fn write(&mut self, bytes: Bytes, is_last: bool) -> Outcome<()> {
        let bytes = (!bytes.is_empty()).then_some(Some(bytes));
        for bytes in bytes.into_iter().chain(is_last.then_some(None)) {
            // As with a socket, the reading side finds out if this goes nowhere.
            let _ = (self.outgoing).send(self.network.launch_segment(&self.link, bytes));
        }
        Ok(())
    }
}
