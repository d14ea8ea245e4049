//! Which thread runs what, on a host with threads of its own and on one that is given a single thread.

use std::collections::BTreeSet;
use std::sync::mpsc;

use actix::{Actor, Context, Handler, Message};
use tokio::sync::oneshot;
use worldtree_mesh::{Mesh, Supervised};
use worldtree_topology::Slot;

use crate::fixtures::*;
use crate::processes::*;

struct Worker;

impl Actor for Worker {
    type Context = Context<Self>;
}

/// Runs on the actor's thread, and is answered with that thread's name.
struct Run(Box<dyn FnOnce() + Send>);

impl Message for Run {
    type Result = String;
}

impl Handler<Run> for Worker {
    type Result = String;

    fn handle(&mut self, run: Run, _: &mut Context<Self>) -> String {
        run.0();
        this_thread()
    }
}

fn this_thread() -> String {
    std::thread::current().name().unwrap().to_owned()
}

fn worker(mesh: &Mesh, slot: u8) -> Supervised<Worker> {
    mesh.supervise_on(Slot(slot), "worker", |_| Worker)
}

async fn thread_of(worker: &Supervised<Worker>) -> Option<String> {
    worker.addr().send(Run(Box::new(|| ()))).await.ok()
}

async fn threads_by_slot(mesh: &Mesh) -> Vec<String> {
    let mut threads = Vec::new();
    for slot in 0..=u8::MAX {
        threads.push(thread_of(&worker(mesh, slot)).await.unwrap());
    }
    threads
}

async fn consensus_thread(mesh: &Mesh) -> String {
    let (name, named) = oneshot::channel();
    mesh.spawn_consensus(async { drop(name.send(this_thread())) });
    named.await.unwrap()
}

#[test]
fn slots_are_shared_out_in_even_runs_over_an_arbiter_for_each_core() {
    real(async {
        let mut site = Site::new(&["a"], "");
        let threads = threads_by_slot(&site.start("a")).await;
        let cores = std::thread::available_parallelism().unwrap().get().min(8);
        let runs = Vec::from_iter(threads.chunk_by(|a, b| a == b));
        assert_eq!(runs.len(), cores);
        for (index, run) in runs.iter().enumerate() {
            assert_eq!(run[0], format!("arbiter-{index}"));
            assert!(run.len().abs_diff(256 / cores) <= 1);
        }
    });
}

#[test]
fn a_simulated_host_runs_everything_on_the_callers_thread() {
    on_virtual_clock(async {
        let (_network, [a]) = cluster(["a"]);
        let mut threads = BTreeSet::from_iter(threads_by_slot(&a).await);
        threads.insert(consensus_thread(&a).await);
        assert_eq!(threads, [this_thread()].into());
    });
}

#[test]
fn an_actor_starts_again_on_its_arbiter_and_ends_with_its_host() {
    real(async {
        let mut site = Site::new(&["a"], "");
        let a = site.start("a");
        let worker = worker(&a, 255);
        let thread = thread_of(&worker).await;
        let panic = Run(Box::new(|| std::panic::resume_unwind(Box::new(()))));
        assert!(worker.addr().send(panic).await.is_err());
        eventually("it is back", async || thread_of(&worker).await == thread).await;
        assert_eq!(a.census()["worker"].panics, 1);
        a.stop();
        eventually("it has ended", async || a.census()["worker"].live == 0).await;
    });
}

#[test]
fn a_stuck_arbiter_holds_up_no_vote_and_in_the_end_takes_its_host_down() {
    real(async {
        let mut site = Site::new(&["a", "b"], "");
        let (a, b) = (site.start("a"), site.start("b"));
        let (worker, (release, stuck)) = (worker(&b, 0), mpsc::channel::<()>());
        worker
            .addr()
            .do_send(Run(Box::new(move || _ = stuck.recv())));
        complains(&b, "an actor thread is not running").await;
        assert_eq!(consensus_thread(&b).await, "consensus");
        eventually("b is down", async || !a.view().is_up(b.host())).await;
        drop(release);
        eventually("b is up", async || a.view().is_up(b.host())).await;
    });
}
