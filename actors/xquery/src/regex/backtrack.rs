//! A backtracking matcher that pays the budget for each step, and keeps its stack on the heap.

use regex_automata::util::primitives::NonMaxUsize;
use regex_syntax::hir::ClassUnicode;

use super::{Flags, Pattern, classes};
use crate::budget::Budget;
use crate::error::Result;

/// The value of a register that has not been set.
const UNSET: usize = usize::MAX;

enum Step {
    Class(ClassUnicode),
    Start,
    End,
    BackReference(usize),
    /// Goes on, and on failure tries the given step instead.
    Fork(usize),
    Jump(usize),
    /// Puts the position in a register.
    Save(usize),
    /// Prepares the two registers of a repetition: its count, and where its last round began.
    Reset(usize),
    /// Decides whether to go on into another round, or to `exit`.
    Loop {
        counter: usize,
        min: usize,
        max: usize,
        greedy: bool,
        exit: usize,
    },
    /// Begins a round.
    Count(usize),
}

enum Undo {
    Resume { step: usize, at: usize },
    Restore { register: usize, value: usize },
}

pub(super) struct Program {
    steps: Vec<Step>,
    /// Two for each group, then two for each repetition.
    registers: usize,
    flags: Flags,
}

struct Run<'a> {
    program: &'a Program,
    text: &'a str,
    budget: &'a Budget,
    registers: Vec<usize>,
    trail: Vec<Undo>,
}

impl Program {
    pub fn new(pattern: &Pattern, groups: usize, flags: Flags) -> Self {
        let mut program = Self {
            steps: vec![Step::Save(0)],
            registers: 2 * groups,
            flags,
        };
        program.add(pattern);
        program.steps.push(Step::Save(1));
        program
    }

    /// Leaves room for a step whose target is not known yet.
    fn reserve(&mut self) -> usize {
        self.steps.push(Step::Jump(UNSET));
        self.steps.len() - 1
    }

    fn add(&mut self, pattern: &Pattern) {
        match pattern {
            Pattern::Class(class) => self.steps.push(Step::Class(class.clone())),
            Pattern::Start => self.steps.push(Step::Start),
            Pattern::End => self.steps.push(Step::End),
            Pattern::BackReference(group) => self.steps.push(Step::BackReference(*group)),
            Pattern::Sequence(parts) => parts.iter().for_each(|part| self.add(part)),
            Pattern::Group(group, body) => {
                self.steps.push(Step::Save(2 * group));
                self.add(body);
                self.steps.push(Step::Save(2 * group + 1));
            }
            Pattern::Choice(branches) => {
                let Some((last, others)) = branches.split_last() else {
                    return;
                };
                let mut exits = Vec::new();
                for branch in others {
                    let fork = self.reserve();
                    self.add(branch);
                    exits.push(self.reserve());
                    self.steps[fork] = Step::Fork(self.steps.len());
                }
                self.add(last);
                exits
                    .into_iter()
                    .for_each(|exit| self.steps[exit] = Step::Jump(self.steps.len()));
            }
            &Pattern::Repeat {
                ref body,
                min,
                max,
                greedy,
            } => {
                let counter = self.registers;
                self.registers += 2;
                self.steps.push(Step::Reset(counter));
                let head = self.reserve();
                self.steps.push(Step::Count(counter));
                self.add(body);
                self.steps.push(Step::Jump(head));
                let (min, max) = (min as usize, max.map_or(usize::MAX, |max| max as usize));
                self.steps[head] = Step::Loop {
                    counter,
                    min,
                    max,
                    greedy,
                    exit: self.steps.len(),
                };
            }
        }
    }

