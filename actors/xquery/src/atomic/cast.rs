//! Casts between atomic types.

use super::{
    Atomic, AtomicType, DateTime, Duration, Str, binary, collapse_whitespace, excerpt, number,
    trim_whitespace,
};
use crate::error::{Error, Result, bail, err};
use crate::name::{QName, is_name_char, is_name_start, is_ncname, is_xml_space, split_qname};

use AtomicType as T;

/// Gives the namespace of a prefix. For the empty prefix it gives the default, or `None`.
type Namespaces<'a> = &'a dyn Fn(&str) -> Option<String>;

fn invalid(text: &str, target: AtomicType) -> Error {
    err!(FORG0001, "\"{}\" is not a valid {target}", excerpt(text))
}

impl Atomic {
    /// Casts where no namespaces are known, so that text cannot become a QName (XPTY0117).
    #[inline]
    pub fn cast(&self, target: AtomicType) -> Result<Self> {
        if self.type_of() == target {
            Ok(self.clone())
        } else {
            self.convert(target, None)
        }
    }

    /// Casts as `cast as` does. `namespaces` gives the namespace of a prefix, or of "" the default.
    pub fn cast_with(&self, target: AtomicType, namespaces: Namespaces<'_>) -> Result<Self> {
        self.convert(target, Some(namespaces))
    }

    fn convert(&self, target: AtomicType, namespaces: Option<Namespaces<'_>>) -> Result<Self> {
        let converted = match (self, target.primitive()) {
            (_, T::AnyAtomic) => Some(self.clone()),
            (_, T::Error) => return Err(invalid(&self.to_str(), target)),
            (_, T::Numeric) if self.is_numeric() => Some(self.clone()),
            (_, T::Numeric) => return self.convert(T::Double, None),
            (_, T::Untyped) => Some(Self::Untyped(self.to_str())),
            (_, T::String) => return to_string_type(self.to_str(), target),
            (Self::Untyped(text) | Self::String(text, _), T::QName) => {
                return to_qname(text, namespaces);
            }
            (Self::Untyped(text), T::Notation) if namespaces.is_none() => {
                return to_qname(text, None);
            }
            (Self::Untyped(text) | Self::String(text, _), primitive)
                if primitive != T::Notation =>
            {
                return from_text(trim_whitespace(text), target)?
                    .ok_or_else(|| invalid(text, target));
            }
            (Self::AnyUri(_), T::AnyUri) | (Self::QName(_), T::QName) => Some(self.clone()),
            (Self::Boolean(value), _) => from_number(&Self::integer(*value), target)?,
            (Self::Duration(value, _), T::Duration) => {
                Some(Self::Duration(value.restrict(target), target))
            }
            (Self::DateTime(value, source), _) => from_date_time(*value, *source, target)?,
            (Self::Binary(bytes, _), T::HexBinary | T::Base64Binary) => {
                Some(Self::Binary(bytes.clone(), target))
            }
            _ if self.is_numeric() => from_number(self, target)?,
            _ => None,
        };
        converted.ok_or_else(|| err!(XPTY0004, "an {} cannot be cast to {target}", self.type_of()))
    }
}

fn from_text(text: &str, target: AtomicType) -> Result<Option<Atomic>> {
    let bytes = |bytes: Vec<u8>| Atomic::Binary(bytes.into(), target);
    Ok(match target.primitive() {
        T::Double => number::parse_floating(text).map(Atomic::Double),
        T::Float => number::parse_floating(text).map(Atomic::Float),
        T::Decimal if target == T::Decimal => number::parse_decimal(text)?.map(Atomic::Decimal),
        T::Decimal => number::parse_integer(text)?
            .map(|value| to_integer_type(value, target))
            .transpose()?,
        T::Boolean => match text {
            "true" | "1" => Some(Atomic::Boolean(true)),
            "false" | "0" => Some(Atomic::Boolean(false)),
            _ => None,
        },
        T::AnyUri => Some(Atomic::any_uri(collapse_whitespace(text))),
        T::Duration => Duration::parse(text, target)?.map(|value| Atomic::Duration(value, target)),
        T::HexBinary => binary::from_hex(text).map(bytes),
        T::Base64Binary => binary::from_base64(text).map(bytes),
        _ => DateTime::parse(text, target)?.map(|value| Atomic::DateTime(value, target)),
    })
}

