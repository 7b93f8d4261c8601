//! Amounts of money.

use std::fmt;
use std::ops::{Add, AddAssign, Neg, Sub};
use std::str::FromStr;

use serde::de::{self, Deserializer};
use serde::{Deserialize, Serialize, Serializer};

/// A whole number of units of money.
///
/// An amount in a request fits 64 bits, and so does a balance where a write is taken. Deposits made
/// at the same time at different branches may add up to more, so the type itself is wider.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Money(pub(crate) i128);

impl Money {
    /// No money.
    pub const ZERO: Self = Self(0);
    /// The largest amount in a request, and the largest balance that a write may lead to.
    pub const MAX: Self = Self(i64::MAX as i128);

    /// The number of units.
    pub const fn units(self) -> i128 {
        self.0
    }
}

impl From<i64> for Money {
    fn from(units: i64) -> Self {
        Self(units.into())
    }
}

// Sums of 64-bit amounts cannot reach the ends of the range. Saturating keeps a damaged total
// from a peer from wrapping or panicking.
impl Add for Money {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Money {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Neg for Money {
    type Output = Self;

    fn neg(self) -> Self {
        Self::ZERO - self
    }
}

impl AddAssign for Money {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl std::iter::Sum for Money {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Reads an amount as people write it: `400`, ` 400 `, `400.0`. The error says what is wrong.
pub(crate) fn parse_amount(text: &str) -> Result<Money, String> {
    let text = text.trim();
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    check_dots(text)?;
    let fault = if text.is_empty() {
        return Err("the amount is missing".into());
    } else if whole.is_empty() || !digits(whole) || !digits(fraction) {
        "is not a whole number written in digits".into()
    } else if text.starts_with('-') && unsigned.bytes().any(|byte| matches!(byte, b'1'..=b'9')) {
        "is negative".into()
    } else if fraction.bytes().any(|byte| byte != b'0') {
        "is fractional, and money comes in whole units".into()
    } else {
        match i64::from_str(whole) {
            Ok(units) => return Ok(units.into()),
            Err(_) => format!("is too large: the most is {}", Money::MAX),
        }
    };
    Err(format!("the amount {:?} {fault}", text.chars().take(40).collect::<String>()))
}

/// Refuses a number such as `25.000`, whose dot much of the world would read as parting the thousands.
pub(crate) fn check_dots(text: &str) -> Result<(), String> {
    let numbers = text.split(|letter: char| !letter.is_ascii_digit() && letter != '.');
    for (whole, fraction) in numbers.filter_map(|number| number.split_once('.')) {
        let is_group = fraction.len() == 3 && !fraction.contains('.');
        if is_group && (1..=3).contains(&whole.len()) && !whole.starts_with('0') {
            let small = match fraction.trim_end_matches('0') {
                "" => whole.into(),
                digits if digits == fraction => format!("{whole}.{fraction}0"),
                digits => format!("{whole}.{digits}"),
            };
            return Err(format!(
                "{whole}.{fraction} can be read two ways: write {whole}{fraction} or {small}"
            ));
        }
    }
    Ok(())
}

/// In JSON a number, or a string of digits where it does not fit 64 bits.
impl Serialize for Money {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match i64::try_from(self.0) {
            _ if !serializer.is_human_readable() => serializer.serialize_i128(self.0),
            Ok(units) => serializer.serialize_i64(units),
            Err(_) => serializer.collect_str(self),
        }
    }
}

impl<'de> Deserialize<'de> for Money {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            deserializer.deserialize_any(MoneyVisitor)
        } else {
            i128::deserialize(deserializer).map(Self)
        }
    }
}

struct MoneyVisitor;

impl de::Visitor<'_> for MoneyVisitor {
    type Value = Money;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a whole amount of money")
    }

    fn visit_i64<E>(self, units: i64) -> Result<Money, E> {
        Ok(units.into())
    }

    fn visit_u64<E>(self, units: u64) -> Result<Money, E> {
        Ok(Money(units.into()))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Money, E> {
        text.parse().map(Money).map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_amount_is_read_exactly_or_refused_with_the_cause() {
        for text in ["400", " 400 ", "400.0", "+400", "0400.00", "400.0000"] {
            assert_eq!(parse_amount(text), Ok(400.into()));
        }
        assert_eq!(parse_amount("9223372036854775807"), Ok(Money::MAX));
        for (text, cause) in [
            ("", "missing"),
            ("-1", "negative"),
            ("0.5", "fractional"),
            ("9223372036854775808", "too large"),
            ("25.000", "two ways: write 25000 or 25"),
            ("1.000.000", "not a whole number"),
            ("25,000", "not a whole number"),
            ("null", "not a whole number"),
        ] {
            assert!(parse_amount(text).unwrap_err().contains(cause), "{text}");
        }
    }

    #[test]
    fn a_balance_beyond_64_bits_survives_json() {
        let wide = Money::MAX + Money::MAX + Money::MAX;
        let text = serde_json::to_string(&wide).unwrap();
        assert_eq!(serde_json::from_str::<Money>(&text).unwrap(), wide);
    }
}
