//! Whether a copy may answer a request: its policy, its own fields, the lease and the request all have a say.

use std::sync::Arc;
use std::time::Duration;

use worldtree_caching::Directives;
use worldtree_mesh::WallTime;
use worldtree_policies::Action;

use crate::copy::{Copies, Obtained, StoredCopy, Unopened};
use crate::lease::LeaseState;
use crate::message::{Failure, Need, Request};
use crate::outcome::{Forward, Outcome, Staleness};
use crate::purge::Purges;
use crate::rules::SiteRules;

#[derive(Clone, Copy)]
pub(crate) struct Judge<'a> {
    pub rules: &'a SiteRules,
    pub purges: &'a Purges,
    pub lease: LeaseState,
    pub now: WallTime,
    /// It asks a service's instances itself, and so has no need to serve their documents stale.
    pub reaches_services: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Fresh,
    Stale(Staleness),
    /// The source must be asked.
    Ask(Forward),
}

/// The copy to validate, if there is one, and why the source must be asked.
type Missed = (Option<Arc<StoredCopy>>, Forward);

impl Judge<'_> {
    /// For a request that asks nothing special.
    pub fn is_fresh(&self, copy: &StoredCopy) -> bool {
        self.verdict(copy, &Directives::default(), Need::Usual) == Verdict::Fresh
    }

    fn verdict(&self, copy: &StoredCopy, asked: &Directives, need: Need) -> Verdict {
        if self.lease.vouched != Some(copy.record.grant.session) {
            let serves_alone = self.lease.is_lost
                && need == Need::Usual
                && self.serves_without_primary(copy)
                && !(self.reaches_services && self.rules.is_of_service(&copy.record.document));
            return if serves_alone {
                Verdict::Stale(Staleness::PrimaryUnreachable)
            } else {
                Verdict::Ask(Forward::Stale)
            };
        }
        if copy.action(self.now) == Action::Validate {
            return Verdict::Ask(Forward::Stale);
        }
        let (age, rules) = (copy.age(self.now), copy.rules);
        let declined = asked.no_cache
            || need == Need::Verified
            || asked
                .max_age
                .is_some_and(|most| most.is_zero() || age > most)
            || asked
                .min_fresh
                .is_some_and(|least| age.saturating_add(least) >= rules.lifetime);
        match () {
            () if age < rules.lifetime && !declined => Verdict::Fresh,
            () if age < rules.lifetime => Verdict::Ask(Forward::Request),
            () if declined || need == Need::Fresh => Verdict::Ask(Forward::Stale),
            () if rules.allows(age, rules.stale_while_revalidate) => {
                Verdict::Stale(Staleness::WhileRevalidating)
            }
            () if rules.allows(age, asked.max_stale.unwrap_or_default()) => {
                Verdict::Stale(Staleness::AcceptedByClient)
            }
            () => Verdict::Ask(Forward::Stale),
        }
    }

    fn serves_without_primary(&self, copy: &StoredCopy) -> bool {
        let limit = self.rules.site.max_stale;
        self.lease.silence < limit
            && !copy.rules.must_revalidate
            && copy.rules.allows(copy.age(self.now), limit)
    }

    /// The copy that is for requests like this one, fresh or not.
    pub fn select(&self, copies: &Copies, request: &Request) -> Option<Arc<StoredCopy>> {
        let is_authorized = request.credentials().authorization;
        copies.find(|copy| {
            (copy.rules.for_everyone || !is_authorized)
                && copy.record.selector.matches(request.key())
                && copy.survives(self.purges)
                && copy.content.is_readable()
        })
    }

    /// Answers from one of the copies if it may.
    pub fn answer(&self, copies: &Copies, request: &Request) -> Result<Obtained<Unopened>, Missed> {
        let Some(copy) = self.select(copies, request) else {
            return Err(match copies.all.is_empty() {
                true => (None, Forward::UriMiss),
                false => (None, Forward::VaryMiss),
            });
        };
        let asked = Directives::of_request(&request.fields);
        let stale = match self.verdict(&copy, &asked, request.need) {
            Verdict::Ask(why) => return Err((Some(copy), why)),
            Verdict::Fresh => None,
            Verdict::Stale(why) => Some(why),
        };
        self.obtained_from(copy, stale)
            .ok_or((None, Forward::UriMiss))
    }

    /// A stale copy in place of a failure, or with `None` of a 5xx response, where that is allowed.
    pub(super) fn stale_instead(
        &self,
        copies: &Copies,
        request: &Request,
        failure: Option<Failure>,
    ) -> Option<Obtained<Unopened>> {
        let copy = self.select(copies, request)?;
        let asked = Directives::of_request(&request.fields);
        let allowance = asked.stale_if_error.or(copy.rules.stale_if_error);
        let allowed = |allowance: Duration| copy.rules.allows(copy.age(self.now), allowance);
        let why = match failure {
            Some(Failure::PrimaryUnreachable | Failure::NotAServer)
                if self.serves_without_primary(&copy) =>
            {
                Staleness::PrimaryUnreachable
            }
            Some(failure)
                if failure.is_of_origin()
                    && allowed(allowance.unwrap_or(self.rules.site.max_stale)) =>
            {
                Staleness::UpstreamError
            }
            None if allowance.is_some_and(allowed) => Staleness::UpstreamError,
            _ => return None,
        };
        self.obtained_from(copy, Some(why))
    }

    fn obtained_from(
        &self,
        copy: Arc<StoredCopy>,
        stale: Option<Staleness>,
    ) -> Option<Obtained<Unopened>> {
        let age = copy.age(self.now);
        let outcome = stale.map_or(Outcome::Hit, |why| {
            let unvouched = match why {
                Staleness::PrimaryUnreachable => self.lease.silence.min(age),
                _ => Duration::ZERO,
            };
            let by = age.saturating_sub(copy.rules.lifetime).max(unvouched);
            Outcome::Stale { why, by }
        });
        Some(Obtained {
            status: copy.record.status,
            fields: copy.record.fields.clone(),
            age,
            body: copy.content.for_reader()?,
            outcome,
            copy: Some(copy),
        })
    }
}
