//! Tells the other hosts what this one has measured, so that all go by the same round trips.

use std::collections::BTreeMap;
use std::time::Duration;

use worldtree_topology::{HostName, MeasuredRoundTrips, SAME_PLACE};

use super::State;
use crate::mesh::Mesh;

const KEY: &str = "round_trips";
/// A host's part of what it may announce: about 500 others. The rest go by their own word.
const MAX_BYTES: usize = 8 << 10;

fn read(text: &str) -> BTreeMap<HostName, Duration> {
    let pairs = text.split(' ').filter_map(|pair| pair.split_once('='));
    pairs
        .filter_map(|(host, ms)| Some((host.into(), Duration::from_millis(ms.parse().ok()?))))
        .collect()
}

/// The nearest first, as far as they fit.
fn write(mut own: Vec<(Duration, HostName)>) -> String {
    own.retain(|(round_trip, _)| *round_trip >= SAME_PLACE);
    own.sort();
    let mut text = String::new();
    for (round_trip, host) in own {
        let pair = format!("{host}={} ", round_trip.as_millis());
        if text.len() + pair.len() > MAX_BYTES {
            break;
        }
        text += &pair;
    }
    text
}

impl State {
    pub(super) fn share_measurements(&mut self, mesh: &Mesh, own: Vec<(Duration, HostName)>) {
        let text = write(own);
        // Gossip cannot take a key back, so it stays once it has been there.
        if !text.is_empty() || self.announced.contains_key(KEY) {
            self.announced.insert(KEY.to_owned(), text);
        }
        let all = self
            .peers
            .iter()
            .map(|(name, peer)| (name, &peer.values))
            .chain([(&self.here, &self.announced)]);
        let texts = Vec::from_iter(all.filter_map(|(host, values)| {
            Some((host, values.get(KEY).filter(|text| !text.is_empty())?))
        }));
        if !texts
            .iter()
            .copied()
            .eq(self.measurements.iter().map(|(host, text)| (host, text)))
        {
            let measured = MeasuredRoundTrips::from_iter(
                texts
                    .iter()
                    .map(|(host, text)| ((*host).clone(), read(text))),
            );
            self.measurements = texts
                .into_iter()
                .map(|(host, text)| (host.clone(), text.clone()))
                .collect();
            mesh.set_measured_round_trips(measured);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn past_8_kib_the_farthest_are_left_out() {
        // Each takes 16 bytes.
        let pair = |n: u64| {
            let host = HostName::from(format!("host-{n:06}").as_str());
            (Duration::from_millis(100 + n), host)
        };
        let nearest = (0..512).map(pair).map(|(time, host)| (host, time));
        let nearest = BTreeMap::from_iter(nearest);
        for count in [512, 513] {
            assert_eq!(read(&write((0..count).rev().map(pair).collect())), nearest);
        }
    }
}
