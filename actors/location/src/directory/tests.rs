//! A leaf and its parent, wired by hand, for what whole trees cannot easily be made to do.

use worldtree_topology::Slice;

use super::signal::State;
use super::*;

struct Pair {
    parent: Directory,
    leaf: Directory,
    now: Time,
    /// Every signal so far, with whether it went up.
    wire: Vec<(bool, Signal)>,
}

impl Pair {
    fn new() -> Self {
        let text = "version: 1\nhosts: {a: {api: 127.0.0.1:1}}\ntree: {top: {children: {leaf}}}";
        let topology = Arc::new(Topology::parse(text).unwrap());
        let start = |name| {
            let domain = topology.resolve(name).unwrap();
            let position = Position::new(
                &topology,
                domain,
                ActorKey {
                    domain: domain.id,
                    slice: Slice::WHOLE,
                },
                false,
            );
            let mut directory = Directory::new(position, topology.clone(), Time::ZERO, WallTime(0));
            directory.start(1, Time::NEVER, &"a".into(), |_| "a".into());
            directory
        };
        let mut pair = Self {
            parent: start("top"),
            leaf: start("leaf"),
            now: Time::ZERO,
            wire: Vec::new(),
        };
        pair.run(Duration::from_secs(3));
        pair
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.now += Duration::from_millis(50);
            for up in [true, false] {
                let (from, to) = if up {
                    (&mut self.leaf, &mut self.parent)
                } else {
                    (&mut self.parent, &mut self.leaf)
                };
                from.advance(self.now);
                to.advance(self.now);
                from.tick();
                let mut effects = Vec::new();
                from.take_effects(&mut effects);
                for effect in effects {
                    if let Effect::Send(_, signal) = effect {
                        self.wire.push((up, signal.clone()));
                        to.receive("a".into(), signal);
                    }
                }
            }
        }
    }

    fn insert(&mut self, name: &str) -> Handle {
        let handle: Handle = name.parse().unwrap();
        let leaf = self.leaf.position.domain();
        let (address, properties) = ("x".parse().unwrap(), Default::default());
        self.leaf.put_contact(
            &handle,
            Contact {
                address,
                leaf,
                properties,
                since: WallTime(0),
                weight: 1,
                disabled: false,
            },
        );
        handle
    }
}

#[test]
fn digests_find_and_mend_a_missing_and_a_dangling_pointer() {
    let mut pair = Pair::new();
    let handles: Vec<Handle> = (0..1000)
        .map(|number| pair.insert(&number.to_string()))
        .collect();
    pair.run(Duration::from_secs(1));
    let (leaf, ghost) = (pair.leaf.position.domain(), "ghost".parse().unwrap());
    pair.parent
        .fill_field(&handles[7], leaf, State::Gone, Cause::Repair);
    pair.parent
        .fill_field(&ghost, leaf, State::Pointer(Maps::default()), Cause::Repair);

    pair.wire.clear();
    pair.run(Duration::from_secs(2));
    assert!(pair.parent.record(&handles[7]).is_some() && pair.parent.record(&ghost).is_none());
    assert_eq!(pair.parent.record_count(), 1000);
    assert!(pair.parent.is_vouched(leaf, ghost.slot(), pair.now));
    let spans = pair.wire.iter().map(|(_, signal)| match &signal.body {
        Body::Up(Up::Chunk(chunk)) => chunk.spans.len(),
        _ => 0,
    });
    assert_eq!(spans.sum::<usize>(), 2, "only the slots that differ travel");
}

#[test]
fn a_slot_larger_than_a_chunk_arrives_whole() {
    let mut pair = Pair::new();
    let in_one_slot = |name: &String| name.parse::<Handle>().unwrap().slot().0 == 255;
    let names: Vec<String> = (0_u32..)
        .map(|number| number.to_string())
        .filter(in_one_slot)
        .take(2600)
        .collect();
    names[..100].iter().for_each(|name| drop(pair.insert(name)));
    pair.run(Duration::from_secs(1));
    pair.leaf.open(0);
    names[100..].iter().for_each(|name| drop(pair.insert(name)));
    pair.leaf
        .remove_contact(&names[50].parse().unwrap(), &"x".parse().unwrap());
    pair.run(Duration::from_secs(1));
    assert!(pair.parent.handles().eq(pair.leaf.handles()));
    assert_eq!(pair.parent.record_count(), 2599);
}

#[test]
fn old_signals_played_again_bring_nothing_back() {
    let mut pair = Pair::new();
    let handle = pair.insert("printer");
    pair.run(Duration::from_secs(1));
    pair.leaf.remove_contact(&handle, &"x".parse().unwrap());
    pair.run(Duration::from_secs(1));
    for (up, signal) in pair.wire.clone().into_iter().rev() {
        if up { &mut pair.parent } else { &mut pair.leaf }.receive("a".into(), signal);
        assert_eq!(
            (pair.parent.record_count(), pair.leaf.record_count()),
            (0, 0)
        );
    }
}

#[test]
fn a_vouch_timed_by_an_earlier_start_of_the_parent_counts_for_nothing() {
    let old = Pair::new();
    let mut parent = Directory::new(
        old.parent.position.clone(),
        old.parent.topology.clone(),
        Time::ZERO,
        WallTime(0),
    );
    // The same number, so that the chunk is taken and only the clock differs.
    parent.start(1, Time::NEVER, &"a".into(), |_| "a".into());
    let (leaf, slot) = (old.leaf.position.domain(), worldtree_topology::Slot(0));
    for (_, signal) in old.wire.into_iter().filter(|(up, _)| *up) {
        parent.receive("a".into(), signal);
        assert!(!parent.is_vouched(leaf, slot, Time::ZERO));
    }
}

