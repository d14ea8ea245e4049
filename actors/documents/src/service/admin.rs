//! What an administrator does to a site, from any host: put, delete, purge, explain a policy, copy its files.

use std::sync::Arc;

use super::Documents;
use super::purging::spelled;
use crate::admin::{AdminError, Description, Reached, SiteFile, require_puttable};
use crate::body::Body;
use crate::naming::Naming;
use crate::purge::Purge;
use crate::rules::{Mount, SiteRules};
use crate::standby::Manifest;
use crate::wire::{Done, Task, administer, host_of};

/// The document that a path, written as in a URL, names under the site's name or an alias.
fn document(rules: &SiteRules, site: &str, path: &str) -> Result<Arc<str>, AdminError> {
    let name = site.trim_end_matches('.').to_ascii_lowercase();
    Ok(rules.document(rules.host(&name), path)?.into())
}

fn reached((done, _): (Done, Body)) -> Result<Reached, AdminError> {
    match done {
        Done::Reached(reached) => Ok(reached),
        _ => Err(AdminError::PrimaryUnreachable),
    }
}

impl Documents {
    /// The rules of a site that this host may administer.
    pub(super) fn rules(&self, site: &str) -> Result<SiteRules, AdminError> {
        let (view, here) = (self.mesh().view(), self.mesh().host());
        let site = view.topology.site(site).ok_or(AdminError::NoSuchSite)?;
        let host = host_of(&view, here, site.primary).ok_or(AdminError::NoSuchSite)?;
        let is_partner = |host| view.topology.host(host).is_some_and(|host| host.partner);
        if host != *here && (is_partner(&host) || is_partner(here)) {
            return Err(AdminError::OtherAdministrator);
        }
        Ok(SiteRules::new(site.clone()))
    }

    async fn at_primary(
        &self,
        rules: &SiteRules,
        task: Task,
        body: Body,
    ) -> Result<(Done, Body), AdminError> {
        body.length().map_or(Ok(()), require_puttable)?;
        administer(
            self.mesh(),
            (&rules.site.name, rules.site.primary),
            task,
            body,
        )
        .await
    }

    /// At the primary, or if that is gone or has no folder, at the first standby that answers.
    async fn at_leader(
        &self,
        rules: &SiteRules,
        task: impl Fn() -> Task,
    ) -> Result<(Done, Body), AdminError> {
        let mut first_error = None;
        for leaf in rules.site.leaders() {
            match administer(self.mesh(), (&rules.site.name, leaf), task(), Body::EMPTY).await {
                Err(error @ (AdminError::PrimaryUnreachable | AdminError::NoSuchFile)) => {
                    first_error.get_or_insert(error);
                }
                outcome => return outcome,
            }
        }
        Err(first_error.unwrap_or(AdminError::PrimaryUnreachable))
    }

    /// Writes a file of a folder. Paths here are written as in a URL.
    pub async fn put(&self, site: &str, path: &str, body: Body) -> Result<Reached, AdminError> {
        let rules = self.rules(site)?;
        let task = Task::Put(document(&rules, site, path)?);
        reached(self.at_primary(&rules, task, body).await?)
    }

    pub async fn delete(&self, site: &str, path: &str) -> Result<Reached, AdminError> {
        let rules = self.rules(site)?;
        let task = Task::Delete(document(&rules, site, path)?);
        reached(self.at_primary(&rules, task, Body::EMPTY).await?)
    }

    pub async fn purge(&self, site: &str, purge: Purge) -> Result<Reached, AdminError> {
        let rules = self.rules(site)?;
        let purges = spelled(&rules, purge)?;
        reached(
            self.at_leader(&rules, || Task::Purge(purges.clone()))
                .await?,
        )
    }

    pub async fn describe(&self, site: &str, path: &str) -> Result<Description, AdminError> {
        let rules = self.rules(site)?;
        let task = Task::Describe(document(&rules, site, path)?);
        match self.at_primary(&rules, task, Body::EMPTY).await? {
            (Done::Described(description), _) => Ok(description),
            _ => Err(AdminError::PrimaryUnreachable),
        }
    }

    /// The purges that are remembered, the oldest first.
    pub async fn purges(&self, site: &str) -> Result<Vec<Purge>, AdminError> {
        match self
            .at_leader(&self.rules(site)?, || Task::ListPurges)
            .await?
        {
            (Done::Purges(purges), _) => Ok(purges),
            _ => Err(AdminError::PrimaryUnreachable),
        }
    }

    /// Makes again what [`Documents::purges`] gave, here or in another cluster.
    pub async fn repeat_purges(&self, site: &str, purges: Vec<Purge>) -> Result<(), AdminError> {
        let (rules, purges) = (self.rules(site)?, Purge::united(purges));
        let task = || Task::Purge(purges.clone());
        self.at_leader(&rules, task).await.map(drop)
    }

    /// Whether one of the site's folders is where a file of this name belongs.
    pub fn has_folder_for(&self, site: &str, name: &str) -> bool {
        let tag = name.split('/').next();
        let fits = |mount: &Mount| mount.naming == Naming::Files && Some(&*mount.tag) == tag;
        (self.rules(site)).is_ok_and(|rules| rules.mounts.iter().any(fits))
    }

    /// The files of all a site's folders. It has none while the folder is missing.
    pub async fn files(&self, site: &str) -> Result<Vec<SiteFile>, AdminError> {
        let task = || Task::ListFiles {
            known: None,
            is_exact: true,
        };
        let body = match self.at_leader(&self.rules(site)?, task).await {
            Err(AdminError::NoSuchFile) => return Ok(Vec::new()),
            listed => listed?.1.collect(u64::MAX).await,
        };
        let manifest: Option<Manifest> = body
            .ok()
            .and_then(|bytes| rmp_serde::from_slice(&bytes).ok());
        let file = |(name, (digest, length))| SiteFile {
            name,
            length,
            digest,
        };
        Ok(manifest
            .ok_or(AdminError::PrimaryUnreachable)?
            .into_iter()
            .map(file)
            .collect())
    }

    /// By the name that [`Documents::files`] gives.
    pub async fn read_file(&self, site: &str, name: &str) -> Result<Body, AdminError> {
        match self
            .at_leader(&self.rules(site)?, || Task::ReadFile(name.to_owned()))
            .await?
        {
            (
                Done::File {
                    modified: Some(_), ..
                },
                body,
            ) => Ok(body),
            _ => Err(AdminError::NoSuchFile),
        }
    }

    /// As [`Documents::put`], by the name that [`Documents::files`] gives.
    pub async fn write_file(
        &self,
        site: &str,
        name: &str,
        body: Body,
    ) -> Result<Reached, AdminError> {
        let task = Task::WriteFile(name.to_owned());
        reached(self.at_primary(&self.rules(site)?, task, body).await?)
    }
}
