//! Carries openraft's calls as mesh mail, and feeds the lease from their answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetwork, RaftNetworkFactory, Snapshot, Vote};
use serde::{Deserialize, Serialize};
use worldtree_mesh::{ActorKey, Mail, Mesh, Undelivered};

use super::courier::Courier;
use super::lease::Lease;
use super::{APPEND_TIMEOUT, Consensus, Seat, Types, transfer};
use crate::host::Node;
use crate::host::desk::Request;
use crate::layout::{DiskId, Group, GroupId, LeafKey};
use crate::replica::{Charter, Replica};

/// The pause before a member that did not answer is tried again.
const BACKOFF: Duration = Duration::from_millis(100);

/// The further pause for a member whose host is down, cut short when it comes up.
const ABSENCE: Duration = Duration::from_secs(1);

/// A large message is given time to arrive over a link this slow.
const SLOWEST_BYTES_PER_SECOND: usize = 64 << 10;

pub(super) fn travel_time(bytes: usize) -> Duration {
    Duration::from_secs((bytes / SLOWEST_BYTES_PER_SECOND) as u64)
}

/// One member of one group.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Addressee {
    key: LeafKey,
    group: GroupId,
    disk: DiskId,
}

impl Addressee {
    pub fn find(&self, node: &Node) -> Option<Arc<Replica>> {
        node.replica(self.key, self.group)
            .filter(|_| node.disk == self.disk)
    }
}

/// The ways from one member to the others.
#[derive(Clone)]
pub(super) struct Links {
    pub mesh: Mesh,
    pub seat: Seat,
    /// Holds back a leader's messages.
    pub muted: Arc<AtomicBool>,
    key: LeafKey,
    group: Arc<Group>,
    lease: Arc<Lease>,
}

impl Links {
    pub fn new(mesh: Mesh, charter: &Charter, seat: Seat, lease: Arc<Lease>) -> Self {
        Self {
            mesh,
            seat,
            muted: Arc::default(),
            key: charter.key,
            group: Arc::new(charter.group.clone()),
            lease,
        }
    }

    pub fn others(&self) -> impl Iterator<Item = Seat> {
        (0..self.group.members.len() as Seat).filter(|&seat| seat != self.seat)
    }

    pub fn addressee(&self, seat: Seat) -> Addressee {
        Addressee {
            key: self.key,
            group: self.group.id,
            disk: self.group.members[seat as usize].disk,
        }
    }

    pub async fn ask<M: Mail>(
        &self,
        seat: Seat,
        mail: impl FnOnce(Addressee) -> M,
        timeout: Duration,
    ) -> Result<M::Reply, Undelivered> {
        let member = self
            .group
            .members
            .get(seat as usize)
            .ok_or(Undelivered::NoActor)?;
        let mail = mail(self.addressee(seat));
        self.mesh
            .address(&member.host, ActorKey::HOST)
            .ask(mail, timeout)
            .await
    }

    /// Sends a leader's message, and renews the lease from its answer.
    pub async fn append(
        &self,
        seat: Seat,
        request: AppendEntriesRequest<Types>,
        timeout: Duration,
    ) -> Appended {
        if self.muted.load(Ordering::Relaxed) {
            return Err(Undelivered::Down);
        }
        let (term, sent) = (request.vote.leader_id.term, self.mesh.clock().now());
        let response = self.ask(seat, |to| Append { to, request }, timeout).await?;
        if !matches!(response, AppendEntriesResponse::HigherVote(_)) {
            self.lease.confirm(term, seat as usize, sent);
        }
        Ok(response)
    }

    /// Waits a while for a host that is down, since openraft reads the log anew for each try.
    async fn reach(&self, seat: Seat) -> Result<(), Unreachable> {
        let host = self
            .group
            .members
            .get(seat as usize)
            .map(|member| &member.host);
        let mut views = self.mesh.views();
        let is_up = views.wait_for(|view| host.is_some_and(|host| view.is_up(host)));
        match tokio::time::timeout(ABSENCE, is_up).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Unreachable::new(&Undelivered::Down)),
        }
    }
}

pub(super) type Appended = Result<AppendEntriesResponse<Seat>, Undelivered>;

impl RaftNetworkFactory<Types> for Links {
    type Network = Link;

    async fn new_client(&mut self, target: Seat, _: &EmptyNode) -> Link {
        Link {
            links: self.clone(),
            target,
            courier: Courier::default(),
        }
    }
}

pub(super) struct Link {
    links: Links,
    target: Seat,
    courier: Courier,
}

type Called<T> = Result<T, RPCError<Seat, EmptyNode, RaftError<Seat>>>;

impl RaftNetwork<Types> for Link {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Called<AppendEntriesResponse<Seat>> {
        self.links.reach(self.target).await?;
        let response = self
            .courier
            .deliver(&self.links, self.target, request)
            .await;
        Ok(response.map_err(|error| Unreachable::new(&error))?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Seat>,
        _: RPCOption,
    ) -> Called<VoteResponse<Seat>> {
        let response = self
            .links
            .ask(self.target, |to| Elect { to, request }, APPEND_TIMEOUT)
            .await;
        Ok(response.map_err(|error| Unreachable::new(&error))?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote<Seat>,
        snapshot: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Seat>, StreamingError<Types, Fatal<Seat>>> {
        self.links.reach(self.target).await?;
        tokio::select! {
            biased;
            closed = cancel => Err(closed.into()),
            sent = transfer::send(&self.links, self.target, vote, snapshot) => sent.map(SnapshotResponse::new),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(BACKOFF))
    }
}

impl Consensus {
    /// Makes the promise to a leader with this vote, or returns the higher vote that outdates it.
    pub(super) fn heed(&self, vote: &Vote<Seat>) -> Result<u64, Vote<Seat>> {
        let own = self.standing.borrow().vote;
        if own > *vote {
            return Err(own);
        }
        Ok(self
            .lease
            .promise((vote.leader_id.term, vote.leader_id.node_id)))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Append {
    to: Addressee,
    request: AppendEntriesRequest<Types>,
}

impl Mail for Append {
    const KIND: &'static str = "store.append";
    type Reply = AppendEntriesResponse<Seat>;
}

impl Request for Append {
    async fn answer(self, node: Arc<Node>) -> Option<Self::Reply> {
        let replica = self.to.find(&node)?;
        let consensus = replica.consensus.get()?;
        let promise = match consensus.heed(&self.request.vote) {
            Ok(promise) => promise,
            Err(higher) => return Some(AppendEntriesResponse::HigherVote(higher)),
        };
        let response = consensus.raft.append_entries(self.request).await.ok()?;
        if !matches!(response, AppendEntriesResponse::HigherVote(_)) {
            consensus.lease.accept(promise);
        }
        Some(response)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Elect {
    to: Addressee,
    request: VoteRequest<Seat>,
}

impl Mail for Elect {
    const KIND: &'static str = "store.elect";
    type Reply = VoteResponse<Seat>;
}

impl Request for Elect {
    async fn answer(self, node: Arc<Node>) -> Option<Self::Reply> {
        let replica = self.to.find(&node)?;
        let consensus = replica.consensus.get()?;
        let (ballot, term) = (
            consensus.lease.open_ballot()?,
            self.request.vote.leader_id.term,
        );
        let response = consensus.raft.vote(self.request).await.ok()?;
        if response.vote_granted {
            ballot.granted(term);
        }
        Some(response)
    }
}
