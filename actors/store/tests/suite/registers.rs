//! A small service on the store: numbered registers that only grow.
//!
//! A write adds a row for the new value and deletes the one for the old. A torn write or a lost
//! delete therefore shows as a register with two rows.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc;
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use worldtree_mesh::{ActorKey, Envelope, Mail, Mesh, Undelivered};
use worldtree_store::{Store, Tenure, Write};
use worldtree_topology::{DomainId, Role, Slot};

pub const ROLE: Role = Role::Directory;

/// Raises a register to `at_least`, or with 0 only reads it. The reply is `None` if the write failed.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Raise {
    register: u8,
    at_least: u64,
}

impl Mail for Raise {
    const KIND: &'static str = "test.raise";
    type Reply = Option<u64>;
}

pub async fn raise(
    store: &Store,
    leaf: &str,
    register: u8,
    at_least: u64,
) -> Result<u64, Undelivered> {
    let (leaf, mail) = (DomainId::of_leaf(leaf), Raise { register, at_least });
    store
        .ask(
            ROLE,
            leaf,
            Slot(register),
            None,
            mail,
            Duration::from_secs(3),
        )
        .await?
        .ok_or(Undelivered::Lost)
}

pub async fn read(store: &Store, leaf: &str, register: u8) -> Result<u64, Undelivered> {
    raise(store, leaf, register, 0).await
}

fn key(register: u8, value: u64) -> Vec<u8> {
    [&[register][..], &value.to_be_bytes()].concat()
}

/// Serves a leaf's registers whenever this host has a tenure. Faults go to `report`.
pub fn start(mesh: &Mesh, store: &Store, leaf: &str, report: Rc<dyn Fn(String)>) {
    let (mut tenures, host) = (store.tenures(ROLE, DomainId::of_leaf(leaf)), mesh.clone());
    mesh.spawn(async move {
        loop {
            let now = tenures.borrow_and_update().clone();
            let serving = join_all(now.into_iter().map(|tenure| serve(&host, tenure, &*report)));
            tokio::select! {
                biased;
                _ = tenures.changed() => {}
                _ = async { (serving.await, std::future::pending::<()>().await) } => {}
            }
        }
    });
}

/// Declines the mail that is left in it, so that the askers try the next tenure.
struct Inbox(mpsc::UnboundedReceiver<Envelope<Raise>>);

impl Drop for Inbox {
    fn drop(&mut self) {
        while let Ok(envelope) = self.0.try_recv() {
            envelope.reply.decline();
        }
    }
}

async fn serve(mesh: &Mesh, tenure: Tenure, report: &dyn Fn(String)) {
    let Ok(rows) = tenure.load().await else {
        return;
    };
    let mut queued = BTreeMap::new();
    for (key, _) in rows {
        // Longer and shorter keys are ballast.
        if let Ok(value) = key[1..].try_into().map(u64::from_be_bytes)
            && let Some(other) = queued.insert(key[0], value)
        {
            report(format!(
                "register {} has rows for both {other} and {value}",
                key[0]
            ));
        }
    }
    let stored = Rc::new(RefCell::new(queued.clone()));
    let (sender, inbox) = mpsc::unbounded();
    let mut inbox = Inbox(inbox);
    let actor = ActorKey {
        domain: tenure.shard().leaf,
        slice: tenure.shard().slice,
    };
    let _binding = mesh.serve(actor, move |envelope| drop(sender.unbounded_send(envelope)));
    while let Some(Envelope {
        mail: Raise { register, at_least },
        reply,
        ..
    }) = inbox.0.next().await
    {
        if !tenure.is_valid() {
            reply.decline();
        } else if at_least == 0 {
            reply.send(Some(stored.borrow().get(&register).copied().unwrap_or(0)));
        } else {
            let old = queued.get(&register).copied().unwrap_or(0);
            let new = old.max(at_least);
            queued.insert(register, new);
            let written = tenure.write(vec![
                Write::Delete(key(register, old)),
                Write::Put(key(register, new), vec![]),
            ]);
            let stored = stored.clone();
            mesh.spawn(async move {
                reply.send(written.await.ok().map(|()| {
                    stored
                        .borrow_mut()
                        .entry(register)
                        .and_modify(|value| *value = new.max(*value))
                        .or_insert(new);
                    new
                }));
            });
        }
    }
}
