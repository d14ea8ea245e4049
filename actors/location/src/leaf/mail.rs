//! A client's update on its way to the leaf of its address, and the answer.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_mesh::Mail;

use crate::api::{Caller, Inserted, Labels, LocationError};
use crate::instance::{Health, Instance, MachineState};
use crate::probe::Probe;
use crate::values::{Address, Handle, PropertyMap};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Update {
    pub caller: Caller,
    pub handle: Handle,
    pub address: Address,
    pub change: Change,
}

impl Mail for Update {
    const KIND: &'static str = "location.update";
    const ALWAYS_ANSWERED: bool = true;
    type Reply = Receipt;
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Change {
    /// With `arriving`, the object has moved here, so the address is enabled again.
    Insert {
        properties: PropertyMap,
        ttl: Option<Duration>,
        check: Option<Probe>,
        arriving: bool,
        #[serde(default)]
        labels: Option<Labels>,
    },
    Disable,
    Delete,
    /// Adds or replaces an instance, and the address too if it is new.
    Enrol(Instance),
    /// Replaces an instance, provided that it still has these details. A writer that read it first
    /// then neither undoes another's change nor brings back what was withdrawn.
    Amend {
        instance: Instance,
        expected: String,
    },
    /// Changes nothing, and is answered once the check of a plain insert has had its first try.
    AwaitFirstTry,
    Withdraw {
        instance: String,
    },
    Maintain {
        instance: String,
        reason: Option<String>,
    },
    SetMachine {
        instance: String,
        machine: Option<MachineState>,
    },
    /// A heartbeat that passes, provided that the instance still has this version.
    Beat {
        instance: String,
        check: String,
        version: u64,
    },
    /// A heartbeat.
    Report {
        instance: String,
        check: String,
        health: Health,
        output: String,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Receipt {
    Done(Result<Inserted, LocationError>),
    /// The partition stopped. The update may have been stored, but will not be applied later, so
    /// it is safe to send it to the partition's successor.
    Interrupted,
}
