//! Reads the pattern syntax of XML Schema 1.1, with XPath's additions.

use regex_syntax::hir::ClassUnicode;

use super::{Flags, Pattern, classes};
use crate::atomic::excerpt;
use crate::budget::Budget;
use crate::error::{Error, Result, err};
use crate::name::is_xml_space;

/// Groups or subtracted classes inside each other. Patterns that people write stay below ten.
const MAX_NESTING: usize = 64;
/// Character ranges in all the classes of a pattern: 8 MiB of them, or a thousand times `\w`.
const MAX_RANGES: usize = 1 << 20;

struct Parser<'a> {
    source: &'a str,
    rest: &'a str,
    flags: Flags,
    budget: &'a Budget,
    parents: Vec<usize>,
    /// The capturing groups that have not been closed.
    open: Vec<usize>,
    ranges: usize,
}

enum Escape {
    Char(char),
    Class(ClassUnicode),
}

/// The pattern, and for each of its groups the group around it.
pub(super) fn parse(source: &str, flags: Flags, budget: &Budget) -> Result<(Pattern, Vec<usize>)> {
    let packed = if flags.spaced {
        without_spaces(source)
    } else {
        source.to_owned()
    };
    let mut parser = Parser {
        source,
        rest: &packed,
        flags,
        budget,
        parents: Vec::new(),
        open: Vec::new(),
        ranges: 0,
    };
    if flags.literal {
        let chars = source.chars().map(|c| Pattern::Class(parser.range(c, c)));
        return Ok((Pattern::Sequence(chars.collect()), Vec::new()));
    }
    let pattern = parser.choice(0)?;
    if !parser.rest.is_empty() {
        return Err(parser.error("a ')' closes nothing"));
    }
    Ok((pattern, parser.parents))
}

/// Removes the whitespace outside character classes.
fn without_spaces(source: &str) -> String {
    let (mut depth, mut escaped, mut packed) = (0usize, false, source.to_owned());
    packed.retain(|c| {
        if depth == 0 && is_xml_space(c) {
            return false;
        }
        match c {
            '[' if !escaped => depth += 1,
            ']' if !escaped => depth = depth.saturating_sub(1),
            _ => {}
        }
        escaped = c == '\\' && !escaped;
        true
    });
    packed
}

