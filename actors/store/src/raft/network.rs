//! Carries openraft's calls as mesh mail, and feeds the lease from their answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, LogId, RaftNetwork, RaftNetworkFactory, Snapshot, Vote};
use serde::{Deserialize, Serialize};
use worldtree_mesh::{ActorKey, Mail, Mesh, Undelivered};

use super::append_sender::AppendSender;
use super::lease::LeaderLease;
use super::rollback::{LogProgress, RollbackGuard};
use super::timing::Timing;
use super::{CALL_TIMEOUT, Consensus, Seat, Types, leader_of, transfer};
use crate::disk::Engine;
use crate::host::LocalStore;
use crate::host::rpc::Rpc;
use crate::layout::{DiskId, Group, GroupId, LeafKey};
use crate::replica::{Replica, ReplicaSpec};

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
    /// A host whose disk takes no writes counts as absent, so that no entries pile up in it.
    pub fn find(&self, local: &LocalStore) -> Option<Arc<Replica>> {
        local
            .replica(self.key, self.group)
            .filter(|_| local.disk == self.disk && !local.engine.is_stalled())
    }
}

/// The ways from one member to the others.
#[derive(Clone)]
pub(super) struct RaftLinks {
    pub mesh: Mesh,
    pub seat: Seat,
    /// Holds back a leader's messages.
    pub muted: Arc<AtomicBool>,
    engine: Engine,
    key: LeafKey,
    group: Arc<Group>,
    pub lease: Arc<LeaderLease>,
    guard: Arc<RollbackGuard>,
}

impl RaftLinks {
    pub fn new(
        local: &LocalStore,
        spec: &ReplicaSpec,
        seat: Seat,
        lease: Arc<LeaderLease>,
        guard: Arc<RollbackGuard>,
    ) -> Self {
        Self {
            mesh: local.mesh.clone(),
            engine: local.engine.clone(),
            seat,
            muted: Arc::default(),
            key: spec.key,
            group: Arc::new(spec.group.clone()),
            lease,
            guard,
        }
    }

    pub fn others(&self) -> impl Iterator<Item = Seat> {
        (0..self.group.members.len() as Seat).filter(|&seat| seat != self.seat)
    }

    /// Whether this member should leave the lead to another, and so sends nothing as a leader.
    pub fn is_silent(&self) -> bool {
        self.muted.load(Ordering::Relaxed) || self.engine.is_stalled()
    }

    pub fn is_up(&self, seat: Seat) -> bool {
        let host = &self.group.members[seat as usize].host;
        self.mesh.view().is_up(host)
    }

