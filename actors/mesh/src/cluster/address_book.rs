//! How to reach each host, including what an edit took out of the file but a handover still needs.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use worldtree_topology::{HostName, Protection, Topology};

use crate::clock::WallTime;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct AddressBook {
    /// This host too.
    pub contacts: BTreeMap<HostName, Contact>,
    /// The folder of certificates, relative to the topology file. `None` means plain TCP.
    pub certificates: Option<PathBuf>,
    /// Whether plain TCP is allowed off loopback.
    pub waived: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contact {
    pub advertise: Option<String>,
    pub listen: Vec<SocketAddr>,
    pub partner: bool,
    pub removed: Option<Removal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Removal {
    /// The number of the first revision without the host.
    pub revision: u64,
    pub at: WallTime,
}

impl Contact {
    /// Whether the host's word that it retired in revision `retired` is about this removal.
    pub fn is_retired(&self, retired: Option<u64>) -> bool {
        self.removed
            .is_some_and(|removal| retired >= Some(removal.revision))
    }
}

impl AddressBook {
    /// The address book once `topology` is in force. Going back to a one-host file drops the other
    /// hosts, and often the mesh address and certificates too; all three stay for the handover.
    pub fn after(&self, topology: &Topology, removal: Removal) -> Self {
        let mut next = Self::default();
        for host in topology.hosts() {
            let contact = Contact {
                advertise: host.mesh.as_ref().map(|mesh| mesh.advertise.clone()),
                listen: host
                    .mesh
                    .as_ref()
                    .map(|mesh| mesh.listen.clone())
                    .unwrap_or_default(),
                partner: host.partner,
                removed: None,
            };
            next.contacts.insert(host.name.clone(), contact);
        }
        next.keep_hosts_of(self, removal);
        let handing_over = next.contacts.len() > topology.hosts().len();
        for (name, contact) in &mut next.contacts {
            if let (true, None, Some(old)) =
                (handing_over, &contact.advertise, self.contacts.get(name))
            {
                (contact.advertise, contact.listen) = (old.advertise.clone(), old.listen.clone());
            }
        }
        (next.certificates, next.waived) = match &topology.security().mesh {
            Protection::Path(folder) => (Some(folder.clone()), false),
            Protection::Waived => (None, true),
            Protection::Unset if handing_over => (self.certificates.clone(), self.waived),
            Protection::Unset => (None, false),
        };
        next
    }

    /// Adds the hosts that only `old` has, as removed. A partner holds no data, so it goes at once.
    pub fn keep_hosts_of(&mut self, old: &Self, removal: Removal) {
        for (name, contact) in old.contacts.iter().filter(|(_, contact)| !contact.partner) {
            let removed = contact.removed.or(Some(removal));
            self.contacts
                .entry(name.clone())
                .or_insert_with(|| Contact {
                    removed,
                    ..contact.clone()
                });
        }
    }
}
