//! What an administrator's purge means, and which copies it selects.

use std::collections::BTreeSet;

use worldtree_topology::Site;

use super::Documents;
use crate::admin::AdminError;
use crate::naming::{NameError, Naming, path_of};
use crate::purge::{MAX_PURGE_BYTES, Purge};
use crate::rules::SiteRules;
use crate::wire::Match;

/// Enough to tell a typo from a purge of much.
const MAX_MATCHED: usize = 1000;

/// The purges that select what the administrator means, however the site's sources name their documents.
pub(super) fn spelled(rules: &SiteRules, purge: Purge) -> Result<Vec<Purge>, AdminError> {
    let site = &rules.site;
    let purges = match purge {
        Purge::Paths(paths) => {
            let (mut names, mut purges) = (BTreeSet::new(), Vec::new());
            for path in &paths {
                if path.ends_with('*') {
                    purges.extend(spelled(rules, Purge::Prefix(path.clone()))?);
                    continue;
                }
                let under = |host: &String| {
                    rules
                        .document(host, path)
                        .map(|name| path_of(&name).to_owned())
                };
                names.insert(under(&site.name)?);
                names.extend(site.aliases.iter().filter_map(|alias| under(alias).ok()));
            }
            if !purges.is_empty() {
                purges = Purge::united(purges);
            }
            purges.extend((!names.is_empty()).then_some(Purge::Paths(names)));
            purges
        }
        Purge::Prefix(prefix) if !prefix.starts_with('/') => {
            return Err(NameError::Malformed.into());
        }
        Purge::Prefix(prefix) => {
            let prefix = prefix.trim_end_matches('*').to_owned();
            let spellings = rules.mounts.iter().map(|mount| match mount.naming {
                Naming::Files => percent_encoding::percent_decode_str(&prefix)
                    .decode_utf8_lossy()
                    .into_owned(),
                Naming::Targets => prefix.clone(),
            });
            BTreeSet::from_iter(spellings)
                .into_iter()
                .map(Purge::Prefix)
                .collect()
        }
        tags => vec![tags],
    };
    match purges.iter().any(|purge| purge.bytes() > MAX_PURGE_BYTES) {
        true => Err(AdminError::PurgeTooLarge),
        false => Ok(purges),
    }
}

impl Documents {
    /// The first paths that the site's servers have a copy of, among those that a purge selects.
    ///
    /// A pool knows its documents only by a hash, so a prefix or a tag is tried on those that are loaded.
    pub async fn matches(&self, site: &Site, purge: Purge) -> Vec<String> {
        let name = site.name.clone();
        let parts = self.ask_hosts(site, Match { site: name, purge }).await;
        let all = BTreeSet::from_iter(parts.into_iter().flatten());
        all.into_iter().take(MAX_MATCHED).collect()
    }

    pub(super) fn matches_here(&self, Match { site, purge }: Match) -> BTreeSet<String> {
        let mut matched = BTreeSet::new();
        for server in self.servers().named(&site) {
            let (cache, rules) = (&server.cache, &server.cache.rules);
            let purges = spelled(rules, purge.clone()).unwrap_or_default();
            let mut documents = cache.loaded_under(&purges);
            if let Purge::Paths(paths) = &purge {
                let named = (paths.iter()).filter_map(|path| rules.document(&site, path).ok());
                documents.extend(named.filter(|name| cache.has_copy(name)).map(Into::into));
            }
            matched.extend((documents.iter()).map(|name| rules.target(name).into_owned()));
        }
        matched.into_iter().take(MAX_MATCHED).collect()
    }
}
