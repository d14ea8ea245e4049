//! One host becomes three and one again by edits alone, and no client notices.

use std::cell::{Cell, RefCell};

use futures::future::{join, join_all};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use worldtree_mesh::HostStatus;

use super::*;

const HOSTS: [&str; 3] = ["a", "b", "c"];
const PLACES: [&str; 4] = ["london", "paris", "boston", "seattle"];

fn spread_over(hosts: &[&str], leaf: &str, partitions: u16) -> String {
    let listeners =
        |(name, n)| format!("{name}: {{api: 127.0.0.1:740{n}, mesh: 127.0.0.1:744{n}}}");
    let listeners: Vec<_> = hosts.iter().zip(0..).map(listeners).collect();
    format!(
        "version: 1
hosts: {{{}}}
tree:
  world:
    hosts: [{}]
    partitions: {partitions}
    children:
      europe: {{partitions: {partitions}, children: {{london: {{{leaf}}}, paris: {{{leaf}}}}}}}
      america: {{children: {{boston: {{{leaf}}}, seattle: {{}}}}}}",
        listeners.join(", "),
        hosts.join(", "),
    )
}

struct Load<'a> {
    tree: &'a Tree,
    dice: RefCell<SmallRng>,
    /// The hosts that a load balancer would send requests to.
    serving: RefCell<Vec<&'static str>>,
    /// The objects whose insert was acknowledged. Each address is its handle.
    live: RefCell<Vec<String>>,
    stopping: Cell<bool>,
}

impl Load<'_> {
    fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices.choose(&mut self.dice.borrow_mut()).unwrap().clone()
    }

    async fn pause(&self, most_millis: u64) {
        let millis = self.dice.borrow_mut().random_range(1..=most_millis);
        self.tree.advance(Duration::from_millis(millis)).await;
    }

    fn client(&self) -> Client {
        let host = self.pick(&self.serving.borrow());
        self.tree.client_of(host).unwrap()
    }

    async fn insert(&self, handle: String) {
        let insert = self.client().insert(&handle, &handle, self.pick(&PLACES));
        insert.await.unwrap();
        self.live.borrow_mut().push(handle);
    }

    async fn find(&self, handle: &str) {
        let found = nearest(&self.client(), handle, self.pick(&PLACES)).await;
        assert_eq!(found, handle);
    }

    async fn keep_writing(&self, writer: usize) {
        for number in (0..).take_while(|_| !self.stopping.get()) {
            let handle = format!("object-{writer}-{number}");
            self.insert(handle.clone()).await;
            self.find(&handle).await;
            self.pause(200).await;
        }
    }

    async fn keep_reading(&self) {
        while !self.stopping.get() {
            let handle = self.pick(&self.live.borrow());
            self.find(&handle).await;
            self.pause(100).await;
        }
    }

    async fn until(&self, what: &str, holds: impl Fn() -> bool) {
        for _ in 0..1200 {
            self.tree.advance(Duration::from_millis(50)).await;
            if holds() {
                return;
            }
        }
        panic!("{what} took a minute");
    }

    async fn grow_and_shrink(&self, one: &str) {
        let (tree, own) = (self.tree, |host| self.tree.internals(host).unwrap());
        let three = spread_over(&HOSTS, "copies: 3, partitions: 2", 4);
        tree.edit("a", &three).await.unwrap();
        for host in ["b", "c"] {
            // Some start while they are still presumed up, and others once they count as down.
            self.pause(4000).await;
            tree.start(host).await.unwrap();
            tree.ready().await.unwrap();
            self.serving.borrow_mut().push(host);
        }
        let has_its_share = |host| {
            let (mesh, store) = (own(host).mesh, own(host).store);
            let agrees = |other: &HostStatus| other.revision == Some(mesh.view().revision);
            mesh.hosts().iter().all(agrees)
                && store.handovers().is_empty()
                && !store.shards().is_empty()
        };
        self.until("growing", || HOSTS.into_iter().all(has_its_share))
            .await;
        self.pause(4000).await;

        tree.edit(self.pick(&HOSTS), one).await.unwrap();
        let retired = || {
            own("a")
                .mesh
                .hosts()
                .iter()
                .filter(|host| host.retired)
                .count()
        };
        self.until("shrinking", || retired() == 2).await;
        self.serving.replace(vec!["a"]);
        // Lets the requests end that the two have taken.
        tree.advance(seconds(3)).await;
        for host in ["b", "c"] {
            tree.crash(host).unwrap();
        }
        tree.advance(seconds(6)).await;
        self.stopping.set(true);
    }
}

#[test]
fn no_request_fails_while_one_host_becomes_three_and_one_again() {
    for seed in 0..8 {
        println!("seed {seed}");
        testing::run(async {
            let one = spread_over(&["a"], "", 1);
            let tree = Tree::spawn_hosts(&one, seed).await.unwrap();
            let load = Load {
                tree: &tree,
                dice: SmallRng::seed_from_u64(seed).into(),
                serving: vec!["a"].into(),
                live: RefCell::default(),
                stopping: Cell::new(false),
            };
            join_all((0..100).map(|number| load.insert(format!("resident-{number}")))).await;
            let clients = (0..4).map(|writer| join(load.keep_writing(writer), load.keep_reading()));
            join(join_all(clients), load.grow_and_shrink(&one)).await;
            for handle in load.live.take() {
                load.find(&handle).await;
            }
        });
    }
}
