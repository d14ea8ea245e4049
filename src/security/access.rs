//! What an admitted request may do.

use std::fmt;
use std::sync::Arc;

use worldtree_location::Caller;
use worldtree_topology::{DomainId, Topology};

use super::tokens::Token;

/// Each right includes those before it.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    clap::ValueEnum,
    serde::Serialize,
    serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Right {
    /// Look up, watch and query
    Read,
    /// Also add entries, and change its own
    Write,
    /// Also change anyone's entries, and operate the cluster
    Admin,
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Right::Read => "read",
            Right::Write => "write",
            Right::Admin => "admin",
        })
    }
}

/// Why a token does not allow what a request asks.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Forbidden(String);

/// The rights of one request.
#[derive(Clone)]
pub(crate) enum Access {
    /// The API has no tokens, so whoever reaches it is an administrator.
    Open,
    Token(Arc<Token>),
}

impl Access {
    /// Who owns what this request inserts.
    pub(crate) fn caller(&self) -> Caller {
        match self {
            Access::Open => Caller {
                identity: None,
                admin: true,
            },
            Access::Token(token) => Caller {
                identity: Some(token.identity.clone()),
                admin: token.right == Right::Admin,
            },
        }
    }

    /// Demands `right` in all of `domain`: on one object, or without a `handle` on everything there.
    pub(crate) fn require(
        &self,
        right: Right,
        topology: &Topology,
        domain: DomainId,
        handle: Option<&str>,
    ) -> Result<(), Forbidden> {
        let Some(token) = self.token_with(right)? else {
            return Ok(());
        };
        let has_prefix = |prefix: &String| {
            let start = handle.and_then(|handle| handle.as_bytes().get(..prefix.len()));
            start.is_some_and(|start| start.eq_ignore_ascii_case(prefix.as_bytes()))
        };
        if token.is_narrowed() && !token.handles.iter().any(has_prefix) {
            return Err(out_of_scope(token));
        }
        self.require_some(right, topology, domain)
    }

    /// Demands `right` in all of `domain`, on some objects at least. The caller must check each.
    pub(crate) fn require_some(
        &self,
        right: Right,
        topology: &Topology,
        domain: DomainId,
    ) -> Result<(), Forbidden> {
        let Some(token) = self.token_with(right)? else {
            return Ok(());
        };
        // A domain that an edit has removed grants nothing.
        let covers = |name: &String| {
            topology
                .resolve(name)
                .is_ok_and(|outer| topology.contains(outer.id, domain))
        };
        if !token.domains.is_empty() && !token.domains.iter().any(covers) {
            return Err(out_of_scope(token));
        }
        Ok(())
    }

    /// The domains outside which the caller may learn of no address. `None` if there is no such limit.
    pub(crate) fn domains(&self, topology: &Topology) -> Option<Arc<[DomainId]>> {
        let Access::Token(token) = self else {
            return None;
        };
        let names = token.domains.iter();
        let domains: Vec<DomainId> = names
            .filter_map(|name| Some(topology.resolve(name).ok()?.id))
            .collect();
        let is_limited = !token.domains.is_empty() && !domains.contains(&topology.root().id);
        is_limited.then(|| domains.into())
    }

    /// One of which each handle that the caller may read starts with, in lower case. Empty if there is no such limit.
    pub(crate) fn handle_prefixes(&self) -> Result<Vec<String>, Forbidden> {
        match self {
            Access::Open => Ok(Vec::new()),
            Access::Token(token) if token.is_narrowed() && token.handles.is_empty() => {
                Err(out_of_scope(token))
            }
            Access::Token(token) => Ok(token
                .handles
                .iter()
                .map(|prefix| prefix.to_ascii_lowercase())
                .collect()),
        }
    }

    /// Demands that the caller may still read all that [`Self::domains`] gave when its watch began.
    pub(crate) fn require_domains(
        &self,
        topology: &Topology,
        then: Option<&[DomainId]>,
    ) -> Result<(), Forbidden> {
        let root = [topology.root().id];
        let mut domains = then.unwrap_or(&root).iter();
        domains.try_for_each(|domain| self.require_some(Right::Read, topology, *domain))
    }

    /// Demands `right` on a site. A site spans domains, so a token with any limit must name it.
    pub(crate) fn require_site(&self, right: Right, site: &str) -> Result<(), Forbidden> {
        let Some(token) = self.token_with(right)? else {
            return Ok(());
        };
        let unlimited = !token.is_narrowed() && token.domains.is_empty();
        if unlimited || token.sites.iter().any(|own| own.eq_ignore_ascii_case(site)) {
            return Ok(());
        }
        Err(out_of_scope(token))
    }

    fn token_with(&self, right: Right) -> Result<Option<&Token>, Forbidden> {
        match self {
            Access::Open => Ok(None),
            Access::Token(token) if token.right >= right => Ok(Some(token)),
            Access::Token(token) => Err(Forbidden(format!(
                "this needs the right `{right}`, and the token of `{}` has `{}`",
                token.identity, token.right
            ))),
        }
    }
}

fn out_of_scope(token: &Token) -> Forbidden {
    Forbidden(format!(
        "the token of `{}` is valid only for {}",
        token.identity,
        token.scope()
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn access(right: Right, domains: &[&str], handles: &[&str], sites: &[&str]) -> Access {
        let owned = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        let (_, token) = Token::issue("ada", right);
        Access::Token(Arc::new(Token {
            domains: owned(domains),
            handles: owned(handles),
            sites: owned(sites),
            ..token
        }))
    }

    fn may(access: &Access, right: Right, domain: &str, handle: Option<&str>) -> bool {
        let topology = Topology::parse(include_str!("../../topology.yaml")).unwrap();
        access
            .require(
                right,
                &topology,
                topology.resolve(domain).unwrap().id,
                handle,
            )
            .is_ok()
    }

    #[test]
    fn a_right_includes_the_lesser_ones() {
        let writer = access(Right::Write, &[], &[], &[]);
        assert_eq!(
            [Right::Read, Right::Write, Right::Admin]
                .map(|right| may(&writer, right, "world", None)),
            [true, true, false]
        );
        assert!(!writer.caller().admin && writer.require_site(Right::Write, "example.org").is_ok());
    }

    #[test]
    fn a_domain_covers_what_lies_in_it_and_no_site() {
        let admin = access(Right::Admin, &["world/europe/uk", "atlantis"], &[], &[]);
        assert_eq!(
            ["london", "uk", "europe", "paris"].map(|domain| may(
                &admin,
                Right::Read,
                domain,
                None
            )),
            [true, true, false, false]
        );
        assert!(admin.require_site(Right::Read, "example.org").is_err());
        assert!(!may(
            &access(Right::Admin, &["atlantis"], &[], &[]),
            Right::Read,
            "paris",
            None
        ));
    }

    #[test]
    fn a_prefix_or_a_site_excludes_everything_else() {
        let printers = access(Right::Write, &[], &["printer-"], &[]);
        let handles = [
            Some("PRINTER-7"),
            Some("printer"),
            Some("printeré"),
            Some("my-printer-7"),
            None,
        ];
        assert_eq!(
            handles.map(|handle| may(&printers, Right::Read, "paris", handle)),
            [true, false, false, false, false]
        );
        let editor = access(Right::Write, &[], &[], &["example.org"]);
        assert!(editor.require_site(Right::Write, "Example.org").is_ok());
        assert!(editor.require_site(Right::Write, "example.net").is_err());
        assert!(!may(&editor, Right::Read, "paris", Some("printer-7")));
    }
}
