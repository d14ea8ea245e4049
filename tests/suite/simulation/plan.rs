//! The topologies of a run: a random first one, and random edits of it.

use super::world::Dice;

pub const HOSTS: [&str; 4] = ["a", "b", "c", "d"];
/// These are in every topology.
pub const LEAVES: [&str; 3] = ["london", "paris", "tokyo"];
/// Edits add and drop this one.
pub const SPARE_LEAF: &str = "rome";

pub const SITE: &str = "site.test";
/// A second site on the same leaves, with an origin.
pub const APPLICATION: &str = "app.test";
/// With their sizes. A secondary may borrow the last two from another.
pub const FILES: [(&str, usize); 4] = [
    ("/0.bin", 64),
    ("/1.bin", 3000),
    ("/2.bin", 70_000),
    ("/3.bin", 300_000),
];
const POLICIES: [&str; 10] = [
    "adaptive",
    "adaptive",
    "proxy",
    "validate",
    "{ttl: 1s}",
    "alex",
    "invalidate",
    "invalidate",
    "push",
    "mirror",
];
/// The small ones evict and unload all the time.
const QUOTAS: [&str; 4] = [
    "{disk: 9KB}",
    "{disk: 80KB, loaded: 2}",
    "{disk: 1MB, loaded: 1}",
    "{disk: 1MB}",
];

const PLACES: [&str; 4] = ["51.5, -0.1", "48.9, 2.4", "35.7, 139.7", "41.9, 12.5"];

#[derive(Clone, Debug)]
struct Domain {
    /// Every host of the topology, if none of these is in it.
    hosts: Vec<&'static str>,
    partitions: u16,
    /// Used if the domain has three hosts.
    replicated: bool,
    /// For a leaf, the region that it is in.
    region: usize,
}

