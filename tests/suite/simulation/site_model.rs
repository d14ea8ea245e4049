//! What the clients have been promised about each file, and whether a response keeps those promises.
//!
//! Every put writes a version of its own, so a look at the site's folder tells which versions are over for good.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;
use worldtree_documents::{Io, Outcome, Server};
use worldtree_topology::{DomainId, HostName, Policy};

use super::plan::FILES;
use super::site::{Origin, Purged};

/// How long a secondary calls its copies fresh without hearing from the primary.
const LEASE: Duration = Duration::from_secs(5);
/// Longer than any message travels, or any time passes between two observations.
const IN_TRANSIT: Duration = Duration::from_secs(2);
/// Lifetimes of copies run on the wall clock, and a small step back lengthens them.
const SMALL_STEP: Duration = Duration::from_secs(2);

/// A server.
pub type Place = (HostName, DomainId);
/// Versions are numbered across all files.
type Versions = BTreeSet<u32>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Put,
    Delete,
    Purge,
}

/// An acknowledged change.
struct Promise {
    change: Change,
    at: Instant,
    outdated: Versions,
    primary: Place,
    confirmed: Vec<Place>,
}

/// One server's requests for one file.
#[derive(Clone, Copy, Default)]
struct Traffic {
    under_way: u32,
    /// When the next server last gave or confirmed it.
    checked: Option<Instant>,
}

/// A fetch, with what was known as it began.
pub struct Asked {
    pub began: Instant,
    place: Place,
    primary: Place,
    file: usize,
    present: Option<u32>,
    outdated: Versions,
    promises: usize,
    outcome: Outcome,
    /// How long before it the server's copy was last checked, at least.
    unchecked: Duration,
    /// How long the server had been without its primary.
    alone: Duration,
}

pub struct SiteModel {
    pub io: Option<Io>,
    /// Of the second site, and the purges of that which were acknowledged.
    pub origin: Arc<Mutex<Origin>>,
    pub purged: Vec<Purged>,
    start: Instant,
    versions: u32,
    /// By file, the versions that have been in the folder.
    seen: [Versions; FILES.len()],
    promises: Vec<Promise>,
    /// By file, each policy that a host has had, and when last.
    policies: [Vec<(Policy, Instant)>; FILES.len()],
    traffic: BTreeMap<(Place, usize), Traffic>,
    /// By host, the primary that is not running, and since when.
    alone: BTreeMap<HostName, (HostName, Instant)>,
}

pub fn body_of(file: usize, version: u32) -> Bytes {
    let word = [version.to_le_bytes(), (file as u32).to_le_bytes()].concat();
    word.repeat(FILES[file].1 / word.len()).into()
}

impl SiteModel {
    pub fn new() -> Self {
        Self {
            io: None,
            origin: Arc::default(),
            purged: Vec::new(),
            start: Instant::now(),
            versions: 0,
            seen: Default::default(),
            promises: Vec::new(),
            policies: Default::default(),
            traffic: BTreeMap::new(),
            alone: BTreeMap::new(),
        }
    }

    /// The version that is in the folder now.
    pub fn look(&mut self, file: usize) -> Option<u32> {
        let path = std::env::temp_dir().join(format!("site{}", FILES[file].0));
        let mut word = [0; 4];
        std::fs::File::open(path).ok()?.read_exact(&mut word).ok()?;
        let version = u32::from_le_bytes(word);
        self.seen[file].insert(version);
        Some(version)
    }

    fn replaced(&mut self, file: usize) -> Versions {
        let present = self.look(file);
        let all = self.seen[file].iter().copied();
        all.filter(|version| Some(*version) != present).collect()
    }

    pub fn in_force(&mut self, policies: &[Policy]) {
        for (known, policy) in self.policies.iter_mut().zip(policies) {
            known.retain(|(other, _)| other != policy);
            known.push((*policy, Instant::now()));
        }
    }

    /// `None` unless `host` runs and its primary does not.
    pub fn alone(&mut self, host: &str, primary: Option<HostName>) {
        let known = self.alone.remove(&HostName::from(host));
        if let Some(primary) = primary {
            let known = known.filter(|(other, _)| *other == primary);
            self.alone
                .insert(host.into(), known.unwrap_or((primary, Instant::now())));
        }
    }

    pub fn restarted(&mut self, host: &str) {
        let own = self
            .traffic
            .iter_mut()
            .filter(|(((at, _), _), _)| at.as_str() == host);
        own.for_each(|(_, traffic)| traffic.under_way = 0);
    }

    /// Gives a new version, and those that the change ends. `None` is every file.
    pub fn begin(&mut self, change: Change, file: Option<usize>) -> (u32, Versions) {
        let mut outdated = Versions::new();
        for file in file.map_or(0..FILES.len(), |file| file..file + 1) {
            outdated.extend(self.replaced(file));
            outdated.extend(self.look(file).filter(|_| change != Change::Purge));
        }
        self.versions += 1;
        (self.versions, outdated)
    }

