//! Every key of the file, once: the reader checks against these tables, and the JSON Schema is made from them.

pub(crate) type Keys = &'static [&'static str];
pub(crate) const FILE: Keys = &[
    "version", "hosts", "tree", "location", "registry", "outbound", "sites", "dns", "security",
];
pub(crate) const HOST: Keys = &["api", "web", "dns", "mesh", "public", "partner"];
pub(crate) const API: Keys = &["listen", "advertise", "tls"];
pub(crate) const WEB: Keys = &["listen", "advertise", "tls", "https"];
pub(crate) const LISTENER: Keys = &["listen", "advertise"];
pub(crate) const TLS: Keys = &["cert", "key"];
pub(crate) const DOMAIN: Keys = &[
    "children",
    "hosts",
    "place",
    "partitions",
    "copies",
    "mobility",
    "at",
    "networks",
];
pub(crate) const PLACE: Keys = &["directory", "registry", "documents"];
pub(crate) const MOBILITY: Keys = &["threshold", "alpha", "settle_after"];
pub(crate) const LOCATION: Keys = &["cache"];
pub(crate) const CACHE: Keys = &["entries", "max_age"];
pub(crate) const SECURITY: Keys = &["mesh", "tokens", "trusted_proxies", "allowed_hosts"];
