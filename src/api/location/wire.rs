//! The JSON and the parameters of the location routes, shared by the server and the commands.

use std::collections::BTreeMap;
use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::check::Check;
use crate::api::seconds::Seconds;

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code, reason = "only describes the path")]
pub(super) struct Object {
    /// The object's name: 1 to 255 bytes, percent-encoded. ASCII case is ignored.
    handle: String,
}

/// Names one address of an object.
#[derive(Serialize, Deserialize, ToSchema, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct Place {
    /// A leaf domain.
    pub domain: String,
    /// Opaque, up to 1,024 bytes.
    pub address: String,
}

/// An address to insert or renew.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Registration {
    /// A leaf domain.
    pub domain: String,
    /// Opaque, up to 1,024 bytes.
    pub address: String,
    /// Up to 64 of `0` and `1`. The leftmost is property 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<String>,
    /// Without it, the address stays until it is deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Seconds>,
    /// Without it, an earlier check is dropped.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub check: Option<Check>,
    /// For lookups and DNS names to choose by. Letter case is ignored.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    /// Its share among the addresses of its leaf. Default: 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u16>, minimum = 1, maximum = 65535)]
    pub weight: Option<NonZeroU16>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub meta: BTreeMap<String, String>,
}

/// A move that has ended.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Move {
    pub old: Place,
    pub new: Registration,
}

/// The address that an update concerned.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Registered {
    pub handle: String,
    /// The full name of the leaf.
    pub domain: String,
    pub address: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Seconds>,
    /// Present, and true, if the address waits for its move to complete or has not passed its check.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub disabled: bool,
    /// Present if no DNS name leads to this handle, with the reason.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

impl Registered {
    pub(crate) fn bare(handle: &str, Place { domain, address }: Place) -> Self {
        Self {
            handle: handle.to_owned(),
            domain,
            address,
            properties: None,
            ttl: None,
            disabled: false,
            warning: None,
        }
    }
}

/// How a lookup chooses among subdomains that have an address.
#[derive(Clone, Copy, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Prefer {
    /// By distance, then by age
    Nearest,
    /// By age alone
    Stable,
}

/// The parameters of a lookup or a watch.
#[derive(Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct Lookup {
    /// Where the search starts. Default: the leaf of the client's address, else this host's first.
    pub from: Option<String>,
    /// The properties that matter. Default: those that are 1 in `want`.
    pub mask: Option<String>,
    /// The values that those properties must have. Default: 0.
    pub want: Option<String>,
    /// Finds only addresses with this tag. A watch does not take it.
    pub tag: Option<String>,
    /// Default: `nearest`.
    #[param(inline)]
    pub prefer: Option<Prefer>,
    /// Widens the search until this many addresses are found. Default: 1.
    #[param(minimum = 1)]
    pub limit: Option<usize>,
    /// Adds `visited` to the answer.
    pub trace: Option<bool>,
}

/// What a lookup found.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Answer {
    pub handle: String,
    /// Nearest first. Empty only in a watch.
    pub addresses: Vec<Found>,
    /// With `trace=true`: every directory node whose state was read, in order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub visited: Option<Vec<String>>,
    /// Domains that did not answer, and may hold nearer or further addresses.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unreachable: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Found {
    pub address: String,
    /// The leaf that the address is in.
    pub domain: String,
    /// The directory node that keeps it: the leaf, or a stable location above.
    pub stored_at: String,
    pub properties: String,
    /// Seconds since it was inserted.
    pub age: f64,
    /// Present unless it is 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<u16>,
}

/// Where the tree keeps what it knows of one object.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Records {
    pub handle: String,
    /// Each parent comes before its children.
    pub records: Vec<Record>,
    /// With `partial`: the nodes that did not answer.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unreachable: Vec<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct Partial {
    /// Leave out the nodes that do not answer, in place of failing.
    #[serde(default)]
    pub partial: bool,
}

/// The contact record at one directory node.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Record {
    pub domain: String,
    /// The smoothed seconds between moves among the subdomains. Leaves have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub history: Option<f64>,
    /// Those that are not empty.
    pub fields: Vec<Field>,
}

/// What a node knows of one subdomain: a forwarding pointer, or addresses.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Field {
    /// At a leaf, the leaf itself.
    pub subdomain: String,
    /// Seconds since the field was filled.
    pub age: f64,
    pub pointer: bool,
    /// The property maps to be found there; absent if there are too many to list.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<Vec<String>>,
    pub addresses: Vec<Stored>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Stored {
    pub address: String,
    /// The leaf that the address is in.
    pub domain: String,
    pub properties: String,
    /// Seconds since it was inserted.
    pub age: f64,
    pub disabled: bool,
}
