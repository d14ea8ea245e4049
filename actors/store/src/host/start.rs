//! Reads a disk at start, checks that it is this host's, and starts its replicas.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use worldtree_mesh::Mesh;
use worldtree_topology::HostName;

use super::LocalStore;
use crate::disk::{Durability, Engine, Op, Table};
use crate::layout::{DiskId, Group, Layout, Member};
use crate::replica::ReplicaSpec;
use crate::{Disk, Options, StoreError};

const OWNER: &[u8] = b"owner";

#[derive(Serialize, Deserialize)]
struct Owner {
    host: HostName,
    disk: DiskId,
}

pub(super) struct Stored {
    pub disk: DiskId,
    layouts: Vec<Layout>,
    specs: Vec<ReplicaSpec>,
}

/// Opens the disk. A damaged store gives way to an empty one, if other hosts or a snapshot can fill that.
///
/// No part of it is kept, because the damage may have hit a vote or an entry that a majority counts
/// on. The empty store gets a new identity, so it is a member of no group and votes in none. The
/// groups then hand over as after the loss of a disk.
pub(super) fn mount(disk: Disk, mesh: &Mesh, options: &Options) -> Result<Engine, StoreError> {
    let view = mesh.view();
    let mut hosts = view.topology.hosts();
    let has_peers = !view.solo() && hosts.any(|host| host.name != *mesh.host() && !host.partner);
    match disk.clone().mount() {
        Err(StoreError::DamagedStore { cause, .. }) if has_peers || options.restore => {
            tracing::error!("the store is damaged, so this host starts with an empty one: {cause}");
            disk.set_aside(&cause)?.mount()
        }
        mounted => mounted,
    }
}

pub(super) fn read(engine: &Engine, mesh: &Mesh) -> Result<Stored, StoreError> {
    let read_view = engine.read_view()?;
    let owner: Option<Owner> = read_view.record(Table::Host, OWNER)?;
    let (layouts, specs): (Vec<Layout>, _) = (
        read_view.records(Table::Layouts)?,
        read_view.records(Table::Replicas)?,
    );
    if let Some(owner) = &owner {
        let view = mesh.view();
        let is_ours = owner.host == *mesh.host();
        let hosts = layouts
            .iter()
            .flat_map(Layout::all_groups)
            .flat_map(Group::hosts);
        // Under its own name, only playing every host would cut the leaves off from their other copies.
        let is_cut_off = |host| !is_ours || (view.solo() && view.topology.host(host).is_some());
        if hosts.filter(|host| **host != owner.host).any(is_cut_off) {
            return Err(StoreError::OtherHost {
                owner: owner.host.to_string(),
            });
        }
        if is_ours {
            return Ok(Stored {
                disk: owner.disk,
                layouts,
                specs,
            });
        }
    }
    let mut stored = Stored {
        disk: DiskId(mesh.random()),
        layouts,
        specs,
    };
    // Not awaited: whatever relies on this is committed after it.
    drop(engine.commit(adopt(&mut stored, mesh), Durability::Synced));
    Ok(stored)
}

/// Makes a new disk this host's, or one that a single host of another name has written.
///
/// That host may have been renamed, or its directory copied. In case of the second the leaves
/// start a younger history, which yields to the original should the two ever meet.
fn adopt(stored: &mut Stored, mesh: &Mesh) -> Vec<Op> {
    let member = Member {
        host: mesh.host().clone(),
        disk: stored.disk,
    };
    let origin = super::new_origin(mesh);
    let mut ops = vec![Op::record(
        Table::Host,
        OWNER,
        &Owner {
            host: member.host.clone(),
            disk: member.disk,
        },
    )];
    for layout in &mut stored.layouts {
        let history = (layout.key, layout.origin);
        layout.origin = origin.max(layout.origin + 1);
        layout.began_empty = false;
        for group in layout.groups.iter_mut().chain(&mut layout.sources) {
            group.members = vec![member.clone()];
        }
        ops.push(Op::record(Table::Layouts, layout.key.to_bytes(), layout));
        for spec in stored
            .specs
            .iter_mut()
            .filter(|spec| (spec.key, spec.origin) == history)
        {
            (spec.origin, spec.began_empty) = (layout.origin, false);
            for group in spec.sources.iter_mut().chain([&mut spec.group]) {
                group.members = vec![member.clone()];
            }
            ops.push(spec.record());
        }
    }
    ops
}

pub(super) fn resume(local: &Arc<LocalStore>, stored: Stored) -> Result<(), StoreError> {
    let mut specs = BTreeMap::<_, Vec<_>>::new();
    for spec in stored.specs {
        specs.entry(spec.key).or_default().push(spec);
    }
    for layout in stored.layouts {
        let specs = specs.remove(&layout.key).unwrap_or_default();
        local.leaf(layout.key).resume(local, layout, specs)?;
    }
    Ok(())
}