    /// Finds the first match at or after `from`, and fills `slots` with the ends of its groups.
    pub fn search(
        &self,
        text: &str,
        from: usize,
        slots: &mut [Option<NonMaxUsize>],
        budget: &Budget,
    ) -> Result<bool> {
        let mut run = Run {
            program: self,
            text,
            budget,
            registers: vec![UNSET; self.registers],
            trail: Vec::new(),
        };
        for start in (from..=text.len()).filter(|&at| text.is_char_boundary(at)) {
            if run.attempt(start)? {
                slots
                    .iter_mut()
                    .zip(run.registers)
                    .for_each(|(slot, at)| *slot = NonMaxUsize::new(at));
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Run<'_> {
    fn attempt(&mut self, start: usize) -> Result<bool> {
        let (mut step, mut at) = (0, start);
        while step < self.program.steps.len() {
            self.budget.tick()?;
            self.budget
                .fits(self.trail.capacity() * size_of::<Undo>())?;
            let Some(next) = self.advance(step, at)?.or_else(|| self.retreat()) else {
                return Ok(false);
            };
            (step, at) = next;
        }
        Ok(true)
    }

    fn retreat(&mut self) -> Option<(usize, usize)> {
        loop {
            match self.trail.pop()? {
                Undo::Resume { step, at } => return Some((step, at)),
                Undo::Restore { register, value } => self.registers[register] = value,
            }
        }
    }

    fn set(&mut self, register: usize, value: usize) {
        let value = std::mem::replace(&mut self.registers[register], value);
        self.trail.push(Undo::Restore { register, value });
    }

    /// Runs one step, and gives the next step and position unless it fails.
    fn advance(&mut self, step: usize, at: usize) -> Result<Option<(usize, usize)>> {
        let (before, rest) = self.text.split_at(at);
        let (lines, next) = (self.program.flags.multi_line, step + 1);
        let only_if = |holds: bool| Ok(holds.then_some((next, at)));
        match self.program.steps[step] {
            Step::Class(ref class) => {
                let found = rest
                    .chars()
                    .next()
                    .filter(|&c| classes::range_with(class, c).is_some());
                return Ok(found.map(|c| (next, at + c.len_utf8())));
            }
            Step::Start => {
                return only_if(at == 0 || (lines && before.ends_with('\n') && !rest.is_empty()));
            }
            Step::End if rest.is_empty() => return only_if(!lines || !before.ends_with('\n')),
            Step::End => return only_if(lines && rest.starts_with('\n')),
            Step::BackReference(group) => {
                return Ok(self.repeated(group, rest)?.map(|len| (next, at + len)));
            }
            Step::Jump(step) => return Ok(Some((step, at))),
            Step::Fork(step) => self.trail.push(Undo::Resume { step, at }),
            Step::Save(register) => self.set(register, at),
            Step::Reset(counter) => {
                self.set(counter, 0);
                self.set(counter + 1, UNSET);
            }
            Step::Count(counter) => {
                self.set(counter, self.registers[counter] + 1);
                self.set(counter + 1, at);
            }
            Step::Loop {
                counter,
                min,
                max,
                greedy,
                exit,
            } => {
                // A round that matched nothing could be repeated as often as needed.
                if self.registers[counter] == max || self.registers[counter + 1] == at {
                    return Ok(Some((exit, at)));
                }
                if self.registers[counter] >= min {
                    let (first, second) = if greedy { (next, exit) } else { (exit, next) };
                    self.trail.push(Undo::Resume { step: second, at });
                    return Ok(Some((first, at)));
                }
            }
        }
        only_if(true)
    }

    /// The length of the group's text at the start of `rest`. A group that did not match is empty.
    fn repeated(&self, group: usize, rest: &str) -> Result<Option<usize>> {
        let wanted = self
            .text
            .get(self.registers[2 * group]..self.registers[2 * group + 1])
            .unwrap_or("");
        self.budget.scan(wanted.len())?;
        let same = |a: char, b: char| {
            a == b || (self.program.flags.caseless && a.to_lowercase().eq(b.to_lowercase()))
        };
        let mut chars = rest.chars();
        let found = wanted
            .chars()
            .all(|a| chars.next().is_some_and(|b| same(a, b)));
        Ok(found.then(|| rest.len() - chars.as_str().len()))
    }
}
