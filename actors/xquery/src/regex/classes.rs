//! The named sets of characters: Unicode's categories and blocks, and XML's name characters.

use std::sync::LazyLock;

use foldhash::HashMap;
use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, HirKind};

use crate::name::{NAME_REST, NAME_START};

const CATEGORIES: &str = "L Lu Ll Lt Lm Lo M Mn Mc Me N Nd Nl No P Pc Pd Ps Pe Pi Pf Po Z Zs Zl Zp S Sm Sc Sk So C Cc Cf Co Cn";

/// Names of blocks that XML Schema 1.0 fixed and Unicode has since changed, or that hold no characters.
const OLD_BLOCKS: &[(&str, &[(char, char)])] = &[
    ("Greek", &[('\u{370}', '\u{3FF}')]),
    ("CombiningMarksforSymbols", &[('\u{20D0}', '\u{20FF}')]),
    (
        "PrivateUse",
        &[
            ('\u{E000}', '\u{F8FF}'),
            ('\u{F0000}', '\u{FFFFD}'),
            ('\u{100000}', '\u{10FFFD}'),
        ],
    ),
    ("HighSurrogates", &[]),
    ("HighPrivateUseSurrogates", &[]),
    ("LowSurrogates", &[]),
];

static BLOCKS: LazyLock<HashMap<String, ClassUnicode>> = LazyLock::new(|| {
    let mut blocks: HashMap<_, _> = OLD_BLOCKS
        .iter()
        .map(|(name, ranges)| ((*name).to_owned(), of(ranges)))
        .collect();
    let mut next = 0;
    while next <= char::MAX as u32 {
        let block = char::from_u32(next).and_then(unicode_blocks::find_unicode_block);
        next = block.map_or(next + 16, |block| block.end() + 1);
        if let Some(block) = block
            && let Some(range) = char::from_u32(block.start()).zip(char::from_u32(block.end()))
        {
            blocks.insert(block.name().replace(' ', ""), of(&[range]));
        }
    }
    blocks
});

static DIGITS: LazyLock<ClassUnicode> = LazyLock::new(|| unicode(r"\p{Nd}"));
static WORD: LazyLock<ClassUnicode> = LazyLock::new(|| unicode(r"[^\p{P}\p{Z}\p{C}]"));
static ALPHANUMERIC: LazyLock<ClassUnicode> = LazyLock::new(|| unicode(r"[\p{L}\p{N}]"));

pub(super) fn of(ranges: &[(char, char)]) -> ClassUnicode {
    ClassUnicode::new(
        ranges
            .iter()
            .map(|&(low, high)| ClassUnicodeRange::new(low, high)),
    )
}

/// A class from the tables of regex-syntax, in that crate's notation.
fn unicode(notation: &str) -> ClassUnicode {
    match regex_syntax::parse(notation).map(|hir| hir.into_kind()) {
        Ok(HirKind::Class(Class::Unicode(class))) => class,
        // A category of one character comes back as a literal.
        Ok(HirKind::Literal(text)) => ClassUnicode::new(
            String::from_utf8_lossy(&text.0)
                .chars()
                .map(|c| ClassUnicodeRange::new(c, c)),
        ),
        _ => ClassUnicode::empty(),
    }
}

/// What `\p{name}` stands for.
pub(super) fn property(name: &str) -> Option<ClassUnicode> {
    match name.strip_prefix("Is") {
        Some(block) => BLOCKS.get(block).cloned(),
        None => CATEGORIES
            .split(' ')
            .any(|known| known == name)
            .then(|| unicode(&format!(r"\p{{gc={name}}}"))),
    }
}

/// What an escape such as `\d` stands for, by its letter in lower case.
pub(super) fn shorthand(letter: char) -> Option<ClassUnicode> {
    Some(match letter {
        's' => of(&[(' ', ' '), ('\t', '\n'), ('\r', '\r')]),
        'i' => of(&[NAME_START, &[(':', ':')]].concat()),
        'c' => of(&[NAME_START, NAME_REST, &[(':', ':')]].concat()),
        'd' => DIGITS.clone(),
        'w' => WORD.clone(),
        _ => return None,
    })
}

pub(super) fn range_with(class: &ClassUnicode, c: char) -> Option<&ClassUnicodeRange> {
    let ranges = class.ranges();
    ranges
        .get(ranges.partition_point(|range| range.end() < c))
        .filter(|range| range.start() <= c)
}

/// If `c` is a decimal digit of any script, the zero of that script.
pub(crate) fn digit_zero(c: char) -> Option<char> {
    let start = range_with(&DIGITS, c)?.start() as u32;
    char::from_u32(c as u32 - (c as u32 - start) % 10)
}

/// Whether `c` is in one of Unicode's categories of letters and numbers.
pub(crate) fn is_alphanumeric(c: char) -> bool {
    range_with(&ALPHANUMERIC, c).is_some()
}
