//! Tells the cluster of each change, and in between that the machine lives.

use std::collections::BTreeMap;
use std::time::Duration;

use reqwest::Method;
use tokio::time::{Instant, sleep, timeout};

use super::Shared;
use super::registrations::Former;
use super::servers::unreadable;
use crate::catalog::reports::{Heartbeat, Receipt};
use crate::http::Problem;

/// With the next, an agent can lose two hosts in silence before it counts as silent itself.
const HEARTBEAT: Duration = Duration::from_millis(2500);
const TIMEOUT: Duration = Duration::from_secs(2);
/// What a report may take more, for each service in it.
const TIME_PER_SERVICE: Duration = Duration::from_millis(3);
const RETRY: Duration = Duration::from_millis(500);
/// The least time between two reports, however often a check changes its mind.
const REPORT_PAUSE: Duration = Duration::from_millis(20);
/// A report at least this often mends what others have changed, and brings the outputs of checks.
const REPORT_EVERY: Duration = Duration::from_secs(120);
/// How long the first report waits for the first tries, so that it hands out nothing on old verdicts.
const FIRST_TRIES: Duration = Duration::from_secs(1);

/// A token that was made just before the agent started takes a moment to reach every host.
const NEW_TOKEN_WITHIN: Duration = Duration::from_secs(5);

/// How things stand with the cluster.
#[derive(Default)]
pub(super) struct Contact {
    pub has_tried: bool,
    /// Why the last request failed.
    pub failure: Option<Problem>,
    /// The last revision that the cluster has taken, and the services that it refused then.
    pub reported: u64,
    pub refused: BTreeMap<String, Problem>,
}

impl Shared {
    /// Ends only if the cluster refuses a machine that it has never taken, which is a mistake in the command.
    pub(super) async fn keep_in_touch(&self, mut former: Option<Former>) -> Problem {
        let _ = timeout(
            FIRST_TRIES,
            self.has_tried_all.subscribe().wait_for(|has| *has),
        )
        .await;
        let began = Instant::now();
        let (mut revisions, mut last) = (self.revision.subscribe(), None::<(Heartbeat, Instant)>);
        loop {
            let is_same = !revisions.has_changed().unwrap_or(true);
            let outcome = match last
                .as_ref()
                .filter(|(_, due)| is_same && Instant::now() < *due)
            {
                Some((heartbeat, _)) => self.beat(heartbeat).await,
                None => {
                    last = None;
                    let revision = *revisions.borrow_and_update();
                    let due = Instant::now() + REPORT_EVERY.mul_f64(rand::random_range(0.5..1.0));
                    self.report(revision)
                        .await
                        .map(|heartbeat| last = Some((heartbeat, due)))
                }
            };
            match &outcome {
                Err(problem) if problem.status == 404 && last.take().is_some() => continue,
                Err(problem)
                    if problem.code == "invalid_token" && began.elapsed() < NEW_TOKEN_WITHIN => {}
                Err(problem)
                    if matches!(problem.status, 400..=404 | 409)
                        && !self.registrations.lock().has_joined =>
                {
                    return problem.clone();
                }
                _ => self.note_contact(outcome.clone().err()),
            }
            if let Some((heartbeat, _)) = &last {
                self.leave(former.take(), &heartbeat.domain).await;
            }
            if outcome.is_err() {
                sleep(RETRY.mul_f64(rand::random_range(1.0..2.0))).await;
            } else if timeout(HEARTBEAT, revisions.changed()).await.is_ok() {
                revisions.mark_changed();
                sleep(REPORT_PAUSE).await;
            }
        }
    }

    fn note_contact(&self, failure: Option<Problem>) {
        self.contact.send_modify(|contact| {
            match (&contact.failure, &failure) {
                (old, Some(new)) if old.as_ref().is_none_or(|old| old.code != new.code) => {
                    tracing::warn!("the cluster does not hear of this machine: {new}");
                }
                (Some(_), None) => tracing::info!("in touch with the cluster again"),
                _ => {}
            }
            (contact.has_tried, contact.failure) = (true, failure);
        });
    }

    async fn beat(&self, heartbeat: &Heartbeat) -> Result<(), Problem> {
        let (servers, route) = (
            &self.settings.servers,
            ["agents", &self.settings.name, "heartbeat"],
        );
        let sent = servers.ask(|server| {
            (servers.own_request(server, Method::POST, &route))
                .json(heartbeat)
                .timeout(TIMEOUT)
        });
        sent.await.map(drop)
    }

    async fn report(&self, revision: u64) -> Result<Heartbeat, Problem> {
        let (report, untold) = {
            let own = self.registrations.lock();
            (own.report(), own.untold_maintenance)
        };
        let (servers, route) = (&self.settings.servers, ["agents", &self.settings.name]);
        let patience = TIMEOUT + TIME_PER_SERVICE * report.services.len() as u32;
        let sent = servers.ask(|server| {
            (servers.own_request(server, Method::PUT, &route))
                .json(&report)
                .timeout(patience)
        });
        let receipt: Receipt = sent.await?.json().await.map_err(unreadable)?;
        let must_save = {
            let (own, leaf) = (
                &mut *self.registrations.lock(),
                Some(receipt.heartbeat.domain.clone()),
            );
            let is_news = !own.has_joined
                || own.leaf != leaf
                || untold > 0
                || report.machine.maintenance != receipt.maintenance;
            (own.leaf, own.has_joined) = (leaf, true);
            own.untold_maintenance -= untold;
            if own.untold_maintenance == 0 {
                own.machine().maintenance = receipt.maintenance;
            }
            is_news
        };
        if must_save {
            drop(self.save().await);
        }
        self.contact.send_modify(|contact| {
            let is_new = |(service, _): &(&String, _)| !contact.refused.contains_key(*service);
            for (service, problem) in receipt.refused.iter().filter(is_new) {
                tracing::error!(service, "the cluster refuses a service: {problem}");
            }
            (contact.reported, contact.refused) = (revision, receipt.refused);
        });
        Ok(receipt.heartbeat)
    }

    /// Removes what the machine had under another name, or in another leaf.
    async fn leave(&self, former: Option<Former>, present_leaf: &str) {
        let is_other = |(name, leaf): &Former| {
            !name.eq_ignore_ascii_case(&self.settings.name) || leaf != present_leaf
        };
        let (Some((name, leaf)), servers) = (former.filter(is_other), &self.settings.servers)
        else {
            return;
        };
        // The data directory may be a copy of another machine's, and that one then registers again.
        let request = |server: &_| {
            servers
                .own_request(server, Method::DELETE, &["machines", &name])
                .query(&[("scope", &leaf)])
                .timeout(TIMEOUT)
        };
        if let Err(problem) = servers.ask(request).await {
            tracing::warn!("this machine was {name} in {leaf}, which is not forgotten: {problem}");
        }
    }
}
