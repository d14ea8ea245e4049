//! Whether a copy may answer a request: its policy, its own fields, the lease and the request all have a say.

use std::sync::Arc;
use std::time::Duration;

use worldtree_mesh::WallTime;

use super::{Obtained, Server};
use crate::http::{Directives, header};
use crate::message::{Failure, Forward, Need, Outcome, Request, Staleness};
use crate::policy::Action;
use crate::replica::{Slot, StoredCopy};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Fresh,
    Stale(Staleness),
    /// The next server must be asked.
    Ask(Forward),
}

/// The copy to validate, if there is one, and why the next server must be asked.
pub(crate) type Missed = (Option<Arc<StoredCopy>>, Forward);

pub(super) fn directives(request: &Request) -> Directives {
    let mut asked = Directives::of(&request.fields);
    if !request.fields.contains_key(header::CACHE_CONTROL) {
        asked.no_cache = request
            .fields
            .members(header::PRAGMA)
            .any(|member| member.eq_ignore_ascii_case("no-cache"));
    }
    asked
}

impl Server {
    /// For a request, or with `None` for one that asks nothing special.
    pub(crate) fn judge(&self, copy: &StoredCopy, request: Option<&Request>) -> Verdict {
        let (asked, need) = request
            .map(|request| (directives(request), request.need))
            .unwrap_or_default();
        self.judge_at(copy, &asked, need, self.now())
    }

    pub(super) fn judge_at(
        &self,
        copy: &StoredCopy,
        asked: &Directives,
        need: Need,
        now: WallTime,
    ) -> Verdict {
        if !self
            .standing
            .vouches_for(copy.record.grant.session, self.mesh.clock().now())
        {
            let serves_alone = self.standing.is_lost()
                && need == Need::Usual
                && self.serves_without_primary(copy, now);
            return if serves_alone {
                Verdict::Stale(Staleness::PrimaryUnreachable)
            } else {
                Verdict::Ask(Forward::Stale)
            };
        }
        if copy.action(now) == Action::Validate {
            return Verdict::Ask(Forward::Stale);
        }
        let (age, rules) = (copy.age(now), copy.rules);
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

    fn serves_without_primary(&self, copy: &StoredCopy, now: WallTime) -> bool {
        let limit = self.site.max_stale;
        let silence = self.standing.silence(self.mesh.clock().now());
        silence < limit && !copy.rules.must_revalidate && copy.rules.allows(copy.age(now), limit)
    }

    fn select(&self, slot: &Slot, request: &Request) -> Option<Arc<StoredCopy>> {
        let (purges, authorized) = (self.purges.load(), request.is_authorized());
        slot.find(|copy| {
            (copy.rules.for_everyone || !authorized)
                && copy.record.selector.matches(&request.fields, request.https)
                && copy.survives(&purges)
                && copy.content.is_readable()
        })
    }

    /// Answers from a replica's published copies if one of them may.
    pub(crate) fn judge_slot(&self, slot: &Slot, request: &Request) -> Result<Obtained, Missed> {
        let Some(copy) = self.select(slot, request) else {
            return Err((
                None,
                if slot.find(|_| true).is_some() {
                    Forward::VaryMiss
                } else {
                    Forward::UriMiss
                },
            ));
        };
        let stale = match self.judge(&copy, Some(request)) {
            Verdict::Ask(why) => return Err((Some(copy), why)),
            Verdict::Fresh => None,
            Verdict::Stale(why) => Some(why),
        };
        if stale == Some(Staleness::WhileRevalidating) {
            self.refresh(request.clone());
        }
        slot.touch(self.now());
        self.obtained_from(copy, stale)
            .ok_or((None, Forward::UriMiss))
    }

    /// A stale copy in place of a failure, or with `None` of a 5xx response, where that is allowed.
    pub(crate) fn stale_instead(
        &self,
        slot: &Slot,
        request: &Request,
        failure: Option<Failure>,
    ) -> Option<Obtained> {
        let (copy, now) = (self.select(slot, request)?, self.now());
        let allowance = directives(request)
            .stale_if_error
            .or(copy.rules.stale_if_error);
        let allowed = |allowance: Duration| copy.rules.allows(copy.age(now), allowance);
        let why = match failure {
            Some(Failure::PrimaryUnreachable | Failure::NotAServer)
                if self.serves_without_primary(&copy, now) =>
            {
                Staleness::PrimaryUnreachable
            }
            Some(Failure::OriginDown | Failure::OriginSlow)
                if allowed(allowance.unwrap_or(self.site.max_stale)) =>
            {
                Staleness::UpstreamError
            }
            None if allowance.is_some_and(allowed) => Staleness::UpstreamError,
            _ => return None,
        };
        self.obtained_from(copy, Some(why))
    }

    fn obtained_from(&self, copy: Arc<StoredCopy>, stale: Option<Staleness>) -> Option<Obtained> {
        let now = self.now();
        let age = copy.age(now);
        let outcome = stale.map_or(Outcome::Hit, |why| {
            let unvouched = if why == Staleness::PrimaryUnreachable {
                self.standing.silence(self.mesh.clock().now()).min(age)
            } else {
                Duration::ZERO
            };
            Outcome::Stale {
                why,
                by: age.saturating_sub(copy.rules.lifetime).max(unvouched),
            }
        });
        let (status, fields, source) = (
            copy.record.status,
            copy.record.fields.clone(),
            copy.content.source()?,
        );
        Some(Obtained {
            status,
            fields,
            age,
            source,
            outcome,
            copy: Some(copy),
        })
    }
}
