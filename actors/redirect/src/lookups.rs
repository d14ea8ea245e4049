//! Looks addresses up, and lets a flood of equal questions share one lookup.
//!
//! A question that is asked now and then gets a lookup of its own, so it sees every acknowledged
//! update. One that is asked all the time costs two lookups a second, however often that is.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{Either, Shared, ready};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use worldtree_location::{Found, Handle, Location, LocationError, MAX_LOOKUP_LIMIT, Query};
use worldtree_topology::DomainId;

use super::{Ability, Endpoint, Selection, Spread};

/// A question earns a lookup this often.
const PERIOD: Duration = Duration::from_millis(500);
/// It can save up for this many.
const BURST: u32 = 16;
/// While a shared lookup is under way, the one before it serves if it began no longer ago than this.
const MAX_AGE: Duration = Duration::from_secs(1);
/// Questions that are remembered. Further ones each get their own lookup.
const MAX_QUESTIONS: usize = 100_000;
/// Lookups under way. Well below the location service's own limit, so that a flood leaves room for the API.
const MAX_UNDER_WAY: usize = 4096;
/// Long enough to outlast a host's being declared down, and shorter than a resolver waits in all.
const NEAREST_WITHIN: Duration = Duration::from_secs(4);
/// A server whose leaf takes longer is passed over.
const LEAF_WITHIN: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub enum Finding {
    /// Could not find out.
    Unknown,
    Absent,
    /// Sorted and distinct. Empty if every address is opaque.
    Present(Arc<[Endpoint]>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reach {
    /// The given leaf alone.
    Leaf,
    /// The leaf nearest to it that has a chosen address.
    Nearest(Selection),
}

#[derive(Clone)]
struct Lookup {
    began: Instant,
    progress: Progress,
}

#[derive(Clone)]
enum Progress {
    AtOnce(Finding),
    Awaited(Shared<oneshot::Receiver<Finding>>),
}

impl Lookup {
    fn is_under_way(&self) -> bool {
        matches!(&self.progress, Progress::Awaited(finding) if finding.peek().is_none())
    }

    fn wait(&self) -> impl Future<Output = Finding> + Send + use<> {
        let finding = match &self.progress {
            Progress::AtOnce(finding) => return Either::Left(ready(finding.clone())),
            Progress::Awaited(finding) => finding.clone(),
        };
        Either::Right(finding.map(|sent| sent.unwrap_or(Finding::Unknown)))
    }
}

/// The lookups of one question.
struct History {
    /// When all that they have used will have been earned again.
    paid_at: Instant,
    latest: Lookup,
    previous: Option<Lookup>,
}

impl History {
    fn new(first: Lookup) -> Self {
        Self {
            paid_at: first.began + PERIOD,
            latest: first,
            previous: None,
        }
    }

    /// The lookup to share, unless another has been earned.
    fn shared(&self, now: Instant) -> Option<&Lookup> {
        let serves =
            |previous: &&Lookup| self.latest.is_under_way() && now < previous.began + MAX_AGE;
        (self.paid_at > now + PERIOD * (BURST - 1)).then(|| {
            self.previous
                .as_ref()
                .filter(serves)
                .unwrap_or(&self.latest)
        })
    }

    fn add(&mut self, lookup: Lookup) {
        self.paid_at = self.paid_at.max(lookup.began) + PERIOD;
        self.previous = Some(std::mem::replace(&mut self.latest, lookup));
    }
}

struct Histories {
    by_question: HashMap<(Handle, DomainId, Reach), History>,
    next_sweep: Instant,
}

pub(crate) struct Lookups {
    location: Location,
    under_way: Arc<Semaphore>,
    histories: Mutex<Histories>,
}

impl Lookups {
    pub(crate) fn new(location: Location) -> Self {
        let histories = Histories {
            by_question: HashMap::default(),
            next_sweep: Instant::now(),
        };
        Self {
            location,
            under_way: Arc::new(Semaphore::new(MAX_UNDER_WAY)),
            histories: Mutex::new(histories),
        }
    }

    /// Begins at once, so that several can be awaited in turn.
    pub(crate) fn find(
        &self,
        handle: Handle,
        leaf: DomainId,
        reach: Reach,
    ) -> impl Future<Output = Finding> + Send + use<> {
        let (now, question) = (Instant::now(), (handle, leaf, reach));
        let Histories {
            by_question,
            next_sweep,
        } = &mut *self.histories.lock();
        if now >= *next_sweep {
            *next_sweep = now + PERIOD * 2;
            by_question.retain(|_, history| history.paid_at > now);
        }
        let history = by_question.get_mut(&question);
        if let Some(lookup) = history.as_ref().and_then(|history| history.shared(now)) {
            return lookup.wait();
        }
        let lookup = Lookup {
            began: now,
            progress: self.begin(question.0.clone(), leaf, question.2.clone()),
        };
        let finding = lookup.wait();
        if let Some(history) = history {
            history.add(lookup);
        } else if by_question.len() < MAX_QUESTIONS {
            by_question.insert(question, History::new(lookup));
        }
        finding
    }

    /// Most lookups need no message, and end here. Any other goes on in a task, which outlives a client that leaves.
    fn begin(&self, handle: Handle, leaf: DomainId, reach: Reach) -> Progress {
        if self.under_way.available_permits() == 0 {
            return Progress::AtOnce(Finding::Unknown);
        }
        let location = self.location.clone();
        let mut lookup = Box::pin(async move {
            let found = match reach {
                Reach::Leaf => {
                    let found =
                        tokio::time::timeout(LEAF_WITHIN, location.addresses_in(handle, leaf));
                    found.await.map(|found| Ok(endpoints(&found?)))
                }
                Reach::Nearest(selection) => {
                    let found = selected(&location, handle, leaf, &selection);
                    tokio::time::timeout(NEAREST_WITHIN, found).await
                }
            };
            match found {
                Ok(Ok(None)) => Finding::Absent,
                Ok(Ok(Some(endpoints))) => Finding::Present(endpoints.into()),
                Ok(Err(_)) | Err(_) => Finding::Unknown,
            }
        });
        if let Some(finding) = lookup.as_mut().now_or_never() {
            return Progress::AtOnce(finding);
        }
        let (done, finding) = oneshot::channel();
        if let Ok(place) = self.under_way.clone().try_acquire_owned() {
            tokio::spawn(lookup.map(|finding| drop((done.send(finding), place))));
        }
        Progress::Awaited(finding.shared())
    }
}

/// `None` without addresses.
fn endpoints(found: &[Found]) -> Option<Vec<Endpoint>> {
    let all = found.iter().filter_map(|found| {
        Some(Endpoint {
            ability: Ability::of(found.properties),
            weight: found.weight,
            ..Endpoint::of(&found.address)?
        })
    });
    (!found.is_empty()).then(|| Endpoint::distinct(all))
}

async fn selected(
    location: &Location,
    handle: Handle,
    from: DomainId,
    selection: &Selection,
) -> Result<Option<Vec<Endpoint>>, LocationError> {
    let found = match selection.spread {
        Spread::None => location.addresses_in(handle.clone(), from).await?,
        Spread::All | Spread::Inserted => nearest(location, handle.clone(), from).await?,
    };
    let Some(leaf) = found.first().map(|found| found.leaf) else {
        return Ok(None);
    };
    let takes_any = selection.takes_any(from, leaf);
    if takes_any && !selection.weighted {
        return Ok(endpoints(&found));
    }
    // Boxed, so that the task of a plain question stays small.
    match Box::pin(selection.in_leaf(location, &handle, from, leaf)).await {
        Ok(Some(chosen)) if takes_any || !chosen.is_empty() => Ok(Some(chosen)),
        // Addresses without their weights serve better than none.
        _ if takes_any => Ok(endpoints(&found)),
        chosen if selection.spread == Spread::None => chosen,
        _ => Box::pin(selection.nearest(location, &handle, from)).await,
    }
}

/// Two short lookups, since one for many addresses would go on to visit every leaf that has some.
async fn nearest(
    location: &Location,
    handle: Handle,
    from: DomainId,
) -> Result<Vec<Found>, LocationError> {
    let query = Query::new(handle.clone(), from);
    let first = location.lookup(query.clone()).await?.addresses;
    let Some(leaf) = first.first().map(|found| found.leaf) else {
        return Ok(first);
    };
    let all = location.addresses_in(handle, leaf).await.ok();
    let all = all.filter(|all| !all.is_empty()).unwrap_or(first);
    let is_usable = |found: &Found| Endpoint::of(&found.address).is_some();
    if all.iter().any(is_usable) {
        return Ok(all);
    }
    // Opaque addresses nearby must not hide usable ones further off.
    let mut wider = location
        .lookup(Query {
            limit: MAX_LOOKUP_LIMIT,
            ..query
        })
        .await?
        .addresses;
    if let Some(leaf) = wider
        .iter()
        .find(|found| is_usable(found))
        .map(|found| found.leaf)
    {
        wider.retain(|found| found.leaf == leaf);
    }
    Ok(wider)
}

#[cfg(test)]
mod tests {
    use worldtree_mesh::{Clock, Fate, Mesh, Seen, WallTime};
    use worldtree_store::{Disk, Store};
    use worldtree_topology::Topology;

    use super::*;

    fn lookup(began: Instant) -> Lookup {
        Lookup {
            began,
            progress: Progress::Awaited(oneshot::channel().1.shared()),
        }
    }

    /// Asks `count` times, `pause` apart. Gives the number of lookups, and the age of the oldest that was shared.
    fn ask(count: u32, pause: Duration) -> (u32, Duration) {
        let start = Instant::now();
        let (mut history, mut lookups, mut oldest) =
            (History::new(lookup(start)), 1, Duration::ZERO);
        for now in (1..count).map(|n| start + pause * n) {
            if let Some(shared) = history.shared(now) {
                oldest = oldest.max(now - shared.began);
            } else {
                history.add(lookup(now));
                lookups += 1;
            }
        }
        (lookups, oldest)
    }

    #[test]
    fn a_question_asked_now_and_then_shares_nothing() {
        assert_eq!(ask(100, PERIOD).0, 100);
        assert_eq!(ask(BURST, Duration::ZERO).0, BURST);
    }

    #[test]
    fn a_flood_costs_two_lookups_a_second_and_is_never_a_second_behind() {
        let (lookups, oldest) = ask(10_001, Duration::from_millis(1));
        assert_eq!(lookups, BURST + 20);
        assert!(oldest < MAX_AGE, "{oldest:?}");
    }

    fn with_lookups(test: impl AsyncFnOnce(Lookups, Mesh)) {
        worldtree_mesh::memory::on_virtual_clock(async {
            let world = "version: 1\nhosts: {a: {api: 127.0.0.1:7400}}\ntree: {rome}";
            let topology = Arc::new(Topology::parse(world).unwrap());
            let mesh = Mesh::solo(topology, Clock::simulated(WallTime(0)), 1);
            let store = Store::open(mesh.clone(), Disk::memory(), Default::default()).unwrap();
            let location = Location::start(mesh.clone(), store);
            location.ready().await;
            test(Lookups::new(location), mesh).await;
        });
    }

    /// Asks for a name that has no address. Gives whether that was found out.
    fn finds_out(
        lookups: &Lookups,
        number: u64,
        reach: Reach,
    ) -> impl Future<Output = bool> + use<> {
        let handle = Handle::parse(&format!("name{number}")).unwrap();
        let finding = lookups.find(handle, DomainId::of_leaf("rome"), reach);
        finding.map(|finding| matches!(finding, Finding::Absent))
    }

    #[test]
    fn a_service_has_4_seconds_and_a_leaf_has_1() {
        with_lookups(async |lookups, mesh| {
            for (reach, millis, is_in_time) in [
                (Reach::Nearest(Selection::default()), 3990, true),
                (Reach::Nearest(Selection::default()), 4010, false),
                (Reach::Leaf, 990, true),
                (Reach::Leaf, 1010, false),
            ] {
                let until = tokio::time::Instant::now() + Duration::from_millis(millis);
                let stall = move |_: Seen<'_>| Fate::Delay(until - tokio::time::Instant::now());
                mesh.tap(Arc::new(stall));
                assert_eq!(
                    finds_out(&lookups, millis, reach).await,
                    is_in_time,
                    "{millis} ms"
                );
            }
        });
    }

    #[test]
    fn no_more_than_4096_lookups_are_under_way() {
        with_lookups(async |lookups, mesh| {
            mesh.tap(Arc::new(|_: Seen<'_>| Fate::Deliver));
            let begun = Vec::from_iter((0..=4096).map(|n| finds_out(&lookups, n, Reach::Leaf)));
            let found = futures::future::join_all(begun).await;
            assert_eq!(found.iter().position(|found| !found), Some(4096));
        });
    }

    #[test]
    fn a_question_past_100_000_is_answered_and_not_remembered() {
        with_lookups(async |lookups, _| {
            // Sweeps follow the real clock.
            lookups.histories.lock().next_sweep += Duration::from_secs(3600);
            (1..100_000).for_each(|n| drop(finds_out(&lookups, n, Reach::Leaf)));
            tokio::time::sleep(Duration::from_secs(1)).await;
            for number in [100_000, 100_001] {
                assert!(finds_out(&lookups, number, Reach::Leaf).await);
                assert_eq!(lookups.histories.lock().by_question.len(), 100_000);
            }
        });
    }
}
