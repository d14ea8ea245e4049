//! `registry.access`: who may read and push which tuples.

/// One rule. An empty list matches everything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccessRule {
    pub identities: Vec<String>,
    pub types: Vec<String>,
    pub contexts: Vec<String>,
    /// Prefixes.
    pub links: Vec<String>,
    /// `None` leaves the decision to later rules.
    pub read: Option<Sight>,
    pub push: Option<Pushes>,
}

/// How much of a tuple an identity sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sight {
    All,
    /// The tuple as if it had no cached content.
    Links,
    None,
}

/// What becomes of the content that an identity pushes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pushes {
    Accept,
    Ignore,
    Refuse,
}
