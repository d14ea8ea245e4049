//! Which of a site's rules fit a request.
//!
//! A pattern is tried on the plain path: decoded, and without repeated slashes. Otherwise `/%61dmin//` would slip
//! past a rule for `/admin/*`, and still be that to the origin. The query counts only for a pattern that has a `?`,
//! so that `/account?.css` is no style sheet.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use worldtree_topology::{Rule, Serving, Site};

use crate::naming::INDEX;

pub(crate) struct Fit<'a> {
    site: &'a Site,
    host: &'a str,
    plain: Cow<'a, str>,
    /// Another way to write it: as the client did, or for an index as its folder.
    other: Option<&'a str>,
    with_query: Option<&'a str>,
}

impl<'a> Fit<'a> {
    pub(super) fn of_target(site: &'a Site, host: &'a str, target: &'a str) -> Self {
        let path = target.split_once('?').map_or(target, |(path, _)| path);
        let mut plain = Cow::from(path);
        if !site.rules.is_empty() && (path.contains('%') || path.contains("//")) {
            let mut letters = Vec::from_iter(percent_decode_str(path).decode_utf8_lossy().chars());
            letters.dedup_by(|next, last| (*last, *next) == ('/', '/'));
            plain = String::from_iter(letters).into();
        }
        Self {
            site,
            host,
            other: matches!(plain, Cow::Owned(_)).then_some(path),
            plain,
            with_query: Some(target),
        }
    }

    pub(super) fn of_file(site: &'a Site, host: &'a str, name: &'a str) -> Self {
        Self {
            site,
            host,
            plain: name.into(),
            other: name
                .strip_suffix(INDEX)
                .filter(|folder| folder.ends_with('/')),
            with_query: None,
        }
    }

    fn fits(&self, rule: &Rule) -> bool {
        let matches = |pattern: &String| {
            let with_query = self.with_query.filter(|_| pattern.contains('?'));
            let mut spellings = [Some(&*self.plain), self.other, with_query].into_iter();
            spellings.any(|text| text.is_some_and(|text| glob(pattern, text)))
        };
        rule.host.as_ref().is_none_or(|host| host == self.host)
            && rule.path.as_ref().is_none_or(matches)
    }

    fn all<T>(&self, key: impl Fn(&'a Rule) -> Option<T>) -> impl Iterator<Item = (usize, T)> {
        let rules = self.site.rules.iter().enumerate();
        rules.filter_map(move |(index, rule)| Some((index, key(rule).filter(|_| self.fits(rule))?)))
    }

    /// The first rule that fits and has the key, and what it says.
    pub fn first<T>(&self, key: impl Fn(&'a Rule) -> Option<T>) -> Option<(usize, T)> {
        self.all(key).next()
    }

    /// The same for a key that the site may have too, whose index is then `None`.
    pub fn serving<T>(&self, key: impl Fn(&'a Serving) -> Option<T>) -> Option<(Option<usize>, T)> {
        let ruled = self.first(|rule| key(&rule.serving));
        (ruled.map(|(index, value)| (Some(index), value)))
            .or_else(|| Some((None, key(&self.site.serving)?)))
    }

    /// Each field is a key of its own, so a rule that sets one does not lose the site's others.
    pub fn headers(&self) -> Vec<(Option<usize>, &'a str, Option<&'a str>)> {
        let ruled = self.all(|rule| Some(&rule.serving.headers).filter(|all| !all.is_empty()));
        let ruled = ruled.map(|(index, headers)| (Some(index), headers));
        let mut decided = Vec::<(_, &str, _)>::new();
        for (index, headers) in ruled.chain([(None, &self.site.serving.headers)]) {
            for (name, value) in headers {
                if decided.iter().all(|(_, known, _)| known != name) {
                    decided.push((index, name, value.as_deref()));
                }
            }
        }
        decided
    }
}

/// `*` stands for any text, slashes included.
fn glob(pattern: &str, text: &str) -> bool {
    let Some((head, tail)) = pattern.split_once('*') else {
        return pattern == text;
    };
    let (middle, last) = tail.rsplit_once('*').unwrap_or(("", tail));
    let inner = text
        .strip_prefix(head)
        .and_then(|rest| rest.strip_suffix(last));
    inner
        .and_then(|inner| {
            middle
                .split('*')
                .try_fold(inner, |rest, part| Some(rest.split_once(part)?.1))
        })
        .is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stars_match_any_text() {
        assert!(
            glob("/live/*", "/live/a/b")
                && glob("*.css", "/a.css")
                && glob("/a*b*c", "/abc")
                && glob("/a", "/a")
        );
        assert!(
            !glob("/live/*", "/live")
                && !glob("/ab*ba", "/aba")
                && !glob("/a*b*c", "/ac")
                && !glob("/a", "/ab")
        );
    }
}
