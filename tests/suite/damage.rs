//! Damages sample inputs at random, the same way on every run.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// What parsers tend to trip over, between spaces.
const TRAPS: &str = "0 1 -1 255 65536 4294967296 9223372036854775807 18446744073709551615 \
    99999999999999999999 1e308 NaN inf null \0 \r \n \t \u{a0} \u{feff} \u{fffe} é 😀 ٣ İ \" ' \\ , ; : . - + \
    / * = & # % < > [ ] { } [] {} \"\"";

/// `rounds` damaged copies of each sample, times `WORLDTREE_ROUNDS` if that is set.
pub fn damaged(samples: &[&[u8]], rounds: usize) -> Vec<Vec<u8>> {
    let factor = std::env::var("WORLDTREE_ROUNDS").map_or(1, |text| text.parse().unwrap());
    let (mut random, traps) = (StdRng::seed_from_u64(1), Vec::from_iter(TRAPS.split(' ')));
    let mut damage = |sample: &&[u8]| {
        let mut bytes = sample.to_vec();
        for _ in 0..random.random_range(1..=3) {
            let start = random.random_range(0..=bytes.len());
            let rest = &bytes[start..];
            let (length, new) = match random.random_range(0..6) {
                0 => (1, vec![random.random()]),
                1 => (random.random_range(1..12), Vec::new()),
                2 => {
                    let piece = &sample[random.random_range(0..sample.len())..];
                    (
                        0,
                        piece[..piece.len().min(random.random_range(1..40))].into(),
                    )
                }
                3 => (1, Vec::from_iter(rest.first().map(|byte| byte ^ 1))),
                _ => (
                    rest.iter()
                        .take_while(|c| c.is_ascii_alphanumeric())
                        .count(),
                    traps[random.random_range(0..traps.len())].into(),
                ),
            };
            bytes.splice(start..bytes.len().min(start + length), new);
        }
        bytes
    };
    let all = samples.iter().cycle().take(samples.len() * rounds * factor);
    all.map(&mut damage).collect()
}
