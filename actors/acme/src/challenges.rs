//! The answers to the CA's open challenges, on every host that it might ask.
//!
//! An answer is no secret: it proves something only together with the account's key. So partners
//! get the answers too. But they may send none, or they could have any of our names certified.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use worldtree_mesh::{ActorKey, Binding, Envelope, Mail, Mesh, Time};
use worldtree_topology::HostName;

use crate::wanted::{Wanted, holders};

/// Answers end by themselves, in case the host that sent them is lost.
const LIFETIME: Duration = Duration::from_secs(600);
/// How long a host gets to take them. It may be starting, or lack the revision with the site.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Http {
        name: String,
        token: String,
        body: String,
    },
    /// The text of a TXT record at `_acme-challenge.NAME`.
    Dns { name: String, text: String },
}

/// Replaces all that its sender has published for the site. The reply says whether it was taken.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Publish {
    site: String,
    answers: Vec<Answer>,
}

impl Mail for Publish {
    const KIND: &'static str = "acme.challenges";
    const PARTNER: bool = true;
    type Reply = bool;
}

struct Published {
    from: HostName,
    site: String,
    until: Time,
    answers: Vec<Answer>,
}

/// Clones are cheap and work from any thread.
#[derive(Clone)]
pub struct Challenges {
    mesh: Mesh,
    open: Arc<ArcSwap<Vec<Arc<Published>>>>,
}

impl Challenges {
    pub fn new(mesh: Mesh) -> Self {
        let open = Arc::default();
        Self { mesh, open }
    }

    /// The body of `http://NAME/.well-known/acme-challenge/TOKEN`. The name is in lower case.
    pub fn http(&self, wanted_name: &str, wanted_token: &str) -> Option<String> {
        let mut bodies = self.find(|answer| match answer {
            Answer::Http { name, token, body } if name == wanted_name && token == wanted_token => {
                Some(body)
            }
            _ => None,
        });
        bodies.pop()
    }

    /// The texts of the TXT records at `_acme-challenge.NAME`. The name is in lower case.
    pub fn dns(&self, wanted_name: &str) -> Vec<String> {
        self.find(|answer| match answer {
            Answer::Dns { name, text } if name == wanted_name => Some(text),
            _ => None,
        })
    }

    fn find(&self, pick: impl Fn(&Answer) -> Option<&String>) -> Vec<String> {
        let (open, now) = (self.open.load(), self.mesh.clock().now());
        let current = open.iter().filter(|published| published.until > now);
        let answers = current.flat_map(|published| &published.answers);
        answers.filter_map(pick).cloned().collect()
    }

    pub(crate) fn serve(&self) -> Binding {
        let this = self.clone();
        let take = move |Envelope { mail, from, reply }: Envelope<Publish>| {
            reply.send(this.take(from, mail));
        };
        self.mesh.serve(ActorKey::HOST, take)
    }

    fn take(&self, from: HostName, Publish { site, answers }: Publish) -> bool {
        if !holders(&self.mesh.view(), self.mesh.host(), &site).contains(&from) {
            return false;
        }
        let now = self.mesh.clock().now();
        let new = Arc::new(Published {
            until: now + LIFETIME,
            from,
            site,
            answers,
        });
        self.open.rcu(|open| {
            let others =
                (open.iter()).filter(|old| (&old.from, &old.site) != (&new.from, &new.site));
            let all = others.chain([&new]);
            Vec::from_iter((all.filter(|it| it.until > now && !it.answers.is_empty())).cloned())
        });
        true
    }

    /// Returns once every host that is up has them, or has had its time. The CA may never ask that one.
    pub(crate) async fn publish(&self, wanted: &Wanted, answers: Vec<Answer>) {
        let site = wanted.site.clone();
        let mail = &Publish { site, answers };
        let deliver = async |host: &HostName| {
            let address = self.mesh.address(host, ActorKey::HOST);
            let until_taken = async {
                while self.mesh.view().is_up(host)
                    && address.ask(mail.clone(), PATIENCE).await != Ok(true)
                {
                    tokio::time::sleep(RETRY).await;
                }
            };
            if tokio::time::timeout(PATIENCE, until_taken).await.is_err() {
                tracing::warn!("{host} did not take the challenges of {}", mail.site);
            }
        };
        join_all(wanted.answerers.iter().map(deliver)).await;
    }

    pub(crate) fn withdraw(&self, wanted: &Wanted) {
        for host in &wanted.answerers {
            let (site, answers) = (wanted.site.clone(), Vec::new());
            (self.mesh.address(host, ActorKey::HOST)).tell(Publish { site, answers });
        }
    }
}