#[test]
fn digests_from_an_earlier_start_of_the_parent_leave_no_object_out() {
    let mut pair = Pair::new();
    let handle = pair.insert("printer");
    pair.run(Duration::from_secs(1));
    pair.wire.clear();
    pair.leaf.open(0);
    pair.run(Duration::from_millis(50));
    let open = pair
        .wire
        .iter()
        .find_map(|(_, signal)| matches!(signal.body, Body::Up(Up::Open)).then(|| signal.clone()));

    // The leaf has the old digests, which equal its own. A repeat of its `Open` finds a new parent.
    let (position, topology) = (pair.parent.position.clone(), pair.parent.topology.clone());
    pair.parent = Directory::new(position, topology, pair.now, WallTime(0));
    pair.parent
        .start(1000, Time::NEVER, &"a".into(), |_| "a".into());
    pair.parent.receive("a".into(), open.unwrap());
    for _ in 0..40 {
        pair.run(Duration::from_millis(50));
        let is_there = pair.parent.record(&handle).is_some();
        assert_eq!(pair.parent.children_are_synced(), is_there);
    }
    assert!(pair.parent.children_are_synced());
}

#[test]
fn a_promise_is_as_short_as_the_parent_asks_and_the_tenure_allows() {
    let mut pair = Pair::new();
    let (leaf, slot) = (pair.leaf.position.domain(), worldtree_topology::Slot(0));
    let is_vouched_in = |pair: &Pair, millis| {
        let then = pair.now + Duration::from_millis(millis);
        pair.parent.is_vouched(leaf, slot, then)
    };
    assert!(is_vouched_in(&pair, 300) && !is_vouched_in(&pair, 900));
    pair.leaf.limit_promises(pair.now + Duration::from_secs(1));
    pair.run(Duration::from_secs(1));
    assert!(!is_vouched_in(&pair, 0));
}

#[test]
fn nothing_rests_on_either_end_once_it_has_wound_down() {
    for is_parent in [true, false] {
        let mut pair = Pair::new();
        let leaving = if is_parent {
            &mut pair.parent
        } else {
            &mut pair.leaf
        };
        leaving.wind_down();
        let end = leaving.promises_end();
        pair.run(end.since(pair.now));
        assert!(pair.leaf.uplinks[0].promised_until <= pair.now);
        pair.run(Duration::from_secs(3));
        let uplink = &pair.leaf.uplinks[0];
        assert!(uplink.promised_until <= pair.now && uplink.session.number == 1);
    }
}

/// The nodes of one process, from the root down, and the signals that each has yet to handle.
struct Chain {
    topology: Arc<Topology>,
    nodes: Vec<(Directory, Vec<Signal>)>,
    settled: Vec<u64>,
}

impl Chain {
    fn start(&self, depth: usize, instance: u64) -> (Directory, Vec<Signal>) {
        let domain = self
            .topology
            .resolve(["top", "upper", "lower", "leaf"][depth])
            .unwrap();
        let key = ActorKey {
            domain: domain.id,
            slice: Slice::WHOLE,
        };
        let position = Position::new(&self.topology, domain, key, true);
        let mut node = Directory::new(position, self.topology.clone(), Time::ZERO, WallTime(0));
        node.start(instance, Time::NEVER, &"a".into(), |_| "a".into());
        (node, Vec::new())
    }

    /// Runs the nodes from this depth down until they are idle, as if those above were on a busy thread.
    fn run_from(&mut self, first: usize) {
        for depth in (first..self.nodes.len()).cycle().take(400) {
            let ((node, inbox), mut effects) = (&mut self.nodes[depth], Vec::new());
            node.take_effects(&mut effects);
            for signal in inbox.drain(..) {
                node.receive("a".into(), signal);
                node.take_effects(&mut effects);
            }
            for effect in effects {
                match effect {
                    Effect::Send(to, signal) => {
                        let mut nodes = self.nodes.iter_mut();
                        let node = nodes.find(|(node, _)| node.position.key == to.key);
                        node.unwrap().1.push(signal);
                    }
                    Effect::Settled(ticket) => self.settled.push(ticket),
                    _ => {}
                }
            }
        }
    }
}

#[test]
fn a_restarted_leaf_acknowledges_nothing_while_the_root_rests_on_its_standing_promise() {
    let tree = "{top: {children: {upper: {children: {lower: {children: {leaf}}}}}}}";
    let text = format!("version: 1\nhosts: {{a: {{api: 127.0.0.1:1}}}}\ntree: {tree}");
    let topology = Arc::new(Topology::parse(&text).unwrap());
    let mut chain = Chain {
        topology,
        nodes: Vec::new(),
        settled: Vec::new(),
    };
    chain.nodes = (0..4).map(|depth| chain.start(depth, 1)).collect();
    chain.run_from(0);
    assert!(chain.nodes[0].0.is_ready());

    chain.nodes[3] = chain.start(3, 2);
    chain.nodes[3].0.settle(&"web".parse().unwrap(), 7);
    chain.run_from(1);
    assert!(chain.nodes[0].0.is_ready() && chain.settled.is_empty());
    chain.run_from(0);
    assert_eq!(chain.settled, [7]);
    assert!(chain.nodes.iter().all(|(node, _)| node.is_ready()));
}
