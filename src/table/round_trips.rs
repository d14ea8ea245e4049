//! Reads the file that `location.round_trips` names.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use worldtree_topology::{ListedRoundTrips, Topology};

use super::{TableError, quoted, read_rows, text};

/// Every pair among 2,000 leaves.
const MAX_PAIRS: usize = 4_000_000;
/// A longer one is no round trip on Earth, and most likely in another unit.
const MAX_MILLIS: f64 = 60_000.0;

#[derive(Default)]
pub(crate) struct RoundTrips {
    pub listed: ListedRoundTrips,
    /// Says which rows name no leaf. They are left out, so that a file outlasts the removal of a leaf.
    pub warning: Option<String>,
}

/// Empty if the topology names no file. Blocks.
pub(crate) fn load(topology: &Topology, folder: &Path) -> anyhow::Result<RoundTrips> {
    let Some(path) = topology.round_trips_file().map(|path| folder.join(path)) else {
        return Ok(RoundTrips::default());
    };
    let read = || {
        anyhow::Ok(parse(
            &text::read(File::open(&path)?)?,
            topology,
            MAX_PAIRS,
        )?)
    };
    let mut read = read().with_context(|| path.display().to_string())?;
    read.warning = read
        .warning
        .map(|warning| format!("{}: {warning}", path.display()));
    Ok(read)
}

/// Reads the column of milliseconds, in which a point or a comma may mark the fraction.
#[derive(Default)]
struct Millis {
    has_comma: bool,
    /// The first cell such as `1.250`, whose point marks thousands if commas mark the fractions.
    doubtful: Option<String>,
}

/// Whether `mark` stands where it would in a number from 1,000 to 99,999.
fn may_mark_thousands(number: &str, mark: char) -> bool {
    (number.split_once(mark)).is_some_and(|(whole, rest)| {
        rest.len() == 3 && (1..=2).contains(&whole.len()) && whole != "0"
    })
}

impl Millis {
    fn parse(&mut self, cell: &str) -> Result<Duration, String> {
        let number = cell.trim_end_matches("ms").trim_end();
        if may_mark_thousands(number, ',') {
            return Err(format!(
                "the comma in {} could mark thousands or a fraction; write a point, or no comma",
                quoted(cell)
            ));
        }
        self.has_comma |= number.contains(',');
        if may_mark_thousands(number, '.') {
            self.doubtful.get_or_insert_with(|| quoted(cell));
        }
        if let Some(doubtful) = self.doubtful.as_ref().filter(|_| self.has_comma) {
            return Err(format!(
                "the point in {doubtful} could mark thousands, since other rows have a decimal comma; use one mark, for fractions only"
            ));
        }
        match number.replace(',', ".").parse() {
            Ok(millis @ 0.0..=MAX_MILLIS) => Ok(Duration::from_secs_f64(f64::abs(millis) / 1000.0)),
            _ => Err(format!(
                "{} is no number of milliseconds from 0 to {MAX_MILLIS}",
                quoted(cell)
            )),
        }
    }
}

/// Of several rows for one pair, the shortest counts.
fn parse(text: &str, topology: &Topology, max_pairs: usize) -> Result<RoundTrips, TableError> {
    let (mut listed, mut first_unknown, mut unknown) = (ListedRoundTrips::default(), None, 0);
    let mut column = Millis::default();
    read_rows(
        text,
        ["from", "to", "ms"],
        |_| false,
        |[from, to, millis], line| {
            let round_trip = column
                .parse(millis)
                .map_err(|problem| TableError::at(line, problem))?;
            // Only the first is resolved in full, since the search for a similar name is slow.
            let leaf = |name: &str| topology.find_leaf(name).map(|leaf| leaf.id);
            match leaf(from).zip(leaf(to)) {
                Some(pair) if listed.len() == max_pairs && !listed.contains_key(&pair) => {
                    return Err(TableError::at(
                        line,
                        format_args!("there are more than {max_pairs} pairs"),
                    ));
                }
                Some(pair) => drop(
                    listed
                        .entry(pair)
                        .and_modify(|old| *old = round_trip.min(*old))
                        .or_insert(round_trip),
                ),
                None => {
                    unknown += 1;
                    first_unknown = first_unknown.take().or_else(|| {
                        Some((
                            line,
                            topology
                                .resolve_leaf(from)
                                .and(topology.resolve_leaf(to))
                                .err()?,
                        ))
                    });
                }
            }
            Ok(())
        },
    )?;
    let warning = first_unknown.map(|(line, cause)| {
        format!("rows that name no leaf are left out, {unknown} in all; line {line}: {cause}")
    });
    Ok(RoundTrips { listed, warning })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<(Vec<u128>, Option<String>), String> {
        let topology = Topology::parse(
            "version: 1\nhosts: {a: {api: 127.0.0.1:1}}\ntree: {eu: {children: {rome, oslo}}}",
        )
        .unwrap();
        let read = parse(text, &topology, 2).map_err(|error| error.to_string())?;
        Ok((
            read.listed.values().map(Duration::as_micros).collect(),
            read.warning,
        ))
    }

    #[test]
    fn any_spelling_gives_the_same_round_trip() {
        for text in [
            "from,to,ms\nrome,oslo,41.5\n",
            "Pings of May\n\nMS;To;From;Note\n41,5;Oslo;eu/rome;x\n;;;\n",
            "from\tto\tms\nrome\toslo\t50\n# again\nrome\toslo\t41.5 ms\n",
        ] {
            assert_eq!(read(text), Ok((vec![41_500], None)), "{text}");
        }
    }

    #[test]
    fn a_repeated_pair_does_not_count_towards_the_limit() {
        let full = "from,to,ms\nrome,oslo,4\noslo,rome,3\nrome,oslo,3\n";
        assert_eq!(read(full).unwrap().0, [3000, 3000]);
        let error = read(&format!("{full}rome,rome,1")).unwrap_err();
        assert_eq!(error, "line 5: there are more than 2 pairs");
    }

    #[test]
    fn garbled_files() {
        let sample = b"May\nMS;To;From\n41,5;Oslo;eu/rome\n# again\n\"1e2 ms\";rome;oslo\n";
        crate::garbled::withstands(&[sample], 1000, |bytes| {
            let read = read(&String::from_utf8_lossy(bytes));
            read.inspect(|(times, _)| assert!(times.iter().all(|time| *time <= 60_000_000)))
                .is_ok()
        });
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (row, cause) in [
            ("rome,oslo,-1", "no number"),
            ("rome,oslo,60001", "no number"),
            ("rome,oslo,NaN", "no number"),
            ("rome,oslo,\"1,250\"", "thousands"),
            ("rome,oslo", "no ms"),
        ] {
            let error = read(&format!("from,to,ms\n{row}\n")).unwrap_err();
            assert!(
                error.starts_with("line 2") && error.contains(cause),
                "{error}"
            );
        }
        for rows in ["1.200\noslo;rome;4,5", "4,5\noslo;rome;1.200"] {
            let error = read(&format!("from;to;ms\nrome;oslo;{rows}")).unwrap_err();
            assert!(
                error.starts_with("line 3: the point in \"1.200\""),
                "{error}"
            );
        }
        assert_eq!(read("from,to,ms\nrome,oslo,1.200").unwrap().0, [1200]);
        let (listed, warning) =
            read("from,to,ms\nrome,oslo,60000\nrom,oslo,2\neu,oslo,3\n").unwrap();
        assert!(
            listed == [60_000_000]
                && warning
                    .unwrap()
                    .contains("2 in all; line 3: there is no domain `rom`")
        );
    }
}
