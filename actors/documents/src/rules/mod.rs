//! What a site's entry in the topology says about a request, a document and a response. Pure.
//!
//! A request's path and host pick a *mount*: the site's own source, or that of a rule. A document's name has all
//! three, as in `example.org#1f0c…/blog/a`, so every server can tell from the name alone where it comes from. The
//! first part is there only for a host that has rules of its own about documents, and the second only for a rule's
//! source. It is a hash of that source, so copies from one source are never taken for another's after an edit.

mod explain;
mod fit;
mod sharing;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use worldtree_policies::PolicyId;
use worldtree_topology::{Policy, Rule, Site, Source};

pub use explain::{Decision, explain};
pub(crate) use fit::Fit;

use crate::naming::{INDEX, NameError, Naming, path_of};

/// How long an origin may be silent unless the site says otherwise, as nginx has it.
const SILENCE: Duration = Duration::from_secs(60);

pub(crate) struct SiteRules {
    pub site: Site,
    /// The site's own source is the first.
    pub mounts: Vec<Mount>,
    /// By rule, the mount of its source.
    of_rules: Vec<Option<usize>>,
    /// The names whose documents are kept apart from those of the site's other names.
    hosts: Vec<String>,
}

/// A source, and the paths below which it is served.
pub(crate) struct Mount {
    /// Its part of a document's name.
    pub tag: String,
    pub source: Source,
    pub strip: String,
    pub naming: Naming,
}

/// The parts of a document's name.
#[derive(Clone, Copy)]
pub(crate) struct Located<'a> {
    /// Empty for the names that have no rules of their own.
    pub host: &'a str,
    pub mount: usize,
    /// As the mount's [`Naming`] has it.
    pub path: &'a str,
}

impl Mount {
    pub fn new(tag: String, source: &Source, strip: &str) -> Self {
        Self {
            tag,
            naming: Naming::of(source),
            source: source.clone(),
            strip: strip.to_owned(),
        }
    }

    /// What the source is asked for. The start may be spelled in any way, since rules go by the plain path.
    pub fn inner<'a>(&self, path: &'a str) -> Cow<'a, str> {
        if let Some(rest) = path
            .strip_prefix(&self.strip)
            .filter(|rest| rest.starts_with('/'))
        {
            return rest.into();
        }
        let (mut rest, mut wanted) = (path, self.strip.as_bytes());
        while !wanted.is_empty() && !rest.is_empty() {
            let size = if rest.starts_with('%') { 3 } else { 1 };
            let piece;
            (piece, rest) = rest.split_at(rest.ceil_char_boundary(size));
            let plain = Vec::from_iter(percent_decode_str(piece));
            // All that can differ is a repeated slash.
            wanted = wanted.strip_prefix(&plain[..]).unwrap_or(wanted);
        }
        let is_encoded = (rest.get(..3)).is_some_and(|start| start.eq_ignore_ascii_case("%2f"));
        format!(
            "/{}",
            &rest[if is_encoded { 3 } else { rest.len().min(1) }..]
        )
        .into()
    }
}

impl SiteRules {
    pub fn new(site: Site) -> Self {
        let mut mounts = vec![Mount::new(String::new(), &site.source, "")];
        let mut mount_of = |rule: &Rule| {
            let source = rule.source.as_ref()?;
            let tag = format!("#{:016x}", rule.mark()?);
            let known = mounts.iter().position(|mount| mount.tag == tag);
            mounts.extend(
                known
                    .is_none()
                    .then(|| Mount::new(tag, source, &rule.strip)),
            );
            Some(known.unwrap_or(mounts.len() - 1))
        };
        let of_rules = site.rules.iter().map(&mut mount_of).collect();
        let is_about_documents = |rule: &&Rule| {
            rule.source.is_some()
                || rule.policy.is_some()
                || rule.cache.is_some()
                || rule.serving.timeout.is_some()
        };
        let about_documents = site.rules.iter().filter(is_about_documents);
        let mut hosts = Vec::from_iter(about_documents.filter_map(|rule| rule.host.clone()));
        hosts.sort();
        hosts.dedup();
        Self {
            site,
            mounts,
            of_rules,
            hosts,
        }
    }

