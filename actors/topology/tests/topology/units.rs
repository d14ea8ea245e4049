//! Durations and sizes.

use worldtree_topology::{UnitError, parse_duration, parse_size};

#[test]
fn durations() {
    let good = [
        ("500ms", 500),
        ("30s", 30_000),
        ("1h30m", 5_400_000),
        ("2d", 172_800_000),
        ("0.1", 100),
        ("0", 0),
    ];
    let loose = [
        (" 1H 30M ", 5_400_000),
        ("1.5 hours", 5_400_000),
        ("10 min", 600_000),
    ];
    for (text, millis) in good.into_iter().chain(loose) {
        assert_eq!(parse_duration(text).unwrap().as_millis(), millis, "{text}");
    }
    for text in [
        "", "s", "-1s", "1h30", "1,5s", "1..2s", "1y", "NaN", "1e3", "٣s", "1 2",
    ] {
        assert_eq!(parse_duration(text), Err(UnitError::Duration(text.into())));
    }
    assert!(matches!(
        parse_duration(&"9".repeat(99)),
        Err(UnitError::TooLong(_))
    ));
}

#[test]
fn sizes() {
    for (text, bytes) in [
        ("512KiB", 524_288),
        ("10MB", 10_000_000),
        ("1.5 GiB", 3 << 29),
        ("42", 42),
        ("1kb", 1000),
    ] {
        assert_eq!(parse_size(text), Ok(bytes), "{text}");
    }
    for text in ["", "MB", "-1", "10M", "1,5GB", "1GB 2MB", "99999999PB"] {
        assert_eq!(parse_size(text), Err(UnitError::Size(text.into())));
    }
}
