//! What the clients have been promised about each tuple, and whether a query's result keeps those promises.

use std::time::Duration;

use tokio::time::Instant;

/// The life of a tuple that is left to expire.
const LEASE: Duration = Duration::from_secs(1);
/// A TS3 that no step of a clock reaches. Each change adds its own number, so that a result tells which it shows.
const FAR_AHEAD: u64 = 4_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Publish,
    /// Publishes for [`LEASE`] only.
    Lease,
    /// Moves TS3, and says nothing of the content.
    Renew,
    Delete,
}

/// The ways in which a query travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Runs where the tuples are.
    Each,
    /// Brings them to one host, which keeps them for the next time.
    Gathered,
    /// Reads an index.
    Odd,
    /// Adds up the parts.
    Count,
}

impl Shape {
    pub const ALL: [Shape; 4] = [Shape::Each, Shape::Gathered, Shape::Odd, Shape::Count];

    pub fn text(self) -> &'static str {
        macro_rules! listing {
            ($clauses:literal) => {
                concat!(
                    "for $t in /tupleset/tuple",
                    $clauses,
                    " return concat($t/@link, ' ', $t/content/v/@n, ' ', $t/@TS3)"
                )
            };
        }
        match self {
            Shape::Each => listing!(""),
            Shape::Gathered => listing!(" order by $t/@TS3"),
            Shape::Odd => listing!("[content/v/@odd = '1']"),
            Shape::Count => "count(/tupleset/tuple)",
        }
    }
}

/// A tuple as one change leaves it.
#[derive(Clone, Copy, Debug)]
enum Value {
    Absent,
    Lasting {
        content: u64,
        ts3: u64,
    },
    Leased {
        content: u64,
        sent: Instant,
        acknowledged: Option<Instant>,
    },
}

impl Value {
    fn content(self) -> Option<u64> {
        match self {
            Value::Absent => None,
            Value::Lasting { content, .. } | Value::Leased { content, .. } => Some(content),
        }
    }
}

#[derive(Debug)]
struct Tuple {
    leaf: &'static str,
    /// Every value that was sent.
    history: Vec<Value>,
    /// The last of them that is known to be stored.
    stored: usize,
    /// False during a change. It stays so after a failure, which may still take effect, and after a lease.
    idle: bool,
}

#[derive(Debug, Default)]
pub struct TupleModel {
    tuples: Vec<Tuple>,
    changes: u64,
}

/// When a query began, and what was stored by then.
pub struct Mark(Instant, Vec<usize>);

impl TupleModel {
    pub fn add(&mut self, leaf: &'static str) -> usize {
        self.tuples.push(Tuple {
            leaf,
            history: vec![Value::Absent],
            stored: 0,
            idle: true,
        });
        self.tuples.len() - 1
    }

    pub fn idle(&self, leaf: &str) -> impl Iterator<Item = usize> {
        let tuples = self.tuples.iter().enumerate();
        tuples.filter_map(move |(index, tuple)| (tuple.idle && tuple.leaf == leaf).then_some(index))
    }

    fn latest(&self, index: usize) -> Value {
        *self.tuples[index].history.last().unwrap()
    }

    pub fn is_present(&self, index: usize) -> bool {
        self.latest(index).content().is_some()
    }

    pub fn begin(&mut self, index: usize, change: Change) {
        self.changes += 1;
        let (content, ts3) = (self.changes, FAR_AHEAD + self.changes);
        let value = match change {
            Change::Publish => Value::Lasting { content, ts3 },
            Change::Lease => Value::Leased {
                content,
                sent: Instant::now(),
                acknowledged: None,
            },
            Change::Renew => Value::Lasting {
                content: self.latest(index).content().unwrap(),
                ts3,
            },
            Change::Delete => Value::Absent,
        };
        self.tuples[index].history.push(value);
        self.tuples[index].idle = false;
    }

