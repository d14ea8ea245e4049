//! The regular expressions of XPath.
//!
//! A pattern runs on finite automata, in linear time. These cannot be interrupted and know no
//! back-references, so some searches go to a backtracking matcher that counts its steps instead.

mod backtrack;
mod classes;
mod parse;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use foldhash::HashMap;
use regex_automata::Input;
use regex_automata::meta;
use regex_automata::util::primitives::NonMaxUsize;
use regex_syntax::hir::{self, ClassUnicode, Hir, Look};

pub(crate) use classes::{digit_zero, is_alphanumeric};

use self::backtrack::Program;
use crate::atomic::excerpt;
use crate::budget::Budget;
use crate::error::{Result, bail};

/// Bytes of pattern. A long list of alternatives fits, and compiling stays well under a second.
const MAX_PATTERN_BYTES: usize = 64 << 10;
/// Bytes of automaton. A larger pattern, which only counted repetition makes, is backtracked.
const MAX_AUTOMATON_BYTES: usize = 2 << 20;
/// Pattern positions times bytes of text that one uninterruptible search may take on: some tenths
/// of a second at the very worst.
const MAX_UNCOUNTED_STEPS: usize = 1 << 25;
/// Stack for compiling the most deeply nested pattern, even in a debug build.
const COMPILE_STACK: usize = 1 << 20;
/// Compiled patterns that each thread keeps.
const CACHED_PATTERNS: usize = 32;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Flags {
    dot_all: bool,
    multi_line: bool,
    caseless: bool,
    spaced: bool,
    literal: bool,
}

enum Pattern {
    Class(ClassUnicode),
    Start,
    End,
    BackReference(usize),
    Group(usize, Box<Pattern>),
    Repeat {
        body: Box<Pattern>,
        min: u32,
        max: Option<u32>,
        greedy: bool,
    },
    Sequence(Vec<Pattern>),
    Choice(Vec<Pattern>),
}

pub(crate) struct Regex {
    flags: Flags,
    /// For each group from 1, the group around it; 0 is the whole match.
    parents: Vec<usize>,
    automaton: Option<meta::Regex>,
    positions: usize,
    program: Program,
    matches_empty: bool,
}

/// Where each group matched. Group 0 is the whole match.
pub(crate) struct Captures(Vec<Option<NonMaxUsize>>);

impl Captures {
    pub fn get(&self, group: usize) -> Option<Range<usize>> {
        Some((*self.0.get(2 * group)?)?.get()..(*self.0.get(2 * group + 1)?)?.get())
    }
}

thread_local! {
    static CACHE: RefCell<HashMap<Flags, HashMap<String, Rc<Regex>>>> = RefCell::default();
}

impl Flags {
    fn parse(letters: &str) -> Result<Self> {
        let mut flags = Self::default();
        for letter in letters.chars() {
            *match letter {
                's' => &mut flags.dot_all,
                'm' => &mut flags.multi_line,
                'i' => &mut flags.caseless,
                'x' => &mut flags.spaced,
                'q' => &mut flags.literal,
                _ => bail!(
                    FORX0001,
                    "'{letter}' is not a regular expression flag; they are s, m, i, x and q"
                ),
            } = true;
        }
        Ok(flags)
    }
}

impl Regex {
    pub fn compile(text: &str, flags: &str, budget: &Budget) -> Result<Rc<Self>> {
        let flags = Flags::parse(flags)?;
        if let Some(regex) = CACHE.with_borrow(|cache| cache.get(&flags)?.get(text).cloned()) {
            return Ok(regex);
        }
        if text.len() > MAX_PATTERN_BYTES {
            bail!(
                FORX0002,
                "the pattern \"{}\" is over {MAX_PATTERN_BYTES} bytes long",
                excerpt(text)
            );
        }
        budget.check()?;
        let regex = Rc::new(stacker::maybe_grow(COMPILE_STACK, COMPILE_STACK, || {
            Self::build(text, flags, budget)
        })?);
        CACHE.with_borrow_mut(|cache| {
            if cache.values().map(HashMap::len).sum::<usize>() >= CACHED_PATTERNS {
                cache.clear();
            }
            cache
                .entry(flags)
                .or_default()
                .insert(text.to_owned(), Rc::clone(&regex));
        });
        Ok(regex)
    }

    fn build(text: &str, flags: Flags, budget: &Budget) -> Result<Self> {
        let (pattern, parents) = parse::parse(text, flags, budget)?;
        let config = meta::Config::new()
            .nfa_size_limit(Some(MAX_AUTOMATON_BYTES))
            .dfa(false);
        let positions = pattern.positions();
        let automaton = (positions < MAX_AUTOMATON_BYTES / 16)
            .then(|| {
                meta::Builder::new()
                    .configure(config)
                    .build_from_hir(&pattern.to_hir(flags)?)
                    .ok()
            })
            .flatten();
        let program = Program::new(&pattern, parents.len() + 1, flags);
        Ok(Self {
            flags,
            parents,
            automaton,
            positions,
            program,
            matches_empty: pattern.matches_empty(),
        })
    }

