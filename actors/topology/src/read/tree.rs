//! Reads `tree`, filling in what each domain inherits.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::values::{duration, label, network, whole};
use crate::domain::Direction;
use crate::topology::Tree;
use crate::yaml::{Fields, Node, Result};
use crate::{Coordinates, Domain, DomainId, Host, HostName, Mobility, Role, Slot, keys};

/// Each level adds a message to a lookup. Real trees have four to six.
const MAX_LEVELS: usize = 32;
/// Ten times the world of 10,000 leaves that the design is sized for.
const MAX_DOMAINS: usize = 100_000;
/// Each partition is an actor or two; this many take a few gigabytes when idle.
const MAX_PARTITIONS: usize = 1_000_000;

type Placement = [Arc<[HostName]>; 3];

pub(super) fn read(node: &Node, hosts: &[Host]) -> Result<Tree> {
    let (key, value) = match node.entries()? {
        [(key, value)] => (key, value),
        [] => return Err(node.error("`tree` needs a root domain, such as `world:`")),
        [_, (second, _), ..] => {
            return Err(
                second.error("the tree has one root; put other domains under its `children`")
            );
        }
    };
    let first: Arc<[HostName]> = hosts
        .iter()
        .filter(|host| !host.partner)
        .take(1)
        .map(|host| host.name.clone())
        .collect();
    let mut reader = Reader {
        hosts: hosts
            .iter()
            .map(|host| (host.name.as_str(), host))
            .collect(),
        default_placement: [first.clone(), first.clone(), first],
        tree: Tree::default(),
        partitions: 0,
    };
    reader.domain(key, value, None)?;
    let mut tree = reader.tree;
    tree.prefix_lengths = tree
        .by_network
        .keys()
        .map(|network| network.prefix_len())
        .collect();
    tree.prefix_lengths.sort_unstable_by(|a, b| b.cmp(a));
    tree.prefix_lengths.dedup();
    tree.first_leaves = first_leaves(&tree.domains);
    Ok(tree)
}

fn first_leaves(domains: &[Domain]) -> HashMap<HostName, usize> {
    let (mut first, mut walked) = (HashMap::default(), HashSet::default());
    for leaf in domains.iter().filter(|domain| domain.is_leaf()) {
        // Thousands of leaves may inherit one long list.
        let fresh = leaf
            .hosts
            .iter()
            .filter(|hosts| walked.insert(hosts.as_ptr()));
        for host in fresh.flat_map(|hosts| hosts.iter()) {
            first.entry(host.clone()).or_insert(leaf.index);
        }
    }
    first
}

struct Reader<'a> {
    hosts: HashMap<&'a str, &'a Host>,
    default_placement: Placement,
    tree: Tree,
    partitions: usize,
}