    /// The change is acknowledged by the first of `places`.
    pub fn finish(
        &mut self,
        change: Change,
        outdated: Versions,
        mut places: Vec<Place>,
        unreachable: &[DomainId],
    ) -> Result<(), String> {
        let mut present = (0..FILES.len()).filter_map(|file| self.look(file));
        if let Some(version) = present.find(|version| outdated.contains(version)) {
            return Err(format!(
                "version {version} is still there after a {change:?}"
            ));
        }
        let primary = places[0].clone();
        places.retain(|(_, leaf)| !unreachable.contains(leaf));
        self.promises.push(Promise {
            change,
            at: Instant::now(),
            outdated,
            primary,
            confirmed: places,
        });
        Ok(())
    }

    pub fn ask(&mut self, place: Place, primary: Place, file: usize) -> Asked {
        self.traffic
            .entry((place.clone(), file))
            .or_default()
            .under_way += 1;
        Asked {
            began: Instant::now(),
            present: self.look(file),
            outdated: self.replaced(file),
            promises: self.promises.len(),
            outcome: Outcome::Own,
            unchecked: Duration::ZERO,
            alone: self
                .alone
                .get(&place.0)
                .map_or(Duration::ZERO, |(_, since)| since.elapsed()),
            place,
            primary,
            file,
        }
    }

    /// The head of the response has come.
    pub fn answered(&mut self, mut asked: Asked, outcome: Outcome) -> Asked {
        let traffic = self
            .traffic
            .entry((asked.place.clone(), asked.file))
            .or_default();
        traffic.under_way -= 1;
        if matches!(outcome, Outcome::Forwarded { .. }) {
            traffic.checked = Some(Instant::now());
        }
        // A request that is still under way may just have brought the copy.
        if traffic.under_way == 0 {
            asked.unchecked = asked.began - traffic.checked.unwrap_or(self.start);
        }
        Asked { outcome, ..asked }
    }

    /// A 404 is never kept, so the file must have been missing at some moment of the request.
    pub fn judge_absence(&mut self, asked: &Asked) -> Result<(), String> {
        match asked
            .present
            .filter(|_| asked.present == self.look(asked.file))
        {
            Some(version) => Err(format!(
                "404 for a file that had version {version} throughout"
            )),
            None => Ok(()),
        }
    }

    /// Judges a whole body, and gives its version.
    pub fn judge(
        &mut self,
        asked: &Asked,
        server: &Server,
        clock_steps: u32,
        body: &Bytes,
    ) -> Result<u32, String> {
        let version = body
            .first_chunk()
            .map_or(0, |word| u32::from_le_bytes(*word));
        if !(1..=self.versions).contains(&version) || *body != body_of(asked.file, version) {
            return Err(format!(
                "{} has a body that nobody put",
                FILES[asked.file].0
            ));
        }
        self.seen[asked.file].insert(version);
        let complaint = self.complaint(asked, server, clock_steps, version);
        complaint.map_or(Ok(version), |complaint| {
            Err(format!(
                "{} serves version {version} of {} {complaint}",
                asked.place.0, FILES[asked.file].0
            ))
        })
    }

    fn complaint(
        &self,
        asked: &Asked,
        server: &Server,
        clock_steps: u32,
        version: u32,
    ) -> Option<String> {
        let (slack, is_stale) = (
            SMALL_STEP * clock_steps,
            matches!(asked.outcome, Outcome::Stale { .. }),
        );
        let silence = asked.alone.saturating_sub(IN_TRANSIT);
        if is_stale && silence > server.site().max_stale + slack {
            return Some(format!("after {silence:?} without its primary"));
        }
        // A copy keeps its policy for as long as the lease from a primary that had it.
        let known = self.policies[asked.file].iter();
        let policies: Vec<_> = known
            .filter(|(_, last)| *last + LEASE + IN_TRANSIT > asked.began)
            .map(|(policy, _)| *policy)
            .collect();
        let always_asks = policies
            .iter()
            .all(|policy| matches!(policy, Policy::Proxy | Policy::Validate));
        let has_asked = matches!(
            asked.outcome,
            Outcome::Forwarded {
                collapsed: false,
                ..
            }
        );
        if asked.outdated.contains(&version) && !is_stale && (always_asks || has_asked) {
            return Some("although it had to ask".into());
        }
        let may_last = |policy: &Policy| match *policy {
            _ if server.is_primary() => false,
            Policy::Adaptive => server.site().cost.staleness.is_some(),
            Policy::Ttl(ttl) => asked.unchecked < ttl + slack,
            // Dates in HTTP are whole seconds.
            Policy::Alex => {
                clock_steps > 0
                    || asked.unchecked < (self.start.elapsed() + Duration::from_secs(1)) / 5
            }
            _ => false,
        };
        let is_broken = |promise: &&Promise| {
            let confirmed = promise.confirmed.contains(&asked.place);
            let knows = promise.primary == asked.primary
                && (confirmed || asked.began >= promise.at + LEASE);
            match promise.change {
                Change::Purge => confirmed || knows && !is_stale,
                Change::Put | Change::Delete => {
                    knows && !is_stale && !policies.iter().any(may_last)
                }
            }
        };
        let earlier = self.promises[..asked.promises].iter();
        let broken = earlier
            .filter(|promise| promise.outdated.contains(&version))
            .find(is_broken)?;
        Some(format!(
            "{:?} after a {:?}, under {policies:?}",
            asked.began - broken.at,
            broken.change
        ))
    }
}