#[derive(Clone, Debug)]
struct Site {
    primary: &'static str,
    /// For each leaf but the primary's, unless it has no server.
    quotas: [Option<&'static str>; LEAVES.len()],
    policies: [&'static str; FILES.len()],
    max_stale: &'static str,
    has_application: bool,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub hosts: Vec<&'static str>,
    /// The root, two regions, and the leaves with the spare one last.
    domains: [Domain; 7],
    has_spare: bool,
    site: Site,
}

impl Domain {
    fn random(dice: &Dice, region: usize) -> Self {
        let hosts = if dice.chance(0.5) {
            Vec::new()
        } else {
            dice.some_of(&HOSTS)
        };
        Self {
            hosts,
            partitions: dice.pick(&[1, 1, 1, 2]),
            replicated: dice.chance(0.7),
            region,
        }
    }
}

impl Site {
    fn random(dice: &Dice) -> Self {
        Self {
            primary: dice.pick(&["tokyo", "tokyo", "london"]),
            quotas: LEAVES.map(|_| Some(dice.pick(&QUOTAS))),
            policies: FILES.map(|_| dice.pick(&POLICIES)),
            max_stale: dice.pick(&["1s", "1h"]),
            has_application: dice.chance(0.3),
        }
    }

    fn edit(&mut self, dice: &Dice) {
        match dice.below(6) {
            0 => self.primary = dice.pick(&LEAVES),
            1 => {
                self.quotas[dice.below(LEAVES.len())] = dice.chance(0.5).then(|| dice.pick(&QUOTAS))
            }
            2 => self.policies = FILES.map(|_| dice.pick(&POLICIES)),
            _ => self.policies[dice.below(FILES.len())] = dice.pick(&POLICIES),
        }
    }

    fn text(&self) -> String {
        let rule = |((path, _), policy)| format!("{{path: {path}, policy: {policy}}}");
        let rules: Vec<_> = FILES.into_iter().zip(self.policies).map(rule).collect();
        let secondaries = LEAVES
            .into_iter()
            .zip(self.quotas)
            .filter(|(leaf, _)| *leaf != self.primary);
        let secondaries: Vec<_> = secondaries
            .filter_map(|(leaf, quota)| Some(format!("{leaf}: {}", quota?)))
            .collect();
        let (primary, max_stale, secondaries) =
            (self.primary, self.max_stale, secondaries.join(", "));
        let both =
            format!("primary: {primary}, max_stale: {max_stale}, secondaries: {{{secondaries}}}");
        let mut text = format!(
            "sites:\n  {SITE}: {{{both}, root: site,\n    rules: [{}]}}\n",
            rules.join(", ")
        );
        if self.has_application {
            // Room for one slice of its large document, so that they are evicted too.
            let (both, policy) = (both.replace("1MB", "2200KB"), self.policies[0]);
            text += &format!(
                "  {APPLICATION}: {{{both}, origin: 'http://127.0.0.1:9', policy: {policy}}}\n"
            );
        }
        text
    }
}

impl Plan {
    pub fn random(dice: &Dice) -> Self {
        let hosts = HOSTS[..dice.pick(&[1, 2, 3, 3, 3, 3, 3, 4])].to_vec();
        let mut domains = [0, 0, 0, 0, 0, 1, 1].map(|region| Domain::random(dice, region));
        // A disk is lost only if all that it holds has other copies, which chance alone seldom brings about.
        if dice.chance(0.4) {
            for leaf in &mut domains[3..] {
                leaf.hosts.clear();
                leaf.replicated = true;
            }
        }
        Self {
            hosts,
            domains,
            has_spare: false,
            site: Site::random(dice),
        }
    }

    /// Makes one random change to the tree, and at times one to the site.
    pub fn edit(&mut self, dice: &Dice) {
        if dice.chance(0.3) {
            self.site.edit(dice);
        }
        let (any, leaf) = (dice.below(7), 3 + dice.below(3));
        match dice.below(8) {
            0 => self.hosts = dice.some_of(&HOSTS),
            1 => self.hosts = HOSTS[..3].to_vec(),
            2 => {
                let host = dice.pick(&HOSTS);
                match self.hosts.iter().position(|other| *other == host) {
                    Some(index) if self.hosts.len() > 1 => drop(self.hosts.remove(index)),
                    Some(_) => {}
                    None => self.hosts.push(host),
                }
            }
            3 => self.domains[any].hosts = dice.some_of(&HOSTS),
            4 => self.domains[any].partitions = self.domains[any].partitions % 3 + 1,
            5 => self.domains[leaf].replicated ^= true,
            6 => self.domains[leaf].region ^= 1,
            _ => self.has_spare ^= true,
        }
    }

    fn placement(&self, domain: &Domain, is_leaf: bool) -> String {
        let mut hosts: Vec<_> = domain
            .hosts
            .iter()
            .copied()
            .filter(|host| self.hosts.contains(host))
            .collect();
        if hosts.is_empty() {
            hosts.clone_from(&self.hosts);
        }
        let copies = if is_leaf && domain.replicated && hosts.len() >= 3 {
            ", copies: 3"
        } else {
            ""
        };
        format!(
            "hosts: [{}], partitions: {}{copies}",
            hosts.join(", "),
            domain.partitions
        )
    }

    fn region(&self, index: usize) -> Option<String> {
        let names = LEAVES
            .into_iter()
            .chain(self.has_spare.then_some(SPARE_LEAF));
        let leaves = names
            .zip(&self.domains[3..])
            .zip(PLACES)
            .filter(|((_, leaf), _)| leaf.region == index);
        let leaves: Vec<_> = leaves
            .map(|((name, leaf), at)| {
                format!(
                    "\n        {name}: {{{}, at: [{at}]}}",
                    self.placement(leaf, true)
                )
            })
            .collect();
        let (name, own) = (
            ["west", "east"][index],
            self.placement(&self.domains[1 + index], false),
        );
        (!leaves.is_empty()).then(|| {
            format!(
                "\n    {name}: {{{own}, children: {{{}}}}}",
                leaves.join(",")
            )
        })
    }

    /// Objects count as mobile and settle within seconds, so that addresses go up and down the tree during a run.
    pub fn text(&self) -> String {
        let host = |name: &&str| {
            let port = 7000 + u16::from(name.as_bytes()[0]);
            format!("{name}: {{api: 127.0.0.1:{port}, mesh: 127.0.0.2:{port}}}")
        };
        let hosts: Vec<_> = self.hosts.iter().map(host).collect();
        let regions: Vec<_> = (0..2).filter_map(|index| self.region(index)).collect();
        format!(
            "version: 1\nhosts: {{{}}}\n{}tree:\n  world: {{{}, mobility: {{threshold: 10m, alpha: 0.9, settle_after: 2s}}, children: {{{}}}}}\n{}",
            hosts.join(", "),
            if self.has_spare {
                String::new()
            } else {
                format!("drop: [{SPARE_LEAF}]\n")
            },
            self.placement(&self.domains[0], false),
            regions.join(","),
            self.site.text(),
        )
    }
}
