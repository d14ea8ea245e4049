//! One attempt to get a site's certificate (RFC 8555, sections 7.4 and 7.5).
//!
//! An order fails as a whole when one of its names does. So an attempt takes up to three: with the
//! HTTP challenge; with the DNS challenge for the names that failed; and without the optional names
//! that failed both.

use std::time::Duration;

use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeStatus, ChallengeType,
    Identifier, NewOrder, Order, RetryPolicy,
};
use worldtree_mesh::Backoff;

use crate::Acme;
use crate::ca::{Ca, Failure, describe, is_verdict};
use crate::certificate::{Certificate, Issued, Secret};
use crate::challenges::Answer;
use crate::holdings::AccountKey;
use crate::wanted::{Method, Name, Wanted};

const MAX_ORDERS: usize = 3;
const TIMEOUT: Duration = Duration::from_secs(600);
const AUTHORIZATION_POLLS: Backoff =
    Backoff::new(Duration::from_millis(250), Duration::from_secs(5));
const ORDER_POLLS: RetryPolicy = RetryPolicy::new().backoff(1.5).timeout(TIMEOUT);

/// A name that the CA has not accepted, and why.
struct Unproved {
    name: String,
    reason: String,
}

pub(crate) async fn obtain(
    acme: &Acme,
    wanted: &Wanted,
    old: Option<&Certificate>,
) -> Result<Certificate, Failure> {
    in_time(attempt(acme, wanted, old)).await
}

async fn in_time<T>(attempt: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let attempt = tokio::time::timeout(TIMEOUT, attempt).await;
    attempt.unwrap_or_else(|_| Err(Failure::refused("the CA did not finish in 10 minutes")))
}

async fn attempt(
    acme: &Acme,
    wanted: &Wanted,
    old: Option<&Certificate>,
) -> Result<Certificate, Failure> {
    let (clock, ca) = (
        acme.0.mesh.clock(),
        Ca::new(&wanted.ca, &acme.0.base).await?,
    );
    let account = (ca.account(&account_key(acme)?, wanted.ca.contact.as_deref())).await?;
    let replaced = old.filter(|old| old.issued.directory == wanted.ca.directory);
    let replaced = replaced.and_then(|old| old.id.as_ref());
    let (mut names, mut unproved) = (wanted.names.clone(), Vec::new());
    for _ in 0..MAX_ORDERS {
        let mut order = place(&account, &names, replaced).await?;
        let failed = prove(acme, wanted, &names, &mut order).await?;
        if failed.is_empty() {
            let (chain, key) = finish(order).await?;
            // It must win over the old one, whatever the clock of that one's host said.
            let after_old = old.map(|old| old.issued.obtained + Duration::from_millis(1));
            return Certificate::new(Issued {
                site: wanted.site.clone(),
                directory: wanted.ca.directory.clone(),
                obtained: clock.wall().max(after_old.unwrap_or_default()),
                asked: wanted.names.iter().map(|name| name.text.clone()).collect(),
                chain,
                key,
            })
            .map_err(Failure::refused)
            .and_then(|new| match wanted.is_met_by(&new) {
                true => Ok(new),
                false => Err(Failure::refused("the CA's certificate lacks a name")),
            });
        }
        let has_failed = |name: &&mut Name| failed.iter().any(|it| it.name == name.text);
        for name in names.iter_mut().filter(has_failed) {
            name.methods = name.methods.iter().copied().skip(1).collect();
        }
        unproved.extend(failed);
        for name in names.extract_if(.., |name| name.methods.is_empty() && !name.required) {
            let reasons = reasons(&unproved, |it| it == name.text);
            tracing::info!("the certificate of {} does without {reasons}", wanted.site);
        }
        if names.iter().any(|name| name.methods.is_empty()) {
            break;
        }
    }
    let reasons = reasons(&unproved, |it| names.iter().any(|name| name.text == it));
    Err(Failure::refused(format!(
        "the CA could not check {reasons}"
    )))
}

fn reasons(unproved: &[Unproved], is_of: impl Fn(&str) -> bool) -> String {
    let chosen = unproved.iter().filter(|it| is_of(&it.name));
    let reasons: Vec<_> = chosen
        .map(|it| format!("{} {}", it.name, it.reason))
        .collect();
    reasons.join("; ")
}

fn account_key(acme: &Acme) -> Result<Secret, Failure> {
    let mut held = acme.0.holdings.lock();
    if let Some(account) = held.account() {
        return Ok(account.key.clone());
    }
    // The one kind that every CA must take (RFC 8555, 6.2).
    let key = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
        .map_err(Failure::unavailable)?;
    let (created, key) = (acme.0.mesh.clock().wall(), Secret(key.serialize_pem()));
    Ok(held.offer_account(AccountKey { created, key }).key)
}

