//! Gathers a site's log from its servers.

use std::sync::Arc;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::{self, select_all};
use worldtree_topology::DomainId;

use super::Documents;
use crate::admin::AdminError;
use crate::body::Body;
use crate::heartbeat::HEARTBEAT;
use crate::log::{LogFormat, frames, merged, written};
use crate::wire::{Task, administer, is_partner};

#[derive(Clone, Copy, Debug, Default)]
pub struct LogQuery {
    pub format: LogFormat,
    /// Only the requests from now on, without end.
    pub follow: bool,
}

pub struct Log {
    pub body: Body,
    /// The servers that did not answer. Their latest requests may be missing; all of them if the primary is among them.
    pub unreachable: Vec<DomainId>,
}

impl Documents {
    /// The requests of all a site's servers that can be reached, in order of time.
    pub async fn log(&self, site: &str, query: LogQuery) -> Result<Log, AdminError> {
        let (rules, mesh) = (self.rules(site)?, self.mesh());
        let (name, primary) = (rules.site.name.as_str(), rules.site.primary);
        let secondaries = rules
            .site
            .secondaries
            .iter()
            .map(|secondary| secondary.leaf);
        let secondaries = Vec::from_iter(
            secondaries.filter(|leaf| !is_partner(mesh, *leaf) && !is_partner(mesh, primary)),
        );
        let ask = async |leaf, task| {
            (
                leaf,
                administer(mesh, (name, leaf), task, Body::EMPTY)
                    .await
                    .ok()
                    .map(|(_, body)| body),
            )
        };
        let task = |others| {
            if query.follow {
                Task::FollowLog
            } else {
                Task::ReadLog(others)
            }
        };
        let mut answers =
            join_all(secondaries.iter().map(|leaf| ask(*leaf, task(Vec::new())))).await;
        let answered = answers.iter().filter(|(_, body)| body.is_some());
        answers.push(ask(primary, task(answered.map(|(leaf, _)| *leaf).collect())).await);
        let silent = answers.iter().filter(|(_, body)| body.is_none());
        let unreachable = Vec::from_iter(silent.map(|(leaf, _)| *leaf));
        if unreachable.len() == answers.len() {
            return Err(AdminError::PrimaryUnreachable);
        }
        let lines = match query.follow {
            true => select_all(
                answers
                    .into_iter()
                    .map(|(leaf, body)| self.keep_following(name, leaf, body)),
            )
            .boxed(),
            false => merged(
                answers
                    .into_iter()
                    .filter_map(|(_, body)| body.map(frames))
                    .collect(),
            )
            .boxed(),
        };
        let body = written(lines, query.format, Arc::clone(&mesh.view().topology));
        Ok(Log { body, unreachable })
    }

    /// One server's batches, also after it has been down or replaced.
    fn keep_following(
        &self,
        site: &str,
        leaf: DomainId,
        first: Option<Body>,
    ) -> crate::body::Chunks {
        let (mesh, site) = (self.mesh().clone(), site.to_owned());
        let again = stream::repeat((mesh, site)).then(move |(mesh, site)| async move {
            tokio::time::sleep(HEARTBEAT).await;
            let asked = administer(&mesh, (&site, leaf), Task::FollowLog, Body::EMPTY);
            asked.await.ok().map(|(_, body)| body)
        });
        let until_it_fails = |body: Option<Body>| {
            frames(body.unwrap_or(Body::EMPTY))
                .take_while(|frame| std::future::ready(frame.is_ok()))
        };
        stream::iter([first])
            .chain(again)
            .flat_map(until_it_fails)
            .boxed()
    }
}