    /// The name that rules go by: the alias if the client used one, and else the site's own.
    pub fn host<'a>(&'a self, used: &str) -> &'a str {
        let mut aliases = self.site.aliases.iter();
        aliases
            .find(|alias| *alias == used)
            .unwrap_or(&self.site.name)
    }

    /// The mount for a request, and the rule that names it.
    fn mount_for(&self, host: &str, target: &str) -> Option<(usize, usize)> {
        let has_others = self.mounts.len() > 1;
        let fit = has_others.then(|| Fit::of_target(&self.site, host, target))?;
        let (rule, _) = fit.first(|rule| rule.source.as_ref())?;
        Some((self.of_rules[rule]?, rule))
    }

    /// The document that `target`, a path with any query, asks for under one of the site's names.
    pub fn document<'a>(&self, host: &str, target: &'a str) -> Result<Cow<'a, str>, NameError> {
        // The limit on length holds before any rule is tried.
        let is_short = target.len() <= crate::naming::MAX_TARGET;
        let found = is_short.then(|| self.mount_for(host, target)).flatten();
        let mount = &self.mounts[found.map_or(0, |(mount, _)| mount)];
        let path = mount.naming.document(target)?;
        let host = if self.hosts.iter().any(|own| own == host) {
            host
        } else {
            ""
        };
        Ok(match (host, mount.tag.as_str()) {
            ("", "") => path,
            (host, tag) => format!("{host}{tag}{path}").into(),
        })
    }

    /// A name from before an edit counts as one of the site's own source.
    pub fn locate<'a>(&self, document: &'a str) -> Located<'a> {
        let (start, path) = document.split_at(document.len() - path_of(document).len());
        let (host, tag) = start.split_at(start.find('#').unwrap_or(start.len()));
        let mount = self.mounts.iter().position(|mount| mount.tag == tag);
        let mount = mount.unwrap_or(0);
        Located { host, mount, path }
    }

    pub fn mount(&self, document: &str) -> &Mount {
        &self.mounts[self.locate(document).mount]
    }

    pub fn naming(&self, document: &str) -> Naming {
        self.mount(document).naming
    }

    pub fn is_of_service(&self, document: &str) -> bool {
        matches!(self.mount(document).source, Source::Service(_))
    }

    /// A target that names `document`.
    pub fn target<'a>(&self, document: &'a str) -> Cow<'a, str> {
        self.naming(document).target(path_of(document))
    }

    /// Whether some request has this document's name. Names from other hosts are checked with it.
    pub fn accepts(&self, document: &str) -> bool {
        let (host, target) = (self.locate(document).host, self.target(document));
        let names_it = |target| (self.document(host, target)).is_ok_and(|name| name == document);
        names_it(&target) || target.strip_suffix(INDEX).is_some_and(names_it)
    }

    /// The documents that a file of a mount's folder is, under each host.
    pub fn documents_of(&self, mount: usize, file: &str) -> impl Iterator<Item = String> {
        let Mount { tag, strip, .. } = &self.mounts[mount];
        let hosts = self.hosts.iter().map(String::as_str).chain([""]);
        hosts.map(move |host| format!("{host}{tag}{strip}{file}"))
    }

    /// The rules that fit a document. For the keys about requests, `host` is the one that the client used.
    pub fn fit<'a>(&'a self, host: Option<&'a str>, document: &'a str) -> Fit<'a> {
        let located = self.locate(document);
        let host = host.unwrap_or(located.host);
        match self.mounts[located.mount].naming {
            Naming::Files => Fit::of_file(&self.site, host, located.path),
            Naming::Targets => Fit::of_target(&self.site, host, located.path),
        }
    }

    /// A document's policy by the topology. `None` is `adaptive`.
    pub fn fixed_policy(&self, document: &str) -> Option<PolicyId> {
        let ruled = self.fit(None, document).first(|rule| rule.policy);
        match ruled.map_or(self.site.policy, |(_, policy)| policy) {
            Policy::Adaptive => None,
            Policy::Proxy => Some(PolicyId::Proxy),
            Policy::Validate => Some(PolicyId::Validate),
            Policy::Ttl(lifetime) => Some(PolicyId::Ttl(lifetime)),
            Policy::Alex => Some(PolicyId::Alex),
            Policy::Invalidate => Some(PolicyId::Invalidate),
            Policy::Push => Some(PolicyId::Push),
            Policy::Mirror => Some(PolicyId::Mirror),
        }
    }

    /// How long a document's origin may be silent.
    pub fn timeout(&self, document: &str) -> Duration {
        let given = self.fit(None, document).serving(|keys| keys.timeout);
        given.map_or(SILENCE, |(_, timeout)| timeout)
    }
}
