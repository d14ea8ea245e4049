//! Reads `topology.yaml` into a tree of domains, and says what runs where.
//!
//! Internal to worldtree: nothing here is a stable interface. Apart from
//! [`Topology::load`] the crate does no I/O, and paths stay as the file spells them.

mod access;
mod acme;
mod difference;
mod distance;
mod domain;
mod error;
mod host;
mod ids;
mod key_changes;
mod keys;
mod outbound;
mod peer;
mod placement;
mod read;
mod schema;
mod settings;
mod site;
mod topology;
mod units;
mod wall_time;
pub mod yaml;

pub use access::{AccessRule, Pushes, Sight};
pub use acme::AcmeSettings;
pub use difference::{Change, Difference};
pub use distance::{Distance, Distances, ListedRoundTrips, MeasuredRoundTrips, SAME_PLACE, Span};
pub use domain::{Coordinates, Domain, Mobility};
pub use error::{Position, ResolveError, TopologyError};
pub use host::{Host, Listener, TlsFiles};
pub use ids::{DomainId, HostName, Role, Slice, Slot, stable_hash};
pub use key_changes::{KeyChange, key_changes, undone_changes};
pub use outbound::{Allowance, Outbound, Target};
pub use peer::{Peer, PeerLeaf};
pub use schema::json_schema;
pub use settings::{
    CacheSettings, DnsSettings, Protection, PullWhen, RegistryMode, RegistrySettings, Security,
};
pub use site::{
    Caching, CostWeights, DnsRecord, Policy, Rate, Redirect, Rule, Secondary, Serving, Site, Source,
};
pub use topology::Topology;
pub use units::{UnitError, parse_duration, parse_size};
pub use wall_time::WallTime;
