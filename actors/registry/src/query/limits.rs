//! What the queries of one host share, each at its limit and one past it, on a virtual clock.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use tokio::time::{Instant, sleep, sleep_until};
use worldtree_location::{Caller, Location};
use worldtree_mesh::memory::on_virtual_clock_with_sockets;
use worldtree_mesh::{Clock, Fate, Mesh, Seen, WallTime};
use worldtree_store::{Disk, Store};
use worldtree_topology::{DomainId, Slot, Topology};

use super::Share;
use super::pool::Job;
use super::remote::Open;
use crate::local::LocalRegistry;
use crate::pull::Urgency;
use crate::table::Selection;
use crate::{
    DEFAULT_TIMEOUT, Environment, Lockstep, OperatingSystem, Read, Registry, RegistryError,
    read_tuples,
};

/// A host with one leaf. `more` adds sections to its topology.
fn start(environment: impl Environment + 'static, more: &str) -> Registry {
    let text = format!("version: 1\nhosts: {{a: {{api: 127.0.0.1:7400}}}}\ntree: {{rome}}\n{more}");
    let mesh = Mesh::solo(
        Arc::new(Topology::parse(&text).unwrap()),
        Clock::simulated(WallTime(1000)),
        1,
    );
    let store = Store::open(mesh.clone(), Disk::memory(), Default::default()).unwrap();
    Registry::start(
        mesh.clone(),
        store.clone(),
        Location::start(mesh, store),
        environment,
    )
}

/// A host that has one tuple, and a read of its leaf.
pub async fn with_a_tuple() -> (Arc<LocalRegistry>, Read) {
    let (registry, rome) = (start(Lockstep, ""), DomainId::of_leaf("rome"));
    registry.ready().await;
    let read = Read {
        caller: Caller::default(),
        scope: rome,
        from: rome,
        confined: false,
        domains: Vec::new(),
        partial: false,
        fresh: None,
        timeout: DEFAULT_TIMEOUT,
    };
    let tuples = read_tuples(&"<tuple link='urn:a'/>".into(), None).unwrap();
    registry.publish(&read.caller, rome, tuples).await.unwrap();
    (registry.local, read)
}

fn listing(read: &Read) -> Open {
    Open {
        read: read.clone(),
        slots: 0..=u8::MAX,
        selection: Selection::all(),
        task: None,
        touches: false,
    }
}

#[test]
fn of_memory_and_result() {
    on_virtual_clock_with_sockets(async {
        let (local, read) = with_a_tuple().await;
        for (memory, result, fits) in [
            (512 << 20, 256 << 20, true),
            ((512 << 20) + 1, 0, false),
            (0, (256 << 20) + 1, false),
        ] {
            let spend =
                move |job: &Job| job.budget.fits(memory).and(job.budget.check_output(result));
            match local.compute(Instant::now() + read.timeout, spend).await {
                Ok(()) => assert!(fits),
                Err(error) => assert!(!fits && matches!(error, RegistryError::Spent(_))),
            }
        }
    });
}

#[test]
fn of_queries_that_run_and_wait() {
    on_virtual_clock_with_sockets(async {
        let ((local, read), running) = (with_a_tuple().await, Arc::new(AtomicUsize::new(0)));
        let begin = |_| {
            let running = running.clone();
            let work = move |job: &Job| {
                running.fetch_add(1, SeqCst);
                job.wait(std::future::pending::<()>())
            };
            let query = local.compute(Instant::now() + read.timeout, work);
            Box::pin(tokio::task::unconstrained(query))
        };
        let mut queries = Vec::from_iter((0..=4096).map(begin));
        let ended = Vec::from_iter(queries.iter_mut().filter_map(FutureExt::now_or_never));
        assert_eq!(ended, [Err(RegistryError::Busy)]);
        assert_eq!(running.load(SeqCst), 16);
    });
}

#[test]
fn of_results_that_are_held_for_others() {
    on_virtual_clock_with_sockets(async {
        let (local, read) = with_a_tuple().await;
        let refusal = async || {
            let opened = local.ask(read.scope, Slot(0), listing(&read), read.timeout);
            opened.await.unwrap().first.unwrap().err()
        };
        for _ in 0..4096 {
            assert_eq!(refusal().await, None);
        }
        assert_eq!(refusal().await, Some(RegistryError::Busy));
        sleep(read.timeout * 2).await;
        assert_eq!(refusal().await, None);
    });
}

#[test]
fn of_a_leafs_silence_which_slow_work_is_not() {
    on_virtual_clock_with_sockets(async {
        let ((local, read), began) = (with_a_tuple().await, Instant::now());
        let (freed, deadline) = (began + Duration::from_secs(29), began + read.timeout);
        let hold_a_thread = |_| {
            let work = move |job: &Job| job.wait(async move { sleep_until(freed).await });
            local.compute(deadline, work)
        };
        let (_, gathered) = futures::join!(
            join_all((0..16).map(hold_a_thread)),
            local.gather(read.scope, listing(&read), deadline)
        );
        assert!(matches!(gathered, Ok((Share::Tuples(tuples), _)) if tuples.len() == 1));
        assert_eq!(began.elapsed().as_secs(), 29);
    });
}

#[test]
fn of_open_wishes() {
    on_virtual_clock_with_sockets(async {
        let ((local, read), sent) = (with_a_tuple().await, Arc::new(AtomicUsize::new(0)));
        let count = sent.clone();
        local.mesh.tap(Arc::new(move |seen: Seen<'_>| {
            count.fetch_add(
                (seen.kind == "registry.refresh" && !seen.is_reply).into(),
                SeqCst,
            );
            Fate::Deliver
        }));
        for (wishes, granted) in [(10_001, 10_000), (1, 1)] {
            (0..wishes).for_each(|_| local.refresh_soon(&read, "urn:a".into()));
            sleep(Duration::from_secs(1)).await;
            assert_eq!(sent.swap(0, SeqCst), granted);
        }
    });
}

/// No provider answers, so a fetch that had to wait for its turn ends ten seconds after the others.
#[test]
fn of_fetches_at_a_time_and_the_time_for_one() {
    // Origins share their limits by hash, so the host's own is tried with few fetches to each.
    for (origins, limit) in [(1, 16), (65, 128)] {
        on_virtual_clock_with_sockets(async {
            let silent =
                Vec::from_iter((0..origins).map(|_| TcpListener::bind("127.0.0.1:0").unwrap()));
            let addresses = Vec::from_iter(
                silent
                    .iter()
                    .map(|one| one.local_addr().unwrap().to_string()),
            );
            let local = start(
                OperatingSystem::default(),
                &format!("outbound: {{allow: {addresses:?}}}"),
            )
            .local;
            let began = Instant::now();
            let fetch = async |number: usize| {
                let link = format!("http://{}/{number}", addresses[number % origins]);
                let outcome = local.pull(&link, None, Urgency::Demanded).await;
                assert_eq!(outcome.unwrap_err(), "it did not answer within 10 s");
                began.elapsed().as_secs()
            };
            let mut ended = join_all((0..=limit).map(fetch)).await;
            ended.sort_unstable();
            assert_eq!(ended, [vec![10; limit], vec![20]].concat());
        });
    }
}
