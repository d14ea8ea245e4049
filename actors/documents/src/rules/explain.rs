//! Tells an operator what a site's rules make of a URL.

use worldtree_topology::{Caching, Rate, Site};

use super::SiteRules;
use crate::naming::{NameError, Naming};

/// The value of one key for a URL.
#[derive(Debug, PartialEq, Eq)]
pub struct Decision {
    pub key: String,
    pub value: String,
    /// The index of the rule that gives it. `None` is the site itself, or a default.
    pub rule: Option<usize>,
}

/// The keys that take effect for a request to `host`, a name without a port, for `target`, a path with any query.
pub fn explain(site: &Site, host: &str, target: &str) -> Result<Vec<Decision>, NameError> {
    let rules = SiteRules::new(site.clone());
    let host = rules.host(&host.to_ascii_lowercase());
    let document = rules.document(host, target)?;
    let (fit, mount) = (rules.fit(Some(host), &document), rules.mount(&document));
    let mut decisions = Vec::new();
    let mut decide = |key: &str, decided: Option<(Option<usize>, String)>| {
        let key = key.to_owned();
        decisions.extend(decided.map(|(rule, value)| Decision { key, value, rule }));
    };
    let rate = |(rule, rate)| match rate {
        Rate::Limited(count, period) => Some((rule, format!("{count} in {period:?}"))),
        Rate::Unlimited => Some((rule, "off".to_owned())),
    };
    decide("rate", fit.serving(|keys| keys.rate).and_then(rate));
    if let Some((rule, url)) = fit.first(|rule| rule.moved_to.as_ref()) {
        decide("moved_to", Some((Some(rule), format!("{url}{target}"))));
    } else {
        let (rule, source) = (
            rules.mount_for(host, target).map(|(_, rule)| rule),
            mount.source.to_string(),
        );
        let (key, value) = source.split_once(' ').unwrap_or_default();
        decide(key, Some((rule, value.to_owned())));
        let inner = mount.inner(super::path_of(&document));
        decide(
            "strip",
            (!mount.strip.is_empty()).then(|| {
                (
                    rule,
                    format!("{}, so the source is asked for {inner}", mount.strip),
                )
            }),
        );
        let policy = rules
            .fixed_policy(&document)
            .map_or("adaptive", |policy| policy.name());
        decide(
            "policy",
            Some((
                fit.first(|rule| rule.policy).map(|(rule, _)| rule),
                policy.to_owned(),
            )),
        );
        if mount.naming == Naming::Files {
            decide("fallback", fit.serving(|keys| keys.fallback.clone()));
            decide("not_found", fit.serving(|keys| keys.not_found.clone()));
        } else {
            let cache = match rules.caching(&document) {
                Caching::For(lifetime) => format!("for {lifetime:?}"),
                word => format!("{word:?}").to_lowercase(),
            };
            decide(
                "cache",
                Some((fit.first(|rule| rule.cache).map(|(rule, _)| rule), cache)),
            );
            let rule = fit.serving(|keys| keys.timeout).and_then(|(rule, _)| rule);
            decide(
                "timeout",
                Some((rule, format!("{:?}", rules.timeout(&document)))),
            );
        }
    }
    for (rule, name, value) in fit.headers() {
        decide(
            &format!("headers.{name}"),
            Some((rule, value.unwrap_or("removed").to_owned())),
        );
    }
    Ok(decisions)
}
