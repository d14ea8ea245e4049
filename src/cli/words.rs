//! Writes durations and counts the way people say them.

use std::time::Duration;

/// The two largest units, such as `1h30m`; the topology file and the API read this form.
pub(crate) fn duration(duration: Duration) -> String {
    const UNITS: [(u64, &str); 4] = [(86_400, "d"), (3_600, "h"), (60, "m"), (1, "s")];
    let seconds = duration.as_secs();
    if seconds == 0 {
        return format!("{}ms", duration.as_millis());
    }
    if seconds < 10 {
        return format!("{}s", (duration.as_millis() / 100) as f64 / 10.0);
    }
    let (mut words, mut rest) = (String::new(), seconds);
    for (size, unit) in UNITS
        .into_iter()
        .skip_while(|(size, _)| *size > seconds)
        .take(2)
    {
        if rest >= size {
            words.push_str(&format!("{}{unit}", rest / size));
        }
        rest %= size;
    }
    words
}

/// A number with its thousands set apart, and its noun.
pub(crate) fn count(number: u64, one: &str, many: &str) -> String {
    format!(
        "{} {}",
        indicatif::HumanCount(number),
        if number == 1 { one } else { many }
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_short() {
        let shown = [0, 250, 1_000, 1_560, 59_900, 60_000, 5_405_000, 172_860_000]
            .map(|millis| duration(Duration::from_millis(millis)));
        assert_eq!(
            shown,
            ["0ms", "250ms", "1s", "1.5s", "59s", "1m", "1h30m", "2d"]
        );
    }
}
