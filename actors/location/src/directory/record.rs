//! What one directory node knows of one object: its contact record (Figure 9).

use serde::{Deserialize, Serialize};
use worldtree_mesh::{Time, WallTime};
use worldtree_topology::DomainId;

use super::history::History;
use super::signal::State;
use crate::values::{Address, Few, Filter, Maps, PropertyMap};

/// An address, as directory nodes keep it and pass it on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Contact {
    pub address: Address,
    pub leaf: DomainId,
    pub properties: PropertyMap,
    pub since: WallTime,
    pub disabled: bool,
    #[serde(default = "crate::api::usual_weight")]
    pub weight: u16,
}

impl Contact {
    pub fn is_eligible(&self, filter: &Filter) -> bool {
        !self.disabled && filter.matches(self.properties)
    }
}

/// Where the addresses in a record's fields are stored.
///
/// Only `Here` makes a contact record in the paper's sense. The nodes between a leaf and a stable
/// location also keep what they passed upwards, so that a subtree still knows its objects when it
/// is cut off.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Placement {
    /// At this node or below it; the parent has a forwarding pointer.
    #[default]
    Here,
    /// Not yet decided: the parent has been asked for permission.
    Offered,
    /// At that ancestor.
    Above(DomainId),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Content {
    Pointer(Maps),
    Addresses(Box<Addresses>),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Addresses {
    pub contacts: Few<Contact>,
    /// The child still waits to hear whether it may store them.
    pub asking: bool,
}

impl Content {
    pub fn addresses(contacts: Few<Contact>, asking: bool) -> Self {
        Self::Addresses(Box::new(Addresses { contacts, asking }))
    }

    pub fn maps(&self) -> Maps {
        match self {
            Self::Pointer(maps) => maps.clone(),
            Self::Addresses(held) => maps_of(&held.contacts),
        }
    }

    pub fn contacts(&self) -> &[Contact] {
        match self {
            Self::Pointer(_) => &[],
            Self::Addresses(held) => &held.contacts,
        }
    }

    pub fn is_pointer(&self) -> bool {
        matches!(self, Self::Pointer(_))
    }

    pub fn may_match(&self, filter: &Filter) -> bool {
        match self {
            Self::Pointer(maps) => maps.may_match(filter),
            Self::Addresses(held) => held.contacts.iter().any(|c| c.is_eligible(filter)),
        }
    }

    /// Leaves the addresses to the child.
    pub fn point(&mut self) {
        *self = Self::Pointer(self.maps());
    }
}

pub(super) fn maps_of(contacts: &[Contact]) -> Maps {
    contacts
        .iter()
        .filter(|contact| !contact.disabled)
        .map(|contact| contact.properties)
        .collect()
}

/// A contact field that is not empty. A leaf's only field is named after the leaf.
#[derive(Debug)]
pub(crate) struct Field {
    pub child: DomainId,
    /// The paper's Tfilled.
    pub filled: Time,
    pub content: Content,
}

#[derive(Debug)]
pub(crate) struct Record {
    /// In the order in which they were filled.
    pub fields: Few<Field>,
    /// Differs after each update, so that a search can tell that it raced with one.
    pub version: u64,
    /// Absent for an object that is stored here and has only ever filled one field, as most are.
    movement: Option<Box<Movement>>,
}

#[derive(Debug, Default)]
struct Movement {
    placement: Placement,
    /// Absent until a second field is filled.
    history: Option<History>,
}

impl Record {
    /// More addresses than this are replicas rather than a mover, and are not stored upwards.
    const MAX_OFFERED: usize = 8;

    pub fn new(placement: Placement) -> Self {
        let mut record = Self {
            fields: Few::None,
            version: 0,
            movement: None,
        };
        record.place(placement);
        record
    }

    pub fn placement(&self) -> Placement {
        (self.movement.as_ref()).map_or(Placement::Here, |movement| movement.placement)
    }

    pub fn place(&mut self, placement: Placement) {
        match placement == Placement::Here && self.history().is_none() {
            true => self.movement = None,
            false => self.movement.get_or_insert_default().placement = placement,
        }
    }

    pub fn history(&self) -> Option<&History> {
        self.movement.as_ref()?.history.as_ref()
    }

    pub fn history_or_insert(&mut self, new: History) -> &mut History {
        let movement = self.movement.get_or_insert_default();
        movement.history.get_or_insert(new)
    }

    pub fn field(&self, child: DomainId) -> Option<&Field> {
        self.fields.iter().find(|field| field.child == child)
    }

    pub fn field_mut(&mut self, child: DomainId) -> Option<&mut Field> {
        self.fields.iter_mut().find(|field| field.child == child)
    }

    pub fn clear_field(&mut self, child: DomainId) {
        let before = self.fields.len();
        self.fields.retain(|field| field.child != child);
        let history = self.movement.as_mut().and_then(|it| it.history.as_mut());
        if let Some(history) = history.filter(|_| self.fields.len() < before) {
            history.depart(child);
        }
    }

    pub fn maps(&self) -> Maps {
        let mut maps = Maps::default();
        self.fields
            .iter()
            .for_each(|field| maps.merge(&field.content.maps()));
        maps
    }

    /// The node that stores the addresses in these fields, given that this one is `own`.
    pub fn holder(&self, own: DomainId) -> DomainId {
        match self.placement() {
            Placement::Above(holder) => holder,
            Placement::Here | Placement::Offered => own,
        }
    }

    /// Whether an ancestor could store all that lies in this subtree.
    pub fn can_be_offered(&self) -> bool {
        let count: usize = self
            .fields
            .iter()
            .map(|field| field.content.contacts().len())
            .sum();
        count <= Self::MAX_OFFERED && !self.fields.iter().any(|field| field.content.is_pointer())
    }

    /// What the parent's field for this node should hold.
    pub fn state(&self) -> State {
        if self.fields.is_empty() {
            State::Gone
        } else if self.placement() == Placement::Here {
            State::Pointer(self.maps())
        } else {
            let contacts = self
                .fields
                .iter()
                .flat_map(|field| field.content.contacts());
            State::Offer(contacts.cloned().collect())
        }
    }
}