    /// Whether the pattern is plain text, by the `q` flag.
    pub fn is_literal(&self) -> bool {
        self.flags.literal
    }

    /// The number of groups, without the whole match.
    pub fn groups(&self) -> usize {
        self.parents.len()
    }

    /// The group directly around `group`, which is at least 1.
    pub fn parent(&self, group: usize) -> usize {
        self.parents[group - 1]
    }

    fn automaton_for(&self, text: &str, from: usize) -> Option<&meta::Regex> {
        // XPath sees no further line after a last newline, but the automata do.
        let open_line = self.flags.multi_line && text.ends_with('\n');
        let bounded = self.positions.saturating_mul(text.len() - from) <= MAX_UNCOUNTED_STEPS;
        self.automaton.as_ref().filter(|_| bounded && !open_line)
    }

    pub fn is_match(&self, text: &str, budget: &Budget) -> Result<bool> {
        budget.scan(self.positions.saturating_mul(text.len()))?;
        match self.automaton_for(text, 0) {
            Some(automaton) => Ok(automaton.is_match(text)),
            None => self.program.search(text, 0, &mut [], budget),
        }
    }

    /// Passes on each match in turn. A pattern that matches the empty string is refused.
    pub fn each_match(
        &self,
        text: &str,
        budget: &Budget,
        mut visit: impl FnMut(Range<usize>, &Captures) -> Result<()>,
    ) -> Result<()> {
        if self.matches_empty {
            bail!(FORX0003, "the pattern matches the empty string");
        }
        let (mut captures, mut from) = (Captures(vec![None; 2 * (self.groups() + 1)]), 0);
        while from < text.len() {
            budget.scan(self.positions.saturating_mul(text.len() - from))?;
            captures.0.fill(None);
            let found = match self.automaton_for(text, from) {
                Some(automaton) => automaton
                    .search_slots(&Input::new(text).range(from..), &mut captures.0)
                    .is_some(),
                None => self.program.search(text, from, &mut captures.0, budget)?,
            };
            let Some(whole) = captures.get(0).filter(|_| found) else {
                break;
            };
            from = text.ceil_char_boundary(whole.end.max(whole.start + 1));
            visit(whole, &captures)?;
        }
        Ok(())
    }
}

impl Pattern {
    /// The size of the pattern with its counted repetitions written out.
    fn positions(&self) -> usize {
        match self {
            Self::Group(_, body) => body.positions().saturating_add(1),
            Self::Repeat { body, min, max, .. } => body
                .positions()
                .saturating_mul(max.unwrap_or(*min).max(1) as usize),
            Self::Sequence(parts) | Self::Choice(parts) => parts
                .iter()
                .map(Self::positions)
                .fold(1, usize::saturating_add),
            _ => 1,
        }
    }

    fn matches_empty(&self) -> bool {
        match self {
            Self::Class(_) => false,
            Self::Start | Self::End | Self::BackReference(_) => true,
            Self::Group(_, body) => body.matches_empty(),
            Self::Repeat { body, min, .. } => *min == 0 || body.matches_empty(),
            Self::Sequence(parts) => parts.iter().all(Self::matches_empty),
            Self::Choice(parts) => parts.iter().any(Self::matches_empty),
        }
    }

    /// `None` if there is a back-reference.
    fn to_hir(&self, flags: Flags) -> Option<Hir> {
        let all = |parts: &[Self]| {
            parts
                .iter()
                .map(|part| part.to_hir(flags))
                .collect::<Option<Vec<_>>>()
        };
        Some(match self {
            Self::Class(class) => Hir::class(hir::Class::Unicode(class.clone())),
            Self::Start => Hir::look(if flags.multi_line {
                Look::StartLF
            } else {
                Look::Start
            }),
            Self::End => Hir::look(if flags.multi_line {
                Look::EndLF
            } else {
                Look::End
            }),
            Self::BackReference(_) => return None,
            Self::Group(index, body) => Hir::capture(hir::Capture {
                index: *index as u32,
                name: None,
                sub: Box::new(body.to_hir(flags)?),
            }),
            &Self::Repeat {
                ref body,
                min,
                max,
                greedy,
            } => Hir::repetition(hir::Repetition {
                min,
                max,
                greedy,
                sub: Box::new(body.to_hir(flags)?),
            }),
            Self::Sequence(parts) => Hir::concat(all(parts)?),
            Self::Choice(parts) => Hir::alternation(all(parts)?),
        })
    }
}
