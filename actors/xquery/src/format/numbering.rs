//! Whole numbers in letters, Roman numerals, words and other scripts.

const SMALL: [&str; 20] = [
    "zero",
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
    "eleven",
    "twelve",
    "thirteen",
    "fourteen",
    "fifteen",
    "sixteen",
    "seventeen",
    "eighteen",
    "nineteen",
];
const TENS: [&str; 8] = [
    "twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety",
];
const SCALES: [(u32, &str); 7] = [
    (18, "quintillion"),
    (15, "quadrillion"),
    (12, "trillion"),
    (9, "billion"),
    (6, "million"),
    (3, "thousand"),
    (2, "hundred"),
];
const ROMAN: [(u128, &str); 13] = [
    (1000, "m"),
    (900, "cm"),
    (500, "d"),
    (400, "cd"),
    (100, "c"),
    (90, "xc"),
    (50, "l"),
    (40, "xl"),
    (10, "x"),
    (9, "ix"),
    (5, "v"),
    (4, "iv"),
    (1, "i"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Case {
    Lower,
    Upper,
    Title,
}

impl Case {
    /// Applies the case to lower-case English.
    pub fn apply(self, text: &str) -> String {
        let title = |word: &str| match word {
            "" | "and " => word.to_owned(),
            _ => word[..1].to_ascii_uppercase() + &word[1..],
        };
        match self {
            Self::Lower => text.to_owned(),
            Self::Upper => text.to_uppercase(),
            Self::Title => text.split_inclusive([' ', '-']).map(title).collect(),
        }
    }
}

/// The number in the sequence that starts with `token`, if that is known and reaches so far.
pub(super) fn in_sequence(token: &str, value: u128, ordinal: bool) -> Option<String> {
    let words = |case: Case| {
        Some(case.apply(&if ordinal {
            ordinal_words(value)
        } else {
            cardinal_words(value)
        }))
    };
    let enclosed = |first: char| {
        (1..=20)
            .contains(&value)
            .then(|| char::from_u32(first as u32 + value as u32 - 1))?
    };
    match token {
        "w" => words(Case::Lower),
        "W" => words(Case::Upper),
        "Ww" => words(Case::Title),
        "i" => roman(value),
        "I" => roman(value).map(|text| text.to_uppercase()),
        "a" => alphabetic('a'..='z', value),
        "A" => alphabetic('A'..='Z', value),
        "α" => alphabetic(('α'..='ω').filter(|&c| c != 'ς'), value),
        "Α" => alphabetic(('Α'..='Ω').filter(|c| c.is_alphabetic()), value),
        "①" | "⑴" | "⒈" => token.chars().next().and_then(enclosed).map(String::from),
        "一" => kanji(value),
        _ => None,
    }
}

pub(super) fn ordinal_suffix(value: u128) -> &'static str {
    match (value % 100, value % 10) {
        (11..=13, _) => "th",
        (_, 1) => "st",
        (_, 2) => "nd",
        (_, 3) => "rd",
        _ => "th",
    }
}

fn alphabetic(letters: impl Iterator<Item = char>, mut value: u128) -> Option<String> {
    let letters: Vec<char> = letters.collect();
    let mut reversed = Vec::new();
    while value > 0 {
        reversed.push(letters[((value - 1) % letters.len() as u128) as usize]);
        value = (value - 1) / letters.len() as u128;
    }
    (!reversed.is_empty()).then(|| reversed.into_iter().rev().collect())
}

fn roman(mut value: u128) -> Option<String> {
    (1..10_000).contains(&value).then(|| {
        let mut text = String::new();
        for (worth, letters) in ROMAN {
            text.push_str(&letters.repeat((value / worth) as usize));
            value %= worth;
        }
        text
    })
}

fn kanji(value: u128) -> Option<String> {
    const DIGITS: [&str; 10] = ["", "一", "二", "三", "四", "五", "六", "七", "八", "九"];
    let place = |(worth, mark): (u128, &str)| match value / worth % 10 {
        0 => String::new(),
        1 if worth > 1 => mark.to_owned(),
        digit => format!("{}{mark}", DIGITS[digit as usize]),
    };
    (1..10_000).contains(&value).then(|| {
        [(1000, "千"), (100, "百"), (10, "十"), (1, "")]
            .map(place)
            .concat()
    })
}

fn cardinal_words(value: u128) -> String {
    let Some((worth, name)) = SCALES
        .iter()
        .map(|&(power, name)| (10u128.pow(power), name))
        .find(|&(worth, _)| value >= worth)
    else {
        return match (value as usize / 10, value as usize % 10) {
            (0 | 1, _) => SMALL[value as usize].to_owned(),
            (tens, 0) => TENS[tens - 2].to_owned(),
            (tens, units) => format!("{}-{}", TENS[tens - 2], SMALL[units]),
        };
    };
    let head = format!("{} {name}", cardinal_words(value / worth));
    match value % worth {
        0 => head,
        rest @ ..100 => format!("{head} and {}", cardinal_words(rest)),
        rest => format!("{head} {}", cardinal_words(rest)),
    }
}

fn ordinal_words(value: u128) -> String {
    const ENDINGS: [(&str, &str); 8] = [
        ("one", "first"),
        ("two", "second"),
        ("three", "third"),
        ("five", "fifth"),
        ("eight", "eighth"),
        ("nine", "ninth"),
        ("twelve", "twelfth"),
        ("y", "ieth"),
    ];
    let words = cardinal_words(value);
    let irregular = ENDINGS
        .iter()
        .find_map(|(end, ordinal)| Some(format!("{}{ordinal}", words.strip_suffix(end)?)));
    irregular.unwrap_or_else(|| words + "th")
}
