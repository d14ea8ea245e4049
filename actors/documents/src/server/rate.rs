//! Holds each client to its `rate`, by the generic cell rate algorithm: one time for each, and no timer.

use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use worldtree_mesh::Time;

/// Clients that are counted at one time. Further ones are let through.
const MAX_CLIENTS: usize = 100_000;
const SWEEP: Duration = Duration::from_secs(1);

/// The rule, or with `None` the site, and the client's network.
type Key = (Option<usize>, u128);

#[derive(Default)]
pub(super) struct Rates(Mutex<Clients>);

#[derive(Default)]
struct Clients {
    /// When each will have earned back all that it has used.
    paid_at: HashMap<Key, Time>,
    next_sweep: Time,
}

impl Rates {
    /// Counts a request, or says how long the client must wait. A refusal counts for nothing.
    pub fn admit(
        &self,
        rule: Option<usize>,
        client: IpAddr,
        (count, period): (u32, Duration),
        now: Time,
    ) -> Result<(), Duration> {
        // One IPv6 client has a whole /64 to pick its addresses from.
        let network = match client {
            IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
            IpAddr::V6(address) => address.to_bits() >> 64 << 64,
        };
        let Clients {
            paid_at,
            next_sweep,
        } = &mut *self.0.lock();
        if *next_sweep <= now {
            *next_sweep = now + SWEEP;
            paid_at.retain(|_, paid_at| *paid_at > now);
        }
        let known = paid_at.get(&(rule, network)).copied();
        let later = known.unwrap_or(now).max(now) + period / count;
        if later > now + period {
            return Err(later.since(now + period));
        }
        if known.is_some() || paid_at.len() < MAX_CLIENTS {
            paid_at.insert((rule, network), later);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const RATE: (u32, Duration) = (4, Duration::from_secs(2));

    #[test]
    fn a_client_has_its_burst_and_then_its_rate() {
        let rates = Rates::default();
        let admitted = |client: &str, millis| {
            let now = Time::ZERO + Duration::from_millis(millis);
            (0..9)
                .filter(|_| {
                    rates
                        .admit(None, client.parse().unwrap(), RATE, now)
                        .is_ok()
                })
                .count()
        };
        assert_eq!(
            [0, 499, 500, 1500, 9000].map(|at| admitted("2001:db8::1", at)),
            [4, 0, 1, 2, 4]
        );
        assert_eq!(
            ["2001:db8::2", "2001:db8:0:1::1"].map(|other| admitted(other, 9000)),
            [0, 4]
        );
    }

    #[test]
    fn a_hundred_thousand_clients_are_counted() {
        let rates = Rates::default();
        let twice = |number| {
            let ask = || {
                rates.admit(
                    None,
                    Ipv4Addr::from_bits(number).into(),
                    (1, RATE.1),
                    Time::ZERO,
                )
            };
            ask().and(ask()).is_ok()
        };
        assert_eq!((0..=100_000).position(twice), Some(100_000));
    }
}
