//! Measures one host's store on the disk that holds the temporary folder.
//!
//! `cargo bench -p worldtree-store --bench disk -- ROWS`; the default is a million rows.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use tempfile::TempDir;
use tokio::sync::watch::Receiver;
use worldtree_mesh::{Clock, Mesh, fresh_seed};
use worldtree_store::{Disk, Options, Store, Tenure, Write};
use worldtree_topology::{DomainId, Role, Topology, stable_hash};

const VALUE: [u8; 400] = [7; 400];
const WRITERS: u64 = 256;
const RUN: Duration = Duration::from_secs(3);

fn topology(leaves: usize, partitions: u16) -> Arc<Topology> {
    let leaves: String = (0..leaves)
        .map(|number| format!("l{number}: {{partitions: {partitions}}}, "))
        .collect();
    let text = format!(
        "version: 1\nhosts: {{a: {{api: 127.0.0.1:7400}}}}\ntree: {{world: {{children: {{{leaves}}}}}}}"
    );
    Arc::new(Topology::parse(&text).unwrap())
}

fn key(number: u64) -> Vec<u8> {
    [stable_hash(&number.to_be_bytes()), number]
        .map(u64::to_be_bytes)
        .concat()
}

struct Host {
    mesh: Mesh,
    store: Store,
    tenures: Receiver<Vec<Tenure>>,
}

impl Host {
    async fn start(what: &str, directory: &Path, leaves: usize) -> Self {
        let mesh = Mesh::solo(topology(leaves, 1), Clock::system(), fresh_seed());
        let started = Instant::now();
        let store = Store::open(
            mesh.clone(),
            Disk::directory(directory).unwrap(),
            Options::default(),
        )
        .unwrap();
        let tenures = store.tenures(Role::Registry, DomainId::of_leaf("l0"));
        store.ready().await;
        println!("{what}: ready in {:.0?}", started.elapsed());
        Self {
            mesh,
            store,
            tenures,
        }
    }

    fn tenure(&self) -> Tenure {
        self.tenures.borrow()[0].clone()
    }
}

/// The peer: the same rows into redb, each in a synced commit of its own.
fn plain_commits_per_second(directory: &Path) -> f64 {
    let database = redb::Database::create(directory.join("peer.redb")).unwrap();
    let table = redb::TableDefinition::<&[u8], &[u8]>::new("rows");
    let (started, mut count) = (Instant::now(), 0);
    while started.elapsed() < RUN {
        let transaction = database.begin_write().unwrap();
        transaction
            .open_table(table)
            .unwrap()
            .insert(&*key(count), &VALUE[..])
            .unwrap();
        transaction.commit().unwrap();
        count += 1;
    }
    count as f64 / started.elapsed().as_secs_f64()
}

async fn writes_per_second(tenure: &Tenure) -> f64 {
    let started = Instant::now();
    let writer = async |first: u64| {
        let mut count = 0;
        while started.elapsed() < RUN {
            tenure
                .write(vec![Write::Put(key(count * WRITERS + first), VALUE.into())])
                .await
                .unwrap();
            count += 1;
        }
        count
    };
    join_all((0..WRITERS).map(writer)).await.iter().sum::<u64>() as f64
        / started.elapsed().as_secs_f64()
}

async fn many_leaves() {
    let directory = TempDir::new().unwrap();
    Host::start("312 new leaves", directory.path(), 312)
        .await
        .store
        .close()
        .await;
    let host = Host::start("312 stored leaves", directory.path(), 312).await;
    let (peer, own) = (
        plain_commits_per_second(directory.path()),
        writes_per_second(&host.tenure()).await,
    );
    println!(
        "{WRITERS} writers: {own:.0} writes/s, {:.1} times a commit for each ({peer:.0}/s)",
        own / peer
    );
    host.store.close().await;
}

async fn many_rows(rows: u64) {
    let (directory, crashed) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let host = Host::start("one new leaf", directory.path(), 1).await;
    let started = Instant::now();
    for batch in 0..rows.div_ceil(10_000) {
        let puts = (0..10_000).map(|number| Write::Put(key(batch * 10_000 + number), VALUE.into()));
        host.tenure().write(puts.collect()).await.unwrap();
    }
    println!("{rows} rows in writes of 10,000: {:.1?}", started.elapsed());
    println!(
        "{WRITERS} writers over them: {:.0} writes/s",
        writes_per_second(&host.tenure()).await
    );
    // A copy of a file that is open is what `kill -9` leaves.
    let bytes = std::fs::copy(
        directory.path().join("store.redb"),
        crashed.path().join("store.redb"),
    )
    .unwrap();
    println!("their file: {} MiB", bytes >> 20);
    host.store.close().await;
    drop(directory);

    let mut host = Host::start("after a crash", crashed.path(), 1).await;
    let started = Instant::now();
    let rows = host.tenure().load().await.unwrap().len();
    println!("loading {rows} rows: {:.1?}", started.elapsed());

    let started = Instant::now();
    host.mesh.reload(topology(1, 2)).unwrap();
    host.tenures
        .wait_for(|tenures| tenures.iter().all(|tenure| tenure.shard().slice.count == 2))
        .await
        .unwrap();
    let sealed = Instant::now();
    host.tenures
        .wait_for(|tenures| tenures.len() == 2)
        .await
        .unwrap();
    println!(
        "splitting them: {:.1?}, of which {:.0?} without a tenure",
        started.elapsed(),
        sealed.elapsed()
    );
    let started = Instant::now();
    while host.store.shards().len() > 2 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    let first = host
        .tenures
        .borrow()
        .iter()
        .find(|tenure| tenure.shard().slice.index == 0)
        .unwrap()
        .clone();
    let mut slowest = Duration::ZERO;
    while started.elapsed() < RUN {
        let sent = Instant::now();
        first
            .write(vec![Write::Put(vec![0], VALUE.into())])
            .await
            .unwrap();
        slowest = slowest.max(sent.elapsed());
    }
    println!("slowest write while the old rows are deleted: {slowest:.0?}");
    host.store.close().await;
}

fn main() {
    actix::System::new().block_on(async {
        many_leaves().await;
        let rows = std::env::args().find_map(|argument| argument.parse().ok());
        many_rows(rows.unwrap_or(1_000_000)).await;
    });
}