    /// The publication of the change that has begun.
    pub fn xml(&self, index: usize, change: Change) -> String {
        let ts3 = match self.latest(index) {
            Value::Absent => "-1s".to_owned(),
            Value::Lasting { ts3, .. } => ts3.to_string(),
            Value::Leased { .. } => format!("+{}s", LEASE.as_secs()),
        };
        let content = self
            .latest(index)
            .content()
            .filter(|_| change != Change::Renew);
        let content = content.map(|n| format!("<content><v n='{n}' odd='{}'/></content>", n % 2));
        format!(
            "<tuple link='urn:{index}' TS3='{ts3}'>{}</tuple>",
            content.unwrap_or_default()
        )
    }

    /// `failed` if any attempt did.
    pub fn finish(&mut self, index: usize, stored: bool, failed: bool) {
        let tuple = &mut self.tuples[index];
        if stored {
            tuple.stored = tuple.history.len() - 1;
        }
        match tuple.history.last_mut() {
            Some(Value::Leased { acknowledged, .. }) => {
                *acknowledged = (!failed).then(Instant::now)
            }
            _ => tuple.idle = !failed,
        }
    }

    pub fn mark(&self) -> Mark {
        Mark(
            Instant::now(),
            self.tuples.iter().map(|tuple| tuple.stored).collect(),
        )
    }

    /// Judges the result of a query that began at `mark`, ends now, and claims to have read the leaves that `is_read`.
    ///
    /// A stored TS3 is read by the wall clock of whichever host loads it, so a lease is exact only if the clocks agree.
    pub fn judge(
        &self,
        Mark(began, stored): &Mark,
        shape: Shape,
        is_read: impl Fn(&str) -> bool,
        clocks_agree: bool,
        items: &[String],
    ) -> Result<(), String> {
        let selected = |content: u64| shape != Shape::Odd || content % 2 == 1;
        let may_be_left_out = |value: &Value| match *value {
            Value::Leased { sent, .. } if !clocks_agree || Instant::now() >= sent + LEASE => true,
            _ => !value.content().is_some_and(selected),
        };
        let may_show = |value: &&Value| match **value {
            Value::Leased {
                acknowledged: Some(at),
                ..
            } if clocks_agree && *began > at + LEASE => false,
            _ => value.content().is_some_and(selected),
        };
        let (mut least, mut most, mut listed) = (0, 0, 0);
        for (index, tuple) in self
            .tuples
            .iter()
            .enumerate()
            .filter(|(_, tuple)| is_read(tuple.leaf))
        {
            let possible = &tuple.history[stored.get(index).copied().unwrap_or(0)..];
            let (optional, mut shown) = (
                possible.iter().any(may_be_left_out),
                possible.iter().filter(may_show),
            );
            least += usize::from(!optional);
            most += usize::from(shown.clone().next().is_some());
            let link = format!("urn:{index} ");
            match items.iter().find_map(|item| item.strip_prefix(&link)) {
                None if optional || shape == Shape::Count => {}
                None => {
                    return Err(format!(
                        "an acknowledged tuple is missing: {link}is {possible:?}"
                    ));
                }
                Some(found) if shown.any(|value| shows(found, value)) => listed += 1,
                Some(found) => {
                    return Err(format!("{link}shows as `{found}`, but is {possible:?}"));
                }
            }
        }
        match (shape, items) {
            (Shape::Count, [count])
                if (least..=most).contains(&count.parse::<usize>().unwrap()) =>
            {
                Ok(())
            }
            (Shape::Count, _) => Err(format!("the count is {items:?}, not {least} to {most}")),
            _ if listed == items.len() => Ok(()),
            _ => Err("a tuple is listed twice, or is not from a leaf that was read".into()),
        }
    }
}

fn shows(found: &str, value: &Value) -> bool {
    match value {
        Value::Absent => false,
        Value::Lasting { content, ts3 } => found == format!("{content} {ts3}"),
        Value::Leased { content, .. } => found.starts_with(&format!("{content} ")),
    }
}
