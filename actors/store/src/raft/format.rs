//! Pins the bytes that format 1 stores. If this fails, existing data directories have become unreadable.

use std::fmt::Write;
use std::sync::Arc;

use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{CommittedLeaderId, Entry, EntryPayload, LogId, RaftLogReader, Vote};
use worldtree_topology::{DomainId, Role, Slice};

use super::log::Log;
use super::state::State;
use super::{Order, Types};
use crate::Disk;
use crate::disk::{Durability, Op, Table};
use crate::layout::{DiskId, Disks, GroupId, Layout, LeafKey, Wish};
use crate::replica::Charter;
use crate::replica::ledger::Command;
use crate::replica::machine::Machine;
use crate::replica::shelf::Shelf;
use crate::rows::{Change, Span};

fn entries(layout: &Layout) -> impl Iterator<Item = Entry<Types>> {
    let commands = [
        Command::Barrier,
        Command::Fill(vec![Change::Clear(Span::of(Slice::WHOLE))]),
        Command::Begin,
        Command::Write(vec![
            Change::Put("key".into(), "value".into()),
            Change::Delete("old".into()),
        ]),
        Command::Propose(layout.dissolve()),
        Command::Decide(layout.dissolve()),
        Command::Seal,
    ];
    let orders = commands.map(|command| EntryPayload::Normal(Order { term: 3, command }));
    let entry = |(payload, index)| Entry {
        log_id: LogId::new(CommittedLeaderId::new(3, 1), index),
        payload,
    };
    orders
        .into_iter()
        .chain([EntryPayload::Blank])
        .zip(1..)
        .map(entry)
}

#[tokio::test]
async fn records_are_stored_as_format_1_has_them() {
    let key = LeafKey {
        role: Role::Directory,
        leaf: DomainId::of_leaf("london"),
    };
    let disks: Disks = ["a", "b", "c"]
        .into_iter()
        .zip(1..)
        .map(|(host, disk)| (host.into(), DiskId(disk)))
        .collect();
    let layout = Layout::unfounded(key, 5)
        .towards(&Wish(vec![disks.keys().cloned().collect()]), &disks, || 9)
        .unwrap();
    let (engine, group) = (Disk::memory().mount().unwrap(), GroupId(9));
    let mut ops: Vec<Op> = Charter::new(&layout, &layout.groups[0])
        .creation()
        .collect();
    ops.push(Op::record(Table::Layouts, key.to_bytes(), &layout));
    engine.commit(ops, Durability::Synced).await.unwrap();

    let shelf = Shelf::new(engine.clone(), group);
    let mut state = State::open(Arc::new(Machine::open(shelf.clone()).unwrap())).unwrap();
    let mut log = Log {
        shelf,
        applied: state.reached.subscribe(),
    };
    log.save_vote(&Vote::new_committed(3, 1)).await.unwrap();
    log.blocking_append(entries(&layout)).await.unwrap();
    state
        .apply(log.try_get_log_entries(..).await.unwrap())
        .await
        .unwrap();
    let frame = engine.frame().unwrap();
    log.purge(LogId::default()).await.unwrap();

    let mut dump = String::new();
    let purged = engine.frame().unwrap();
    for table in [
        Table::Layouts,
        Table::Replicas,
        Table::State,
        Table::Data(group),
        Table::Log(group),
    ] {
        let frame = if table == Table::State {
            &purged
        } else {
            &frame
        };
        for (key, value) in frame.page(table, &Span::ALL, usize::MAX).unwrap().rows {
            writeln!(
                dump,
                "{} {} {}",
                table.name(),
                key.escape_ascii(),
                value.escape_ascii()
            )
            .unwrap();
        }
    }
    assert!(
        dump.lines().eq(include_str!("format-1.txt").lines()),
        "now stored:\n{dump}"
    );
}