/// Naming the certificate that is `replaced` can free the order from rate limits. That fails if the
/// CA has no such thing, or if another account or order has a claim to it. Then the order goes without.
async fn place(
    account: &Account,
    names: &[Name],
    replaced: Option<&CertificateIdentifier<'static>>,
) -> Result<Order, Failure> {
    let identifiers = Vec::from_iter(names.iter().map(|name| Identifier::Dns(name.text.clone())));
    if let Some(id) = replaced {
        let replacement = NewOrder::new(&identifiers).replaces(id.clone());
        match account.new_order(&replacement).await.map_err(Failure::from) {
            Err(failure) if failure.is_refusal && failure.retry_after.is_none() => {}
            outcome => return outcome,
        }
    }
    Ok(account.new_order(&NewOrder::new(&identifiers)).await?)
}

/// The challenge by which a name is tried next, and its name for operators.
fn challenge_for(names: &[Name], text: &str) -> Result<(ChallengeType, &'static str), Failure> {
    let name = names.iter().find(|name| name.text == text);
    match name.and_then(|name| name.methods.first()) {
        Some(Method::Http) => Ok((ChallengeType::Http01, "by HTTP")),
        Some(Method::Dns) => Ok((ChallengeType::Dns01, "by DNS")),
        None => Err(Failure::refused(format!("the CA asks about {text:?}"))),
    }
}

/// Answers a challenge for each name that needs one, and returns those that failed.
async fn prove(
    acme: &Acme,
    wanted: &Wanted,
    names: &[Name],
    order: &mut Order,
) -> Result<Vec<Unproved>, Failure> {
    (acme
        .0
        .challenges
        .publish(wanted, answers(names, order).await?))
    .await;
    let (mut failed, mut authorizations) = (Vec::new(), order.authorizations());
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        let name = authorization.identifier().to_string();
        let (kind, how) = challenge_for(names, &name)?;
        if authorization.status == AuthorizationStatus::Pending
            && let Some(mut challenge) = authorization.challenge(kind)
            && challenge.status == ChallengeStatus::Pending
        {
            match challenge.set_ready().await {
                // Some CAs check before they reply.
                Err(instant_acme::Error::Api(problem)) if is_verdict(&problem) => {
                    let reason = format!("{how}: {}", describe(&problem));
                    failed.push(Unproved { name, reason });
                }
                outcome => outcome?,
            }
        }
    }
    if !failed.is_empty() {
        return Ok(failed);
    }
    verdicts(names, order).await
}

async fn answers(names: &[Name], order: &mut Order) -> Result<Vec<Answer>, Failure> {
    let (mut answers, mut authorizations) = (Vec::new(), order.authorizations());
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        let name = authorization.identifier().to_string();
        let (kind, _) = challenge_for(names, &name)?;
        // The CA remembers for a while what an account has proved.
        if authorization.status == AuthorizationStatus::Pending
            && let Some(challenge) = authorization.challenge(kind)
        {
            answers.push(match challenge.r#type {
                ChallengeType::Http01 => Answer::Http {
                    name,
                    token: challenge.token.clone(),
                    body: challenge.key_authorization().as_str().to_owned(),
                },
                _ => Answer::Dns {
                    name: name.trim_start_matches("*.").to_owned(),
                    text: challenge.key_authorization().dns_value(),
                },
            });
        }
    }
    Ok(answers)
}

/// It waits for each name, since the order itself fails with the first, and does not say which.
async fn verdicts(names: &[Name], order: &mut Order) -> Result<Vec<Unproved>, Failure> {
    let (mut failed, mut authorizations) = (Vec::new(), order.authorizations());
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        let name = authorization.identifier().to_string();
        let ((kind, how), mut polls) = (challenge_for(names, &name)?, AUTHORIZATION_POLLS);
        let is_offered = authorization.challenges.iter().any(|it| it.r#type == kind);
        while is_offered
            && authorization.status == AuthorizationStatus::Pending
            && authorization.refresh().await?.status == AuthorizationStatus::Pending
        {
            tokio::time::sleep(polls.next_pause()).await;
        }
        if authorization.status != AuthorizationStatus::Valid {
            let problem = (authorization.challenges.iter()).find_map(|it| it.error.as_ref());
            let cause = problem.map_or_else(|| "it is not offered".to_owned(), describe);
            let reason = format!("{how}: {cause}");
            failed.push(Unproved { name, reason });
        }
    }
    Ok(failed)
}

/// The chain for a new key, and that key.
async fn finish(mut order: Order) -> Result<(String, Secret), Failure> {
    order.poll_ready(&ORDER_POLLS).await?;
    let key = Secret(order.finalize().await?);
    // By now a certificate may have been issued, and each counts against the CA's limits.
    let counted = |error| Failure {
        is_refusal: true,
        ..Failure::from(error)
    };
    Ok((
        order
            .poll_certificate(&ORDER_POLLS)
            .await
            .map_err(counted)?,
        key,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_attempt_has_ten_minutes() {
        for (seconds, succeeds) in [(599, true), (601, false)] {
            let attempt = async {
                tokio::time::sleep(Duration::from_secs(seconds)).await;
                Ok(())
            };
            assert_eq!(in_time(attempt).await.is_ok(), succeeds);
        }
    }
}
