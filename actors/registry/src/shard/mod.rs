//! The actor of one partition of one leaf's registry. It loads its tuples and then serves them.

mod commits;
mod ledger;
pub(crate) mod mail;
mod roster;
mod serving;

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{self, Poll};

use actix::{
    Actor, ActorContext, ActorFuture, ActorFutureExt, AsyncContext, Context, Handler, WrapFuture,
};
use ledger::Ledger;
use mail::{AwaitChange, Publish, Refresh};
use parking_lot::Mutex;
use roster::Roster;
use serving::{Serving, policy_of};
use worldtree_mesh::{ActorKey, Binding, Envelope};
use worldtree_store::Tenure;

use crate::node::{Node, Shelf};
use crate::query::desk::{self, Open};
use crate::stamps::Now;
use crate::table::Table;
use crate::tuple::Step;
use crate::tuple::actor::Home;

/// Tuples that are dealt with before the other actors of the thread get their turn.
pub(crate) const TURN: usize = 512;

pub(crate) struct Shard {
    /// Mailboxes are bound only once the tuples are loaded.
    bindings: Vec<Binding>,
    serving: Option<Serving>,
}

impl Shard {
    pub fn new(node: Arc<Node>, tenure: Tenure, ctx: &mut Context<Self>) -> Self {
        let shard = Self {
            bindings: Vec::new(),
            serving: None,
        };
        let loading = load(node.clone(), tenure.clone());
        ctx.spawn(loading.into_actor(&shard).map(move |loaded, shard, ctx| match loaded {
            Ok(loaded) => shard.serve(&node, tenure, loaded, ctx),
            Err(why) => {
                if tenure.is_valid() {
                    tracing::error!(shard = ?tenure.shard(), "the registry cannot load its tuples: {why}");
                }
                ctx.stop();
            }
        }));
        shard
    }

    fn serve(
        &mut self,
        node: &Arc<Node>,
        tenure: Tenure,
        (roster, ledger, table): Loaded,
        ctx: &mut Context<Self>,
    ) {
        let key = ActorKey {
            domain: tenure.shard().leaf,
            slice: tenure.shard().slice,
        };
        let shelf = Arc::new(Shelf {
            tenure,
            table: Mutex::new(table),
        });
        let (reader, read) = (node.clone(), shelf.clone());
        self.bindings = vec![
            node.mesh.bind::<Publish>(key, ctx.address().recipient()),
            node.mesh.bind::<Refresh>(key, ctx.address().recipient()),
            node.mesh
                .bind::<AwaitChange>(key, ctx.address().recipient()),
            node.mesh
                .serve::<Open>(key, move |envelope| desk::open(&reader, &read, envelope)),
        ];
        self.serving = Some(Serving::new(shelf, roster, ledger));
        ctx.spawn(Turns);
    }
}

type Loaded = (Roster, Ledger, Table);

async fn load(node: Arc<Node>, tenure: Tenure) -> Result<Loaded, String> {
    let rows = tenure.load().await.map_err(|error| error.to_string())?;
    let policy =
        policy_of(&node.mesh.view().topology, tenure.shard().leaf).ok_or("its leaf is gone")?;
    let (now, counter, stays_here) = (
        Now::of(node.mesh.clock()),
        Cell::new(node.mesh.random()),
        rows.is_empty() || node.mesh.clock().is_simulated(),
    );
    let read = move || {
        let (ledger, tuples) = Ledger::read(
            rows,
            Step {
                now,
                policy: &policy,
                counter: &counter,
            },
        )?;
        let mut table = Table::default();
        (0..)
            .zip(&tuples)
            .for_each(|(id, tuple)| table.replace(id, None, Some(tuple)));
        Ok::<_, String>((ledger, tuples, table, policy, counter))
    };
    let (ledger, tuples, table, policy, counter) = match stays_here {
        true => read()?,
        false => tokio::task::spawn_blocking(read)
            .await
            .map_err(|error| error.to_string())??,
    };
    let (unhandled, reports, waiting, pulling) = Default::default();
    let mut roster = Roster::new(Rc::new(Home {
        node,
        policy: policy.into(),
        counter,
        unhandled,
        reports,
        waiting,
        pulling,
    }));
    for turn in tuples.chunks(TURN) {
        for tuple in turn {
            let id = roster.enrol(tuple.key.clone(), Some(tuple.clone()));
            roster.arm(id, now.time);
            roster.tell_of_policy_if_outdated(id);
        }
        poll_fn(|task| {
            roster.run(task);
            Poll::Ready(())
        })
        .await;
        tokio::task::yield_now().await;
    }
    Ok((roster, ledger, table))
}

impl Actor for Shard {
    type Context = Context<Self>;
}

/// Gives the shard a turn whenever its mailbox has been emptied, or anything else wakes it.
struct Turns;

impl ActorFuture<Shard> for Turns {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        shard: &mut Shard,
        ctx: &mut Context<Shard>,
        task: &mut task::Context<'_>,
    ) -> Poll<()> {
        if let Some(Err(error)) = shard.serving.as_mut().map(|serving| serving.turn(task)) {
            tracing::warn!("a registry partition loads its tuples again: {error}");
            (shard.bindings, shard.serving) = (Vec::new(), None);
            ctx.stop();
        }
        Poll::Pending
    }
}

/// Passes mail to a method of [`Serving`], or declines it so that the sender tries elsewhere.
macro_rules! serve {
    ($($mail:ty => $method:ident),*) => {$(
        impl Handler<Envelope<$mail>> for Shard {
            type Result = ();

            fn handle(&mut self, envelope: Envelope<$mail>, _: &mut Context<Self>) {
                match self.serving.as_mut().filter(|serving| serving.is_valid()) {
                    Some(serving) => serving.$method(envelope),
                    None => envelope.reply.decline(),
                }
            }
        }
    )*};
}

serve!(Publish => queue, Refresh => refresh, AwaitChange => await_change);
