//! A contact record as people are shown it.

use worldtree_mesh::WallTime;

use super::Directory;
use super::history::History;
use super::record::{Field, Placement};
use crate::api::{AddressView, FieldView, RecordView};
use crate::search::mail::Inspection;
use crate::values::Handle;

impl Directory {
    pub fn inspect(&self, handle: &Handle, with_lifted: bool, wall: WallTime) -> Inspection {
        let fields = self
            .records
            .get(handle)
            .into_iter()
            .flat_map(|record| record.fields.iter());
        let mut below: Vec<_> = fields
            .filter(|f| f.content.is_pointer())
            .map(|f| f.child)
            .collect();
        let unvouched: Vec<_> = self
            .unvouched(handle.slot(), self.now)
            .filter(|child| !below.contains(child))
            .collect();
        below.extend(unvouched);
        Inspection {
            record: self.contact_record(handle, with_lifted, wall),
            below,
        }
    }

    /// The object's contact record, unless all that this node knows of it is stored further up.
    fn contact_record(
        &self,
        handle: &Handle,
        with_lifted: bool,
        wall: WallTime,
    ) -> Option<RecordView> {
        let record = self
            .records
            .get(handle)
            .filter(|record| with_lifted || record.placement() == Placement::Here)?;
        let initial = History::new(&self.mobility);
        let history = record.history().unwrap_or(&initial).value();
        Some(RecordView {
            domain: self.position.domain(),
            history: (!self.position.is_leaf()).then_some(history),
            fields: record
                .fields
                .iter()
                .map(|field| self.view_of(field, wall))
                .collect(),
        })
    }

    fn view_of(&self, field: &Field, wall: WallTime) -> FieldView {
        let addresses = field.content.contacts().iter().map(|contact| AddressView {
            address: contact.address.clone(),
            leaf: contact.leaf,
            properties: contact.properties,
            age: wall.since(contact.since),
            disabled: contact.disabled,
        });
        FieldView {
            subdomain: field.child,
            age: self.now.since(field.filled),
            pointer: field.content.is_pointer(),
            properties: field.content.maps().listed().map(<[_]>::to_vec),
            addresses: addresses.collect(),
        }
    }
}