    /// How long a leader waits for the answer to a small message.
    pub fn timeout(&self) -> Duration {
        CALL_TIMEOUT.max(self.lease.timing().election_timeout())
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
        if self.is_silent() {
            return Err(Undelivered::Down);
        }
        let (vote, last) = (request.vote, last_of(&request));
        let (timing, sent) = (self.lease.timing(), self.mesh.clock().now());
        let append = |to| Append {
            to,
            request,
            timing,
        };
        let response = self.ask(seat, append, timeout).await?;
        if !matches!(response, AppendEntriesResponse::HigherVote(_)) {
            self.lease.confirm(vote.leader_id.term, seat, sent, timing);
            let matched = last.filter(|_| response.is_success());
            self.guard.note(seat, LogProgress::new(&vote, matched));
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

/// Up to where the receiver's log agrees with the leader's, if it takes the request.
fn last_of(request: &AppendEntriesRequest<Types>) -> Option<LogId<Seat>> {
    let last = request.entries.last().map(|entry| entry.log_id);
    last.or(request.prev_log_id)
}

pub(super) type Appended = Result<AppendEntriesResponse<Seat>, Undelivered>;

impl RaftNetworkFactory<Types> for RaftLinks {
    type Network = RaftLink;

    async fn new_client(&mut self, target: Seat, _: &EmptyNode) -> RaftLink {
        RaftLink {
            links: self.clone(),
            target,
            append_sender: AppendSender::default(),
        }
    }
}

pub(super) struct RaftLink {
    links: RaftLinks,
    target: Seat,
    append_sender: AppendSender,
}

type Called<T> = Result<T, RPCError<Seat, EmptyNode, RaftError<Seat>>>;

impl RaftNetwork<Types> for RaftLink {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Called<AppendEntriesResponse<Seat>> {
        self.links.reach(self.target).await?;
        let response = self
            .append_sender
            .deliver(&self.links, self.target, request)
            .await;
        Ok(response.map_err(|error| Unreachable::new(&error))?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Seat>,
        _: RPCOption,
    ) -> Called<VoteResponse<Seat>> {
        let Self { links, target, .. } = self;
        let voted = links.ask(*target, |to| Elect { to, request }, CALL_TIMEOUT);
        let voted = voted.await.map_err(|error| Unreachable::new(&error))?;
        if voted.vote_granted {
            // Before Raft counts the vote, so that no tenure begins without it.
            links.lease.extend_horizon(voted.horizon_left);
            links
                .guard
                .note(*target, LogProgress::new(&voted.vote, None));
        }
        Ok(VoteResponse::new(
            voted.vote,
            voted.last_log_id,
            voted.vote_granted,
        ))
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
    /// `None` if this member may have forgotten such a vote.
    pub(super) fn heed(
        &self,
        vote: &Vote<Seat>,
        timing: Timing,
    ) -> Option<Result<Option<u64>, Vote<Seat>>> {
        let own = self.server_metrics.borrow().vote;
        if own > *vote {
            return Some(Err(own));
        }
        (!self.guard.may_have_outdated(vote))
            .then(|| Ok(self.lease.promise(leader_of(vote), timing)))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Append {
    to: Addressee,
    request: AppendEntriesRequest<Types>,
    #[serde(default)]
    timing: Timing,
}

impl Mail for Append {
    const KIND: &'static str = "store.append";
    type Reply = AppendEntriesResponse<Seat>;
}

impl Rpc for Append {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Self::Reply> {
        let replica = self.to.find(&local)?;
        let consensus = replica.consensus.get()?;
        consensus.guard.inquired().await;
        let Self {
            request, timing, ..
        } = self;
        let allegiance = match consensus.heed(&request.vote, timing)? {
            Ok(allegiance) => allegiance,
            Err(higher) => return Some(AppendEntriesResponse::HigherVote(higher)),
        };
        let matched = LogProgress::new(&request.vote, last_of(&request));
        let (leader, committed) = (request.vote.leader_id.node_id, request.leader_commit);
        // A leader sends only what is on its own disk.
        consensus.guard.note(leader, matched);
        let response = consensus.raft.append_entries(request).await.ok()?;
        if !matches!(response, AppendEntriesResponse::HigherVote(_)) {
            consensus.lease.accept(allegiance);
        }
        if response.is_success() {
            consensus.guard.follow(matched, committed);
        }
        Some(response)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Elect {
    to: Addressee,
    request: VoteRequest<Seat>,
}

/// openraft's [`VoteResponse`], with one more field.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Voted {
    vote: Vote<Seat>,
    vote_granted: bool,
    last_log_id: Option<LogId<Seat>>,
    /// For how long promises of earlier leaders' services may still run. Version 0.1 does not say.
    horizon_left: Option<Duration>,
}

impl Mail for Elect {
    const KIND: &'static str = "store.elect";
    type Reply = Voted;
}

impl Rpc for Elect {
    async fn answer(self, local: Arc<LocalStore>) -> Option<Self::Reply> {
        let replica = self.to.find(&local)?;
        let consensus = replica.consensus.get()?;
        let Self { request, .. } = self;
        let guard = &consensus.guard;
        if !guard.supports(request.last_log_id) || guard.may_have_outdated(&request.vote) {
            return None;
        }
        let (ballot, term) = (consensus.lease.open_ballot()?, request.vote.leader_id.term);
        let response = consensus.raft.vote(request).await.ok()?;
        if response.vote_granted {
            ballot.granted(term);
        }
        Some(Voted {
            vote: response.vote,
            vote_granted: response.vote_granted,
            last_log_id: response.last_log_id,
            horizon_left: Some(consensus.lease.horizon_left()),
        })
    }
}
