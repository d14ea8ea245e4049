//! Takes the mail that stores send each other.

use std::sync::Arc;

use worldtree_mesh::{ActorKey, Binding, Envelope, Mail};

use super::LocalStore;
use super::consent::SetConsent;
use super::gossip::{Compare, LayoutNotice};
use super::stale::ReadStale;
use super::superseded::CompareCopies;
use super::survey::Survey;
use crate::backup::import::Vacancy;
use crate::backup::remote::{Merge, Overwrite, Pin, Read};
use crate::raft::election::PreVote;
use crate::raft::network::{Append, Elect};
use crate::raft::pulse::Pulse;
use crate::raft::resign::Resign;
use crate::raft::rollback::Inquire;
use crate::raft::transfer::SnapshotChunk;
use crate::replica::copy::Pull;
use crate::replica::tail::Tail;

/// Mail that a store answers.
pub(crate) trait Rpc: Mail {
    /// `None` declines it, as if no actor were there.
    fn answer(self, local: Arc<LocalStore>) -> impl Future<Output = Option<Self::Reply>> + Send;
}

pub(super) fn open(local: &Arc<LocalStore>) -> Vec<Binding> {
    let kinds = [
        take::<Append>,
        take::<Elect>,
        take::<PreVote>,
        take::<Pulse>,
        take::<Resign>,
        take::<Inquire>,
        take::<SnapshotChunk>,
        take::<Pull>,
        take::<Survey>,
        take::<LayoutNotice>,
        take::<Compare>,
        take::<Pin>,
        take::<Read>,
        take::<Overwrite>,
        take::<Vacancy>,
        take::<SetConsent>,
        take::<Tail>,
        take::<Merge>,
        take::<CompareCopies>,
        take::<ReadStale>,
    ];
    kinds.iter().map(|take| take(local)).collect()
}

fn take<M: Rpc>(local: &Arc<LocalStore>) -> Binding {
    let this = local.clone();
    local.mesh.serve(
        ActorKey::HOST,
        move |Envelope { mail, reply, .. }: Envelope<M>| {
            let local = this.clone();
            this.spawn(async move {
                match M::answer(mail, local).await {
                    Some(answer) => reply.send(answer),
                    None => reply.decline(),
                }
            });
        },
    )
}
