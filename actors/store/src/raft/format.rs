//! Pins the bytes that format 1 stores. If this fails, existing data directories have become unreadable.

use std::fmt::Write;
use std::sync::Arc;

use openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use openraft::{CommittedLeaderId, Entry, EntryPayload, LogId, RaftLogReader, Vote};
use worldtree_topology::{DomainId, Role, Slice};

use super::log::Log;
use super::state::RaftAdapter;
use super::{TermCommand, Types};
use crate::Disk;
use crate::disk::{Durability, Op, Table};
use crate::layout::{DesiredLayout, DiskId, Disks, GroupId, Layout, LeafKey};
use crate::replica::ReplicaSpec;
use crate::replica::group_state::Command;
use crate::replica::machine::StateMachine;
use crate::replica::storage::ReplicaStorage;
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
    let orders = commands.map(|command| EntryPayload::Normal(TermCommand { term: 3, command }));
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
        .towards(
            &DesiredLayout(vec![disks.keys().cloned().collect()]),
            &disks,
            || 9,
        )
        .unwrap();
    let (engine, group) = (Disk::memory().mount().unwrap(), GroupId(9));
    let mut ops: Vec<Op> = ReplicaSpec::new(&layout, &layout.groups[0])
        .creation()
        .collect();
    ops.push(Op::record(Table::Layouts, key.to_bytes(), &layout));
    engine.commit(ops, Durability::Synced).await.unwrap();

    let storage = ReplicaStorage::new(engine.clone(), group);
    let mut state =
        RaftAdapter::open(Arc::new(StateMachine::open(storage.clone()).unwrap())).unwrap();
    let mut log = Log {
        storage,
        applied: state.reached.subscribe(),
    };
    log.save_vote(&Vote::new_committed(3, 1)).await.unwrap();
    log.blocking_append(entries(&layout)).await.unwrap();
    state
        .apply(log.try_get_log_entries(..).await.unwrap())
        .await
        .unwrap();
    let read_view = engine.read_view().unwrap();
    log.purge(LogId::default()).await.unwrap();

    let mut dump = String::new();
    let purged = engine.read_view().unwrap();
    for table in [
        Table::Layouts,
        Table::Replicas,
        Table::State,
        Table::Data(group),
        Table::Log(group),
    ] {
        let read_view = if table == Table::State {
            &purged
        } else {
            &read_view
        };
        for (key, value) in read_view.page(table, &Span::ALL, usize::MAX).unwrap().rows {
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