impl Reader<'_> {
    /// Adds a domain and all below it. Returns the sum of its leaves' directions.
    fn domain(&mut self, key: &Node, value: &Node, parent: Option<usize>) -> Result<[f64; 3]> {
        let name = label(key)?;
        let fields = value.fields(keys::DOMAIN)?;
        let children = fields.read("children", Node::entries)?.unwrap_or_default();
        let domain = self.describe(name, &fields, parent, children.is_empty())?;
        let (index, own) = (domain.index, domain.at.map(Direction::from));
        self.register(domain, key, &fields, parent)?;

        let mut sum = own
            .filter(|_| children.is_empty())
            .map_or([0.0; 3], |own| own.0);
        for (key, value) in children {
            let part = self.domain(key, value, Some(index))?;
            sum = std::array::from_fn(|axis| sum[axis] + part[axis]);
        }
        self.tree.domains[index].end = self.tree.domains.len();
        self.tree.domains[index].centre = own.or(Direction::of_sum(sum));
        Ok(sum)
    }

    fn describe(
        &self,
        name: String,
        fields: &Fields,
        parent: Option<usize>,
        leaf: bool,
    ) -> Result<Domain> {
        let parent = parent.map(|index| &self.tree.domains[index]);
        let path = parent.map_or_else(|| name.clone(), |parent| format!("{}/{name}", parent.path));
        for only_leaves in ["copies", "networks"] {
            if let (false, Some((key, _))) = (leaf, fields.entry(only_leaves)) {
                return Err(key.error(format!(
                    "`{only_leaves}` is for leaves, and `{path}` has children"
                )));
            }
        }
        let hosts = self.placement(
            fields,
            parent.map_or(&self.default_placement, |parent| &parent.hosts),
            leaf,
        )?;
        let inherited = parent.map(|parent| parent.mobility).unwrap_or_default();
        Ok(Domain {
            id: if leaf {
                DomainId::of_leaf(&name)
            } else {
                DomainId::of_interior(&path)
            },
            parent: parent.map(|parent| parent.id),
            children: Vec::new(),
            depth: parent.map_or(0, |parent| parent.depth + 1),
            partitions: fields
                .read("partitions", |node| whole(node, 1..=Slot::COUNT.into()))?
                .unwrap_or(1) as u16,
            copies: fields
                .read("copies", |node| copies(node, &name, &hosts))?
                .unwrap_or(1),
            mobility: fields
                .read("mobility", |node| mobility(node, inherited))?
                .unwrap_or(inherited),
            at: fields.read("at", coordinates)?,
            networks: fields.list("networks", network)?,
            centre: None,
            index: self.tree.domains.len(),
            end: 0,
            name,
            path,
            hosts,
        })
    }

    /// Enters a domain in the indexes, within the limits.
    fn register(
        &mut self,
        domain: Domain,
        key: &Node,
        fields: &Fields,
        parent: Option<usize>,
    ) -> Result<()> {
        self.partitions += usize::from(domain.partitions);
        let counts = [
            (domain.depth + 1, MAX_LEVELS, "levels"),
            (domain.index + 1, MAX_DOMAINS, "domains"),
            (self.partitions, MAX_PARTITIONS, "partitions"),
        ];
        if let Some((_, limit, what)) = counts.iter().find(|(count, limit, _)| count > limit) {
            return Err(key.error(format!(
                "the tree has more {what} than the limit of {limit}"
            )));
        }
        let tree = &mut self.tree;
        if let Some(other) = tree.by_id.insert(domain.id, domain.index) {
            let (name, other) = (&domain.name, &tree.domains[other].path);
            return Err(key.error(format!(
                "the name `{name}` is taken by `{other}`; leaf names are unique in the tree"
            )));
        }
        for (network, node) in domain
            .networks
            .iter()
            .zip(fields.get("networks").map_or(&[][..], Node::items))
        {
            if let Some(other) = tree
                .by_network
                .insert(*network, domain.index)
                .and_then(|other| tree.domains.get(other))
            {
                return Err(node.error(format!(
                    "the network {network} already belongs to `{}`",
                    other.path
                )));
            }
        }
        if let Some(parent) = parent {
            tree.domains[parent].children.push(domain.id);
        }
        tree.by_label
            .entry(domain.name.clone())
            .or_default()
            .push(domain.index);
        tree.domains.push(domain);
        Ok(())
    }

    /// For each role: `place`, else `hosts`, else what the parent has. Partners get only documents.
    fn placement(&self, fields: &Fields, inherited: &Placement, leaf: bool) -> Result<Placement> {
        let mut placement = inherited.clone();
        if let Some(node) = fields.get("hosts") {
            let all = self.host_list(node, leaf)?;
            let own: Arc<[HostName]> = all
                .iter()
                .filter(|name| !self.hosts[name.as_str()].partner)
                .cloned()
                .collect();
            if !own.is_empty() {
                placement.fill(own);
            }
            placement[Role::Documents as usize] = all;
        }
        if let Some(place) = fields.read("place", |node| node.fields(keys::PLACE))? {
            for role in Role::ALL {
                if let Some(node) = place.get(role.as_str()) {
                    placement[role as usize] =
                        self.host_list(node, leaf && role == Role::Documents)?;
                }
            }
        }
        Ok(placement)
    }

    fn host_list(&self, node: &Node, partners_too: bool) -> Result<Arc<[HostName]>> {
        let mut seen = HashSet::default();
        let names = node.list(|item| {
            let text = item.text()?;
            let Some(host) = self.hosts.get(text.to_ascii_lowercase().as_str()) else {
                let mut known: Vec<_> = self.hosts.keys().collect();
                known.sort();
                return Err(item.unknown("host", text, &known));
            };
            let name = &host.name;
            if host.partner && !partners_too {
                return Err(item.error(format!(
                    "`{name}` is a partner, so it can run only the documents of a leaf"
                )));
            }
            if !seen.insert(name) {
                return Err(item.error(format!("`{name}` is listed twice")));
            }
            Ok(name.clone())
        })?;
        if names.is_empty() {
            return Err(node.error("name at least one host, or leave the key out to inherit"));
        }
        Ok(names.into())
    }
}

fn copies(node: &Node, leaf: &str, placement: &Placement) -> Result<u8> {
    let copies = node.parse_if(
        "1, 3 or 5, the numbers of copies that make a useful majority",
        |n| [1, 3, 5].contains(n),
    )?;
    for role in [Role::Directory, Role::Registry] {
        let hosts = placement[role as usize].len();
        if hosts < usize::from(copies) {
            return Err(node.error(format!(
                "{copies} copies need {copies} hosts, but the {role} of `{leaf}` has {hosts}; list more under `hosts` or `place`"
            )));
        }
    }
    Ok(copies)
}

fn mobility(node: &Node, inherited: Mobility) -> Result<Mobility> {
    let fields = node.fields(keys::MOBILITY)?;
    let alpha = |node: &Node| {
        node.parse_if("a number above 0 and at most 1", |&alpha| {
            alpha > 0.0 && alpha <= 1.0
        })
    };
    Ok(Mobility {
        threshold: fields
            .read("threshold", duration)?
            .unwrap_or(inherited.threshold),
        alpha: fields.read("alpha", alpha)?.unwrap_or(inherited.alpha),
        settle_after: fields
            .read("settle_after", duration)?
            .unwrap_or(inherited.settle_after),
    })
}

fn coordinates(node: &Node) -> Result<Coordinates> {
    let [latitude, longitude] = node.items() else {
        return Err(
            node.error("`at` is [latitude, longitude] with decimal points, such as [48.86, 2.35]")
        );
    };
    Ok(Coordinates {
        latitude: latitude
            .parse_if("a latitude from -90 to 90, which comes first", |n: &f64| {
                n.abs() <= 90.0
            })?,
        longitude: longitude
            .parse_if("a longitude from -180 to 180", |n: &f64| n.abs() <= 180.0)?,
    })
}
