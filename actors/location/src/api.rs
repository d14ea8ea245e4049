//! What callers ask of the service and what they get back.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use worldtree_topology::DomainId;

use crate::catalog::MAX_LISTED;
use crate::instance::{MAX_CHECKS, MAX_INSTANCES};
use crate::probe::Probe;
use crate::values::{Address, Filter, Handle, PropertyMap};

/// The most addresses that one lookup returns; an answer this long still fits one message.
pub const MAX_LOOKUP_LIMIT: usize = 1000;
/// The most addresses of one object in one leaf. An update takes time in proportion to them.
pub const MAX_ADDRESSES_PER_LEAF: usize = 10_000;
/// Renewals need time to arrive.
pub const MIN_TTL: Duration = Duration::from_millis(100);
/// Ten years; an address that should stay longer needs no lease.
pub const MAX_TTL: Duration = Duration::from_secs(3650 * 24 * 3600);

/// Who asks for an update.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller {
    /// Absent where the API has no tokens. An address inserted so belongs to nobody.
    pub identity: Option<Arc<str>>,
    /// May change the addresses of others.
    pub admin: bool,
}

/// With a handle, this identifies one address.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub leaf: DomainId,
    pub address: Address,
}

/// An address to insert or renew.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    pub place: Place,
    pub properties: PropertyMap,
    /// Without one the address stays until it is deleted.
    pub ttl: Option<Duration>,
    /// The address is disabled unless this passes.
    pub check: Option<Probe>,
    pub labels: Option<Labels>,
}

/// What an insert says of its address besides.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Labels {
    /// As those of an instance.
    pub details: String,
    pub weight: u16,
}

/// What an insert did.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inserted {
    /// False for a renewal or a change.
    pub created: bool,
    /// A renewal does not undo `will_move`; only `move_completed` does.
    pub disabled: bool,
    /// Its check has not been tried yet. A host of version 0.1 never says so.
    #[serde(default)]
    pub untried: bool,
    /// The directory node that serves the address.
    pub stored_at: DomainId,
}

/// How a node chooses among subdomains that all have an address.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Prefer {
    /// By distance from the client's leaf, then as `Stable`.
    #[default]
    Nearest,
    /// The paper's rule: an address before a pointer, and the oldest first.
    Stable,
}

/// A lookup.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Query {
    pub handle: Handle,
    /// Where the search begins: usually the client's leaf.
    pub from: DomainId,
    pub filter: Filter,
    pub prefer: Prefer,
    pub limit: usize,
    /// Whether to fill in [`Answer::visited`].
    pub trace: bool,
    /// A random number. With it, equally near addresses whose weights differ come in an order drawn by weight.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub draw: Option<u64>,
    /// If given, the search stays inside these domains. The host where it begins sees to that.
    #[serde(skip)]
    pub within: Option<Arc<[DomainId]>>,
}

impl Query {
    /// Asks for the one nearest address, whatever its properties.
    pub fn new(handle: Handle, from: DomainId) -> Self {
        Self {
            handle,
            from,
            filter: Filter::default(),
            prefer: Prefer::default(),
            limit: 1,
            trace: false,
            draw: None,
            within: None,
        }
    }
}

/// The result of a lookup. Without addresses, the object is known to have none that matches.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Answer {
    pub addresses: Vec<Found>,
    /// Every directory node whose state was read, in order, failed cache probes included.
    pub visited: Vec<DomainId>,
    /// Domains that may hold nearer or further addresses, but did not answer.
    pub unreachable: Vec<DomainId>,
}

/// One address of an object.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found {
    pub address: Address,
    pub leaf: DomainId,
    pub stored_at: DomainId,
    pub properties: PropertyMap,
    /// How long ago it was inserted.
    pub age: Duration,
    #[serde(default = "usual_weight")]
    pub weight: u16,
}

pub(crate) fn usual_weight() -> u16 {
    1
}

/// The contact record of one object at one directory node.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RecordView {
    pub domain: DomainId,
    /// The paper's H: the smoothed time between moves among the subdomains. Leaves have none.
    pub history: Option<Duration>,
    pub fields: Vec<FieldView>,
}

/// A contact field that is not empty. It holds either a forwarding pointer or addresses.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FieldView {
    /// At a leaf, the leaf itself.
    pub subdomain: DomainId,
    /// How long ago the field was filled.
    pub age: Duration,
    pub pointer: bool,
    /// The maps of the enabled addresses in the subdomain; absent if there are too many to list.
    pub properties: Option<Vec<PropertyMap>>,
    pub addresses: Vec<AddressView>,
}

/// An address in a contact field.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AddressView {
    pub address: Address,
    pub leaf: DomainId,
    pub properties: PropertyMap,
    pub age: Duration,
    pub disabled: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum LocationError {
    #[error("the object has no such address in that domain")]
    NotFound,
    #[error("the address belongs to another identity; only that one or an admin can change it")]
    NotOwner,
    #[error("the domain is not a leaf of the current topology")]
    NotALeaf,
    /// An update that ends so may still take effect.
    #[error("a domain that the request needs did not answer")]
    Unreachable(Vec<DomainId>),
    #[error("too many requests are under way; try again shortly")]
    Busy,
    /// An update that ends so may still take effect.
    #[error("the leaf could not store the update: {0}")]
    Storage(String),
    #[error(transparent)]
    Limit(#[from] LimitError),
}

/// A request that lies outside what the service takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum LimitError {
    #[error("`limit` must lie between 1 and {MAX_LOOKUP_LIMIT}")]
    LookupLimit,
    #[error("`ttl` must lie between 100ms and 3650d; leave it out for an address that stays")]
    Ttl,
    #[error("an object can have {MAX_ADDRESSES_PER_LEAF} addresses in one leaf; delete some first")]
    Addresses,
    #[error("an address can have {MAX_INSTANCES} registrations; give each its own port")]
    Instances,
    #[error("a registration can have {MAX_CHECKS} checks")]
    Checks,
    #[error(
        "a check's interval or ttl must be at least 100ms, its other times above 0, and all at most 365d"
    )]
    CheckTime,
    #[error(
        "a listing holds at most {MAX_LISTED} addresses and 24 MiB of text; ask for one object"
    )]
    Listing,
}
