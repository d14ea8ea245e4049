//! All that decides whether one address is handed out, and how each update changes it.

use super::Change;
use crate::api::{LimitError, LocationError};
use crate::instance::{Check, Health, Instance, MAX_INSTANCES, Test};
use crate::values::Handle;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Eligibility {
    /// The object has said that it will move.
    pub left: bool,
    pub instances: Vec<Instance>,
}

/// What a change leaves to be done.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Consequence {
    Store,
    /// Only a check's output may differ, which is not worth a write.
    Show,
    Remove,
}

impl Eligibility {
    pub fn is_disabled(&self, handle: &Handle) -> bool {
        let best = self.instances.iter().map(Instance::health).min();
        self.left || best == Some(Health::Critical) && !handle.is_machine()
    }

    pub fn weight(&self) -> u16 {
        let weights = self.instances.iter().filter_map(Instance::weight);
        weights.max().unwrap_or(1)
    }

    /// Whether the check of a plain insert has yet to be tried.
    pub fn awaits_first_try(&self) -> bool {
        self.check("", "").is_some_and(Check::is_untried)
    }

    pub fn check(&self, instance: &str, check: &str) -> Option<&Check> {
        self.instances
            .iter()
            .find(|one| one.id == instance)?
            .checks
            .iter()
            .find(|one| one.id == check)
    }

    pub fn change(&mut self, change: &Change) -> Result<Consequence, LocationError> {
        match change {
            Change::Insert {
                arriving,
                check,
                labels,
                ..
            } => {
                self.left &= !arriving;
                match Instance::of_insert(check.as_ref(), labels.as_ref()) {
                    Some(instance) => self.enrol(instance)?,
                    None => self.instances.retain(|instance| !instance.id.is_empty()),
                }
            }
            Change::Enrol(instance) => self.enrol(instance.clone())?,
            Change::Amend { instance, expected } => {
                if self.instances[self.place_of(&instance.id)?].details != *expected {
                    return Err(LocationError::NotFound);
                }
                self.enrol(instance.clone())?;
            }
            Change::AwaitFirstTry => {}
            Change::Disable => self.left = true,
            Change::Delete => return Ok(Consequence::Remove),
            Change::Withdraw { instance } => {
                let place = self.place_of(instance)?;
                self.instances.remove(place);
                if self.instances.is_empty() {
                    return Ok(Consequence::Remove);
                }
            }
            Change::Maintain { instance, reason } => {
                let place = self.place_of(instance)?;
                self.instances[place].maintenance.clone_from(reason);
                // The catalog shows `will-move` as maintenance, so the end of that ends it too.
                self.left &= reason.is_some();
            }
            Change::SetMachine { instance, machine } => {
                let place = self.place_of(instance)?;
                self.instances[place].machine.clone_from(machine);
            }
            Change::Beat {
                instance,
                check,
                version,
            } => {
                if self.instances[self.place_of(instance)?].version() != *version {
                    return Err(LocationError::NotFound);
                }
                return self.note(instance, check, Health::Passing, String::new());
            }
            Change::Report {
                instance,
                check,
                health,
                output,
            } => {
                let is_probed = self
                    .check(instance, check)
                    .is_some_and(|check| matches!(check.test, Test::Probe(_)));
                if is_probed {
                    return Err(LocationError::NotFound);
                }
                return self.note(instance, check, *health, output.clone());
            }
        }
        Ok(Consequence::Store)
    }

    pub fn note(
        &mut self,
        instance: &str,
        check: &str,
        health: Health,
        output: String,
    ) -> Result<Consequence, LocationError> {
        let place = self.place_of(instance)?;
        let check = self.instances[place]
            .checks
            .iter_mut()
            .find(|one| one.id == check)
            .ok_or(LocationError::NotFound)?;
        let before = check.health;
        check.judge(health, output);
        Ok(match check.health == before {
            true => Consequence::Show,
            false => Consequence::Store,
        })
    }

    fn place_of(&self, instance: &str) -> Result<usize, LocationError> {
        self.instances
            .iter()
            .position(|one| one.id == instance)
            .ok_or(LocationError::NotFound)
    }

    fn enrol(&mut self, mut instance: Instance) -> Result<(), LimitError> {
        match self.place_of(&instance.id) {
            Ok(place) => {
                instance.inherit(&self.instances[place]);
                self.instances[place] = instance;
            }
            Err(_) => {
                if self.instances.len() >= MAX_INSTANCES {
                    // A program that takes a new id at each start leaves the old ones behind.
                    let oldest = self.instances.iter().position(is_abandoned);
                    self.instances.remove(oldest.ok_or(LimitError::Instances)?);
                }
                self.instances.push(instance);
            }
        }
        Ok(())
    }
}

/// Whether it is a registration that fails a check, and that nobody has set aside on purpose.
fn is_abandoned(instance: &Instance) -> bool {
    !instance.id.is_empty()
        && instance.maintenance.is_none()
        && instance
            .checks
            .iter()
            .any(|check| check.health == Health::Critical)
}
