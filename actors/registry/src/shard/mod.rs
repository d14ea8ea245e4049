//! The actor of one partition of one leaf's registry. It loads its tuples and then serves them.

mod actors;
pub(crate) mod mail;
mod serving;
pub(crate) mod stored;

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{self, Poll};

use actix::{
    Actor, ActorContext, ActorFuture, ActorFutureExt, AsyncContext, Context, Handler, WrapFuture,
};
use actors::TupleActors;
use mail::{AwaitChange, Publish, Refresh};
use parking_lot::Mutex;
use serving::{Serving, policy_of};
use stored::TupleRows;
use tokio::sync::oneshot;
use worldtree_mesh::{ActorKey, Binding, Envelope};
use worldtree_store::Tenure;

use crate::local::{LocalRegistry, ServedTable};
use crate::query::remote::{self, Open};
use crate::stamps::Now;
use crate::table::Table;
use crate::tuple::Step;
use crate::tuple::actor::ShardContext;

/// Tuples that are dealt with before the other actors of the thread get their turn.
pub(crate) const TURN: usize = 512;

pub(crate) struct Shard {
    /// Mailboxes are bound only once the tuples are loaded.
    bindings: Vec<Binding>,
    serving: Option<Serving>,
}

impl Shard {
    pub fn new(local: Arc<LocalRegistry>, tenure: Tenure, ctx: &mut Context<Self>) -> Self {
        let shard = Self {
            bindings: Vec::new(),
            serving: None,
        };
        let loading = load(local.clone(), tenure.clone());
        ctx.spawn(loading.into_actor(&shard).map(move |loaded, shard, ctx| match loaded {
            Ok(loaded) => shard.serve(&local, tenure, loaded, ctx),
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
        local: &Arc<LocalRegistry>,
        tenure: Tenure,
        (actors, stored, table): Loaded,
        ctx: &mut Context<Self>,
    ) {
        let key = ActorKey {
            domain: tenure.shard().leaf,
            slice: tenure.shard().slice,
        };
        let served = Arc::new(ServedTable {
            tenure,
            table: Mutex::new(table),
        });
        let (reader, read) = (local.clone(), served.clone());
        self.bindings = vec![
            local.mesh.bind::<Publish>(key, ctx.address().recipient()),
            local.mesh.bind::<Refresh>(key, ctx.address().recipient()),
            local
                .mesh
                .bind::<AwaitChange>(key, ctx.address().recipient()),
            local
                .mesh
                .serve::<Open>(key, move |envelope| remote::open(&reader, &read, envelope)),
        ];
        self.serving = Some(Serving::new(served, actors, stored));
        ctx.spawn(Turns);
    }
}

type Loaded = (TupleActors, TupleRows, Table);

async fn load(local: Arc<LocalRegistry>, tenure: Tenure) -> Result<Loaded, String> {
    let rows = tenure.load().await.map_err(|error| error.to_string())?;
    let policy =
        policy_of(&local.mesh.view().topology, tenure.shard().leaf).ok_or("its leaf is gone")?;
    let (now, counter, stays_here) = (
        Now::of(local.mesh.clock()),
        Cell::new(local.mesh.random()),
        rows.is_empty(),
    );
    let read = move || {
        let (stored, tuples) = TupleRows::read(
            rows,
            Step {
                now,
                policy: &policy,
                counter: &counter,
            },
        )?;
        let table = Table::of(&tuples);
        Ok::<_, String>((stored, tuples, table, policy, counter))
    };
    let (stored, tuples, table, policy, counter) = match stays_here {
        true => read()?,
        false => {
            let (done, outcome) = oneshot::channel();
            local
                .environment
                .run_blocking(Box::new(|| drop(done.send(read()))))
                .await;
            outcome.await.map_err(|_| "reading them has panicked")??
        }
    };
    let (unhandled, panics, reports, waiting, pulling) = Default::default();
    let mut actors = TupleActors::new(Rc::new(ShardContext {
        local,
        policy: policy.into(),
        counter,
        unhandled,
        panics,
        reports,
        waiting,
        pulling,
    }));
    for turn in tuples.chunks(TURN) {
        for tuple in turn {
            let id = actors.spawn(tuple.key.clone(), Some(tuple.clone()));
            actors.arm(id, now.time);
            actors.tell_of_policy_if_outdated(id);
        }
        poll_fn(|task| {
            actors.run(task);
            Poll::Ready(())
        })
        .await;
        tokio::task::yield_now().await;
    }
    Ok((actors, stored, table))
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
