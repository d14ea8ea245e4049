//! Follows the news of the primary, or of the first standby that answers, and holds the lease that comes with it.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use http::Method;
use serde::{Deserialize, Serialize};
use worldtree_caching::Selector;
use worldtree_mesh::{Time, WallTime};

use super::Secondary;
use crate::disk::saved;
use crate::heartbeat::{HEARTBEAT, heartbeats};
use crate::lease::LEASE;
use crate::message::{Need, Request};
use crate::naming::Naming;
use crate::purge::{Purges, Seen};
use crate::wire::{Follow, News, Notice, Probe};

/// The file that holds [`Saved`].
pub(crate) const STATE: &str = "secondary";
/// The pause before the primary is tried again.
const RETRY: Duration = Duration::from_millis(250);
/// How long requests wait at the start for the primary, which tells of the purges that were missed.
const FIRST_CONTACT: Duration = Duration::from_secs(2);
/// How often the time of the last contact is saved. After a restart, `max_stale` counts from there.
const SAVE_CONTACT: Duration = Duration::from_secs(30);

/// What a secondary remembers over a restart, beside its pool and its purges.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Saved {
    session: u64,
    heard: WallTime,
    /// Where version 0.1 kept a secondary's purges.
    #[serde(default, skip_serializing)]
    pub purges: Option<Purges>,
}

/// How far the talk with a leader has come.
struct Progress {
    saved: Saved,
    /// The number of the last notice that has been applied.
    applied: u64,
    /// What the leader has seen, if it lacks purges.
    lacks: Option<Seen>,
}