impl Parser<'_> {
    fn error(&self, problem: &str) -> Error {
        err!(
            FORX0002,
            "in the pattern \"{}\", {problem}",
            excerpt(self.source)
        )
    }

    fn eat(&mut self, mark: &str) -> bool {
        self.rest
            .strip_prefix(mark)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn next(&mut self) -> Result<char> {
        let c = self
            .rest
            .chars()
            .next()
            .ok_or_else(|| self.error("the end comes too early"))?;
        self.rest = &self.rest[c.len_utf8()..];
        Ok(c)
    }

    fn range(&self, low: char, high: char) -> ClassUnicode {
        let mut class = classes::of(&[(low, high)]);
        if self.flags.caseless {
            class.case_fold_simple();
        }
        class
    }

    fn check_nesting(&self, depth: usize) -> Result<()> {
        if depth > MAX_NESTING {
            Err(self.error(&format!("brackets nest over {MAX_NESTING} deep")))
        } else {
            Ok(())
        }
    }

    fn choice(&mut self, depth: usize) -> Result<Pattern> {
        self.check_nesting(depth)?;
        let mut branches = Vec::new();
        loop {
            let mut pieces = Vec::new();
            while !self.rest.is_empty() && !self.rest.starts_with(['|', ')']) {
                let atom = self.atom(depth)?;
                pieces.push(self.quantified(atom)?);
            }
            branches.push(Pattern::Sequence(pieces));
            if !self.eat("|") {
                return Ok(Pattern::Choice(branches));
            }
        }
    }

    fn atom(&mut self, depth: usize) -> Result<Pattern> {
        let class = match self.next()? {
            '^' => return Ok(Pattern::Start),
            '$' => return Ok(Pattern::End),
            '(' => return self.group(depth),
            '\\' if self.rest.starts_with(|c| matches!(c, '1'..='9')) => {
                return self.back_reference();
            }
            '\\' => match self.escape()? {
                Escape::Char(c) => self.range(c, c),
                Escape::Class(class) => class,
            },
            '[' => self.class(depth)?,
            '.' if self.flags.dot_all => classes::of(&[('\0', char::MAX)]),
            '.' => classes::of(&[('\0', '\t'), ('\u{B}', '\u{C}'), ('\u{E}', char::MAX)]),
            c @ ('?' | '*' | '+' | '{' | '}' | ']') => {
                return Err(self.error(&format!(
                    "a '{c}' is out of place; write \\{c} for the character"
                )));
            }
            c => self.range(c, c),
        };
        self.budget.ticks(class.ranges().len())?;
        self.ranges += class.ranges().len();
        if self.ranges > MAX_RANGES {
            return Err(self.error("there are too many large character classes"));
        }
        Ok(Pattern::Class(class))
    }

    fn group(&mut self, depth: usize) -> Result<Pattern> {
        let capturing = !self.eat("?:");
        if capturing {
            self.parents.push(self.open.last().copied().unwrap_or(0));
            self.open.push(self.parents.len());
        }
        let body = self.choice(depth + 1)?;
        if !self.eat(")") {
            return Err(self.error("a '(' is not closed"));
        }
        Ok(match self.open.pop_if(|_| capturing) {
            Some(index) => Pattern::Group(index, Box::new(body)),
            None => body,
        })
    }

    /// Takes as many digits as still name a group that has been opened.
    fn back_reference(&mut self) -> Result<Pattern> {
        let mut group = 0;
        while let Some(digit) = self.rest.chars().next().and_then(|c| c.to_digit(10))
            && (group == 0 || group * 10 + digit as usize <= self.parents.len())
        {
            group = group * 10 + digit as usize;
            self.next()?;
        }
        if group > self.parents.len() || self.open.contains(&group) {
            return Err(self.error(&format!("\\{group} refers to no closed group")));
        }
        Ok(Pattern::BackReference(group))
    }

    fn quantified(&mut self, atom: Pattern) -> Result<Pattern> {
        let (min, max) = if self.eat("?") {
            (0, Some(1))
        } else if self.eat("*") {
            (0, None)
        } else if self.eat("+") {
            (1, None)
        } else if self.eat("{") {
            self.bounds()
                .ok_or_else(|| self.error("a '{' starts no valid count"))?
        } else {
            return Ok(atom);
        };
        Ok(Pattern::Repeat {
            body: Box::new(atom),
            min,
            max,
            greedy: !self.eat("?"),
        })
    }

    fn bounds(&mut self) -> Option<(u32, Option<u32>)> {
        let count = |digits: &str| {
            let valid = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
            valid.then(|| digits.parse().unwrap_or(u32::MAX))
        };
        let bounds;
        (bounds, self.rest) = self.rest.split_once('}')?;
        let (min, max) = bounds.split_once(',').unwrap_or((bounds, bounds));
        let (min, max) = (
            count(min)?,
            if max.is_empty() {
                None
            } else {
                Some(count(max)?)
            },
        );
        max.is_none_or(|max| min <= max).then_some((min, max))
    }

    fn escape(&mut self) -> Result<Escape> {
        let letter = self.next()?;
        let class = match letter {
            'n' => return Ok(Escape::Char('\n')),
            'r' => return Ok(Escape::Char('\r')),
            't' => return Ok(Escape::Char('\t')),
            _ if r"\|.?*+(){}-[]^$".contains(letter) => return Ok(Escape::Char(letter)),
            'p' | 'P' => self
                .rest
                .strip_prefix('{')
                .and_then(|rest| rest.split_once('}'))
                .and_then(|(name, rest)| {
                    self.rest = rest;
                    classes::property(name)
                }),
            _ => classes::shorthand(letter.to_ascii_lowercase()),
        };
        let mut class =
            class.ok_or_else(|| self.error(&format!("\\{letter} starts no known escape")))?;
        if letter.is_ascii_uppercase() {
            class.negate();
        }
        Ok(Escape::Class(class))
    }

    /// Reads what follows a `[`.
    fn class(&mut self, depth: usize) -> Result<ClassUnicode> {
        self.check_nesting(depth)?;
        let negated = self.eat("^");
        let mut class = self.class_part()?;
        while !self.rest.starts_with(']') && !self.rest.starts_with("-[") {
            self.budget.ticks(class.ranges().len())?;
            class.union(&self.class_part()?);
        }
        if negated {
            class.negate();
        }
        if self.eat("-[") {
            class.difference(&self.class(depth + 1)?);
        }
        if self.eat("]") {
            Ok(class)
        } else {
            Err(self.error("a subtraction must end its class"))
        }
    }

    fn class_part(&mut self) -> Result<ClassUnicode> {
        let hyphen = self.rest.starts_with('-');
        let low = match self.class_char()? {
            Escape::Class(class) => return Ok(class),
            Escape::Char(low) => low,
        };
        if ["-]", "-[", "--["]
            .iter()
            .any(|end| self.rest.starts_with(end))
            || !self.eat("-")
        {
            return Ok(self.range(low, low));
        }
        let hyphen = hyphen || self.rest.starts_with('-');
        match self.class_char()? {
            Escape::Char(high) if low <= high && !hyphen => {
                // Folding the case of a range visits each of its characters.
                self.budget.scan(high as usize - low as usize)?;
                Ok(self.range(low, high))
            }
            _ => Err(self.error("a range of characters is not valid")),
        }
    }

    fn class_char(&mut self) -> Result<Escape> {
        match self.next()? {
            '\\' => self.escape(),
            c @ ('[' | ']') => Err(self.error(&format!("a '{c}' is out of place in a class"))),
            c => Ok(Escape::Char(c)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ranges(pattern: &Pattern) -> usize {
        match pattern {
            Pattern::Class(class) => class.ranges().len(),
            Pattern::Choice(parts) | Pattern::Sequence(parts) => parts.iter().map(ranges).sum(),
            _ => 0,
        }
    }

    #[test]
    fn the_classes_of_a_pattern_have_a_million_ranges() {
        let read = |text: &str| parse(text, Flags::default(), &Budget::default());
        let word = ranges(&read(r"\w").unwrap().0);
        let (words, letters) = ((1 << 20) / word, (1 << 20) % word);
        let largest = r"\w".repeat(words) + &"a".repeat(letters);
        assert!(words >= 1000 && read(&largest).is_ok());
        let refusal = read(&(largest + "a")).err().unwrap().to_string();
        assert!(refusal.contains("too many large"), "{refusal}");
    }
}
