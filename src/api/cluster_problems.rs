//! What an operator should mend, anywhere in the cluster.
//!
//! Each host works out its own problems and announces them by gossip. So `status` can list them all
//! without asking another host, and answers at once in the worst of times.

use std::sync::Arc;
use std::time::Duration;

use worldtree_mesh::HostStatus;

use super::Api;
use super::site_servers::SiteServer;
use crate::http::Services;

const KEY: &str = "problems";
const FILE_KEY: &str = "file";
const BEHIND: &str = "behind";
const ANNOUNCE_PERIOD: Duration = Duration::from_secs(1);
/// Gossip copies this to every host. The host's own `status` has the rest.
const MAX_ANNOUNCED_BYTES: usize = 16 << 10;
const MAX_PROBLEM_BYTES: usize = 2 << 10;

/// The problems of this host, whose servers of sites are `sites`.
pub(super) fn own(api: &Api, sites: &[SiteServer]) -> Vec<String> {
    let services = &api.services;
    let mut problems = services.mesh.problems();
    problems.extend(api.host.problems());
    problems.extend(services.location.problems());
    let of_data = (services.store.problems().into_iter()).chain(services.store.rollback());
    problems.extend(of_data.map(|problem| format!("data: {problem}")));
    problems.extend(sites.iter().flat_map(SiteServer::problems));
    problems
}

/// The problems of another host. What one said before it went down is no longer known to hold.
pub(super) fn announced_by(host: &HostStatus) -> Vec<String> {
    let announced = host.values.get(KEY).filter(|_| host.up);
    announced
        .and_then(|list| serde_json::from_str(list).ok())
        .unwrap_or_default()
}

/// Whether the host's topology file lacks the latest edits. That is no problem until it is edited.
pub(super) fn file_is_behind(host: &HostStatus, services: &Services) -> bool {
    if host.name == *services.mesh.host() {
        return !host.partner && services.mesh.file_is_behind();
    }
    host.values.get(FILE_KEY).is_some_and(|file| file == BEHIND)
}

impl Api {
    /// Keeps the other hosts told of this one's problems, for ever.
    pub(crate) async fn announce_problems(self: Arc<Self>) {
        let mesh = &self.services.mesh;
        while mesh.views().wait_for(|view| !view.solo()).await.is_ok() {
            let file = if mesh.file_is_behind() { BEHIND } else { "" };
            let sites = SiteServer::of(&mesh.view().topology, self.services.documents.stats());
            let told = (mesh.announce(FILE_KEY, file))
                .and(mesh.announce(KEY, &announcement(own(&self, &sites))));
            if let Err(error) = told {
                tracing::warn!("the other hosts are not told of this one's problems: {error}");
            }
            tokio::time::sleep(ANNOUNCE_PERIOD).await;
        }
    }
}

/// As many of the problems as fit, as a JSON list, and then how many are left out.
fn announcement(problems: Vec<String>) -> String {
    let (count, mut room, mut list) = (problems.len(), MAX_ANNOUNCED_BYTES, Vec::new());
    for mut problem in problems {
        if problem.len() > MAX_PROBLEM_BYTES {
            problem.truncate(problem.floor_char_boundary(MAX_PROBLEM_BYTES));
            problem.push('…');
        }
        let size = serde_json::json!(problem).to_string().len() + 1;
        let Some(left) = room.checked_sub(size) else {
            let more = count - list.len();
            list.push(format!("{more} more, which its own `status` lists"));
            break;
        };
        room = left;
        list.push(problem);
    }
    serde_json::json!(list).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn announced(count: usize, size: usize) -> Vec<String> {
        serde_json::from_str(&announcement(vec!["é".repeat(size / 2); count])).unwrap()
    }

    #[test]
    fn a_long_problem_is_cut_and_those_that_do_not_fit_are_counted() {
        assert_eq!(announced(1, 2048), ["é".repeat(1024)]);
        assert_eq!(announced(1, 2050), ["é".repeat(1024) + "…"]);
        assert_eq!(announced(16, 1020), vec!["é".repeat(510); 16]);
        let many = announced(100, 1020);
        assert_eq!(many[16..], ["84 more, which its own `status` lists"]);
    }
}
