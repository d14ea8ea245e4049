//! Sees entries through to one follower, however long they take.
//!
//! openraft gives every message the same time, then sends it again, and sends no heartbeat
//! meanwhile. On a slow link one large write would never arrive, and the lease would lapse.

use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse};
use openraft::{EntryPayload, LogId};
use tokio::sync::oneshot;
use tokio::time::sleep;
use worldtree_mesh::Undelivered;

use super::election::HEARTBEAT;
use super::network::{Appended, RaftLinks, travel_time};
use super::{Seat, Types};

/// Lives no longer than one leader's term, so the same place in the log means the same entries.
#[derive(Default)]
pub(super) struct AppendSender(Option<Transit>);

/// Entries on their way. Dropping it gives them up.
struct Transit {
    after: Option<LogId<Seat>>,
    last: LogId<Seat>,
    answer: oneshot::Receiver<Appended>,
}

impl AppendSender {
    /// If this is cancelled, a call for the same entries waits for the message already sent.
    pub async fn deliver(
        &mut self,
        links: &RaftLinks,
        target: Seat,
        request: AppendEntriesRequest<Types>,
    ) -> Appended {
        let Some(last) = request.entries.last().map(|entry| entry.log_id) else {
            return links.append(target, request, links.timeout()).await;
        };
        let after = request.prev_log_id;
        let earlier = self
            .0
            .take()
            .filter(|transit| transit.after == after && transit.last <= last);
        let transit = self.0.insert(earlier.unwrap_or_else(|| Transit {
            after,
            last,
            answer: send(links, target, request),
        }));
        let (answer, carried) = ((&mut transit.answer).await, transit.last);
        self.0 = None;
        match answer.map_err(|_| Undelivered::Lost)?? {
            AppendEntriesResponse::Success if carried < last => {
                Ok(AppendEntriesResponse::PartialSuccess(Some(carried)))
            }
            response => Ok(response),
        }
    }
}

fn send(
    links: &RaftLinks,
    target: Seat,
    request: AppendEntriesRequest<Types>,
) -> oneshot::Receiver<Appended> {
    let weights = request.entries.iter().map(|entry| match &entry.payload {
        EntryPayload::Normal(order) => order.command.weight(),
        _ => 0,
    });
    let timeout = links.timeout() + travel_time(weights.sum());
    let (mut done, answer) = oneshot::channel();
    let (own, vote, prev_log_id) = (links.clone(), request.vote, request.prev_log_id);
    links.mesh.spawn_consensus(async move {
        let keep_lease = async {
            loop {
                sleep(HEARTBEAT).await;
                let heartbeat = AppendEntriesRequest {
                    vote,
                    prev_log_id,
                    entries: Vec::new(),
                    leader_commit: None,
                };
                let _ = own.append(target, heartbeat, own.timeout()).await;
            }
        };
        tokio::select! {
            biased;
            () = done.closed() => {}
            response = own.append(target, request, timeout) => drop(done.send(response)),
            () = keep_lease => {}
        }
    });
    answer
}
