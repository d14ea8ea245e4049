//! Keeps the server from being of use as an amplifier.
//!
//! The sender of a datagram may be forged. A reply that is much longer than its question
//! therefore draws on a budget of the network that it goes to. Once that is spent the client is
//! told to use TCP, which a real one does and a forger cannot.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::Instant;

use foldhash::fast::RandomState;

/// A reply up to this many times its question is free. QUIC allows unproven senders the same.
const FREE_FACTOR: usize = 3;
/// Bytes beyond that, for one network in one second: about 30 of the longest replies.
const BYTES_PER_SECOND: usize = 32 * 1024;
/// Networks are hashed to this many accounts, so that forged senders take no memory.
const ACCOUNTS: usize = 16_384;

pub(super) struct Budget {
    start: Instant,
    hasher: RandomState,
    /// The second in which each was last drawn on, and how much in it.
    accounts: Vec<(u64, usize)>,
}

impl Budget {
    pub(super) fn new(start: Instant) -> Self {
        Self {
            start,
            hasher: RandomState::default(),
            accounts: vec![(0, 0); ACCOUNTS],
        }
    }

    /// Whether a reply of `replied` bytes may go out for a question of `asked`.
    pub(super) fn allows(
        &mut self,
        to: IpAddr,
        asked: usize,
        replied: usize,
        now: impl FnOnce() -> Instant,
    ) -> bool {
        let excess = replied.saturating_sub(asked * FREE_FACTOR);
        if excess == 0 {
            return true;
        }
        let network = match to.to_canonical() {
            IpAddr::V4(address) => u128::from(address.to_bits() >> (32 - 24)),
            IpAddr::V6(address) => address.to_bits() >> (128 - 56),
        };
        let second = now().duration_since(self.start).as_secs();
        let account = &mut self.accounts[self.hasher.hash_one(network) as usize % ACCOUNTS];
        let spent = excess + if account.0 == second { account.1 } else { 0 };
        *account = (second, spent);
        spent <= BYTES_PER_SECOND
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_network_gets_few_long_replies_a_second_and_any_number_of_short_ones() {
        let start = Instant::now();
        let mut budget = Budget::new(start);
        let mut allowed = |network: [u8; 3], replied, now| {
            let hosts =
                (0..=255).map(|host| IpAddr::from([network[0], network[1], network[2], host]));
            hosts
                .filter(|host| budget.allows(*host, 50, replied, || now))
                .count()
        };
        assert_eq!(allowed([192, 0, 2], 1174, start), 32);
        assert_eq!(allowed([192, 0, 2], 150, start), 256);
        // Two networks may share an account by chance, but hardly three.
        assert!(allowed([198, 51, 100], 1174, start) + allowed([203, 0, 113], 1174, start) >= 32);
        assert_eq!(
            allowed([192, 0, 2], 1174, start + Duration::from_secs(1)),
            32
        );
    }

    #[test]
    fn a_24_or_a_56_gets_32_kib_to_the_byte() {
        let start = Instant::now();
        for network in [
            ["192.0.2.0", "192.0.2.255"],
            ["2001:db8::", "2001:db8:0:ff::1"],
        ] {
            let (mut budget, [first, last]) = (
                Budget::new(start),
                network.map(|text| text.parse().unwrap()),
            );
            assert!(budget.allows(first, 50, 150 + (32 << 10), || start));
            assert!(!budget.allows(last, 50, 151, || start));
        }
    }
}