fn from_number(value: &Atomic, target: AtomicType) -> Result<Option<Atomic>> {
    let wide = || value.to_f64().unwrap_or(f64::NAN);
    Ok(match target.primitive() {
        T::Boolean => Some(Atomic::Boolean(value.effective_boolean()?)),
        T::Double => Some(Atomic::Double(wide())),
        T::Float => number::to_f32(value).map(Atomic::Float),
        T::Decimal if target == T::Decimal => Some(Atomic::Decimal(match *value {
            Atomic::Integer(value, _) => {
                number::integer_to_decimal(value).map_err(|e| e.with_code("FOCA0001"))?
            }
            Atomic::Decimal(value) => value,
            _ => number::f64_to_decimal(wide())?,
        })),
        T::Decimal => {
            let whole = match *value {
                Atomic::Integer(value, _) => value,
                Atomic::Decimal(value) => number::decimal_to_integer(value),
                _ => number::f64_to_integer(wide())?,
            };
            Some(to_integer_type(whole, target)?)
        }
        _ => None,
    })
}

fn from_date_time(
    value: DateTime,
    source: AtomicType,
    target: AtomicType,
) -> Result<Option<Atomic>> {
    let allowed = match (source.primitive(), target.primitive()) {
        (T::Date, T::Time) => false,
        (T::DateTime | T::Date, to) => {
            matches!(
                to,
                T::DateTime
                    | T::Date
                    | T::Time
                    | T::GYearMonth
                    | T::GYear
                    | T::GMonthDay
                    | T::GDay
                    | T::GMonth
            )
        }
        (from, to) => from == to,
    };
    if allowed && target == T::DateTimeStamp && value.timezone.is_none() {
        bail!(FORG0001, "an xs:dateTimeStamp needs a timezone");
    }
    Ok(allowed.then(|| Atomic::DateTime(value.restrict(target), target)))
}

fn to_integer_type(value: i128, target: AtomicType) -> Result<Atomic> {
    match target.integer_range() {
        Some((least, greatest)) if (least..=greatest).contains(&value) => {
            Ok(Atomic::Integer(value, target))
        }
        _ => bail!(FORG0001, "{value} is out of range for {target}"),
    }
}

fn to_string_type(text: Str, target: AtomicType) -> Result<Atomic> {
    let text = match target {
        T::String => text,
        T::NormalizedString => text.replace(is_xml_space, " ").into(),
        _ => collapse_whitespace(&text).into(),
    };
    let name_chars = || !text.is_empty() && text.chars().all(|c| is_name_char(c) || c == ':');
    let valid = match target {
        T::Language => is_language(&text),
        T::NmToken => name_chars(),
        T::Name => name_chars() && text.starts_with(|c| is_name_start(c) || c == ':'),
        T::NcName | T::Id | T::IdRef | T::Entity => is_ncname(&text),
        _ => true,
    };
    if valid {
        Ok(Atomic::String(text, target))
    } else {
        Err(invalid(&text, target))
    }
}

fn is_language(text: &str) -> bool {
    text.split('-').enumerate().all(|(at, part)| {
        let allowed = |c: u8| c.is_ascii_alphabetic() || (at > 0 && c.is_ascii_digit());
        (1..=8).contains(&part.len()) && part.bytes().all(allowed)
    })
}

fn to_qname(text: &str, namespaces: Option<Namespaces<'_>>) -> Result<Atomic> {
    let Some(namespaces) = namespaces else {
        bail!(
            XPTY0117,
            "text is not converted to xs:QName unless it is cast"
        );
    };
    let (prefix, local) =
        split_qname(trim_whitespace(text)).ok_or_else(|| invalid(text, T::QName))?;
    match namespaces(prefix) {
        Some(uri) => Ok(Atomic::QName(QName::new(&uri, prefix, local))),
        None if prefix.is_empty() => Ok(Atomic::QName(QName::plain(local))),
        None => bail!(FONS0004, "the prefix '{prefix}' is not declared"),
    }
}