impl Secondary<'_> {
    pub(super) async fn follow(&self, saved: Saved) {
        let cache = &self.server.cache;
        cache.lease.renew(saved.session, Time::ZERO);
        // After the wall clock was set back, there is no telling how long ago that was.
        let ago = (saved.heard <= cache.now()).then(|| cache.now().since(saved.heard));
        (cache.lease).note_heard(cache.mesh.clock().now(), ago.unwrap_or(Duration::MAX));
        let returned = Cell::new(None);
        futures::join!(
            self.ask_for_news(saved, &returned),
            self.look_for_better(&returned)
        );
    }

    /// While a standby leads, finds out when the primary, or a standby before it in the list, is back.
    async fn look_for_better(&self, returned: &Cell<Option<usize>>) {
        let (link, mut beats) = (self.link, heartbeats());
        while link.leaders.len() > 1 {
            beats.tick().await;
            let better = &link.leaders[..link.followed.load(Ordering::Relaxed)];
            for (index, leaf) in better.iter().enumerate() {
                if link
                    .ask(*leaf, Probe(link.to(*leaf)), HEARTBEAT)
                    .await
                    .is_ok()
                {
                    returned.set(Some(index));
                    break;
                }
            }
        }
    }

    async fn ask_for_news(&self, saved: Saved, returned: &Cell<Option<usize>>) {
        let (cache, link, clock) = (
            &self.server.cache,
            self.link,
            self.server.cache.mesh.clock(),
        );
        let (started, mut patient, mut trying) = (clock.now(), false, 0);
        let mut progress = Progress {
            saved,
            applied: 0,
            lacks: None,
        };
        loop {
            if let Some(better) = returned.take().filter(|better| *better < trying) {
                (trying, patient) = (better, false);
            }
            let (asked, to, purges) = (
                clock.now(),
                link.leaders[trying],
                Arc::clone(&cache.purges.load()),
            );
            let follow = Follow {
                between: link.to(to),
                session: progress.saved.session,
                applied: progress.applied,
                seen: purges.seen().clone(),
                purges: (progress.lacks.take()).and_then(|theirs| purges.missing_from(&theirs)),
                evictions: cache.pool.take_evictions(),
                crowding: cache.pool.crowding(),
                patient,
            };
            let timeout = if cache.is_ready() {
                LEASE - HEARTBEAT
            } else {
                FIRST_CONTACT
            };
            let followed = link.followed.load(Ordering::Relaxed);
            match link.ask(to, follow, timeout).await {
                Ok(news) => patient = self.apply(news, (asked, trying), &mut progress).await,
                // So ends the wait at a primary that an edit has replaced. Its successor is there already.
                Err(_) if patient && clock.now().since(asked) < 2 * HEARTBEAT => patient = false,
                Err(_) if trying != followed && !cache.lease.is_lost() => trying = followed,
                Err(failure) => {
                    if !cache.lease.is_lost() && cache.is_ready() {
                        let site = &self.server.site().name;
                        tracing::warn!(site, ?failure, "a secondary has lost its primary");
                    }
                    cache.lease.lose();
                    // A host that has just started does not know yet who is up.
                    let may_move_on = clock.now().since(started) >= FIRST_CONTACT / 2;
                    (patient, trying) = (
                        false,
                        (trying + usize::from(may_move_on)) % link.leaders.len(),
                    );
                    if trying == 0 {
                        tokio::time::sleep(RETRY).await;
                    }
                }
            }
            if patient || clock.now().since(started) >= FIRST_CONTACT {
                cache.ready.send_replace(true);
            }
        }
    }

    /// Applies the news that was asked for at one time of one leader, and renews the lease. False if there is more
    /// to come at once.
    async fn apply(
        &self,
        news: News,
        (asked, leader): (Time, usize),
        progress: &mut Progress,
    ) -> bool {
        let (cache, now, saved) = (
            &self.server.cache,
            self.server.cache.now(),
            &mut progress.saved,
        );
        if let Some(missing) = news.purges {
            let before = cache.purges.load().mark();
            cache.purges.merge(missing).await;
            cache.drop_purged(before);
        }
        news.notices.iter().for_each(|notice| self.obey(notice));
        self.note_distrust(news.distrusted);
        if news.complete {
            self.link.followed.store(leader, Ordering::Relaxed);
            cache
                .lease
                .note_heard(cache.mesh.clock().now(), Duration::ZERO);
            cache.lease.renew(news.session, asked + LEASE);
        }
        if news.notices.contains(&Notice::Report) {
            self.send_log().await;
        }
        let must_save = saved.session != news.session
            || !(saved.heard..saved.heard + SAVE_CONTACT).contains(&now);
        if must_save {
            (saved.session, saved.heard) = (news.session, now);
        }
        let must_sweep = !news.notices.is_empty() && cache.pool.needs_sweeping();
        if must_sweep || must_save {
            self.make_durable(must_sweep, must_save.then(|| saved.clone()))
                .await;
        }
        (progress.applied, progress.lacks) = (news.through, news.lacks);
        news.complete
    }

    /// What is acknowledged is never sent again, so it must outlast a crash.
    async fn make_durable(&self, sweep: bool, state: Option<Saved>) {
        let cache = &self.server.cache;
        let pool = Arc::clone(&cache.pool);
        let work = move || {
            let swept = if sweep { pool.sweep_durably() } else { Ok(()) };
            let saved = swept.and_then(|()| {
                state.map_or(Ok(()), |state| saved::save(&pool.beside(STATE), &state))
            });
            // Without its state a secondary trusts none of its copies, and a full disk still lets a file be removed.
            saved.inspect_err(|_| drop(std::fs::remove_file(pool.beside(STATE))))
        };
        if let Err(error) = cache.pool.disk.blocking(work).await {
            let site = &self.server.site().name;
            tracing::warn!(site, %error, "cannot save a secondary's state; a restart will start it empty");
        }
    }

    fn obey(&self, notice: &Notice) {
        let server = self.server;
        match notice {
            Notice::Invalidate(document) => server.cache.invalidate(document),
            Notice::Push(document, size) => {
                let mut wanted = Vec::new();
                if let Some(published) = server.cache.published(document) {
                    let copies = published.read();
                    wanted.extend(copies.all.iter().map(|copy| copy.record.selector.clone()));
                }
                if wanted.is_empty() {
                    let usual = Selector::Coding(*self.link.usual_coding.lock());
                    wanted.push(if server.cache.rules.naming(document) == Naming::Files {
                        usual
                    } else {
                        Selector::Any
                    });
                }
                server.cache.invalidate(document);
                for (fields, https, host) in wanted.iter().map(Selector::example) {
                    let mut request = Request::new(Method::GET, Arc::clone(document), fields);
                    (request.client.https, request.host) = (https, host.map(Arc::from));
                    request.need = Need::Fresh;
                    drop(self.pushes.try_send((request, *size)));
                }
            }
            Notice::Report | Notice::Confirm => {}
        }
    }

    /// A secondary that is told that it served wrong bytes assumes a bad disk, and starts again empty.
    fn note_distrust(&self, distrusted: bool) {
        let server = self.server;
        let now = if distrusted {
            vec![server.leaf()]
        } else {
            Vec::new()
        };
        if std::mem::replace(&mut *server.distrusted.lock(), now).is_empty() && distrusted {
            tracing::error!(
                site = server.site().name,
                "this secondary failed an audit; it drops its copies"
            );
            server.cache.clear();
        }
    }
}
