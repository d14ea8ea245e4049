//! Takes the mail that stores send each other.

use std::sync::Arc;

use worldtree_mesh::{ActorKey, Binding, Envelope, Mail};

use super::Node;
use super::consent::Vouch;
use super::gossip::{Compare, News};
use super::survey::Survey;
use crate::backup::errand::{Overwrite, Pin, Read};
use crate::backup::import::Vacancy;
use crate::raft::election::Canvass;
use crate::raft::network::{Append, Elect};
use crate::raft::pulse::Pulse;
use crate::raft::resign::Resign;
use crate::raft::rollback::Inquire;
use crate::raft::transfer::Chunk;
use crate::replica::copy::Pull;
use crate::replica::tail::Tail;

/// Mail that a store answers.
pub(crate) trait Request: Mail {
    /// `None` declines it, as if no actor were there.
    fn answer(self, node: Arc<Node>) -> impl Future<Output = Option<Self::Reply>> + Send;
}

pub(super) fn open(node: &Arc<Node>) -> Vec<Binding> {
    let kinds = [
        take::<Append>,
        take::<Elect>,
        take::<Canvass>,
        take::<Pulse>,
        take::<Resign>,
        take::<Inquire>,
        take::<Chunk>,
        take::<Pull>,
        take::<Survey>,
        take::<News>,
        take::<Compare>,
        take::<Pin>,
        take::<Read>,
        take::<Overwrite>,
        take::<Vacancy>,
        take::<Vouch>,
        take::<Tail>,
    ];
    kinds.iter().map(|take| take(node)).collect()
}

fn take<M: Request>(node: &Arc<Node>) -> Binding {
    let this = node.clone();
    node.mesh.serve(
        ActorKey::HOST,
        move |Envelope { mail, reply, .. }: Envelope<M>| {
            let node = this.clone();
            this.spawn(async move {
                match M::answer(mail, node).await {
                    Some(answer) => reply.send(answer),
                    None => reply.decline(),
                }
            });
        },
    )
}
