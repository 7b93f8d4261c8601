//! Reads a protobuf message without its definition.
//!
//! The wire gives each field's number and bytes. It does not say whether a run of bytes is text, a
//! message or a list of numbers, so that is taken to be the first of these that fits.

use std::fmt;

use crate::bank::{Escaped, Money};

/// How deep messages are looked into, and how many bytes of one are read.
const DEPTH: usize = 6;
const BYTES: usize = 8 << 10;
/// A higher field number is more likely the first of a list of numbers.
const HIGHEST_INNER_FIELD: u64 = 31;

/// The fields of a message, by number. Protobuf leaves out those that are zero or empty.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Message(Vec<(u64, Value)>);

#[derive(Clone, Debug, PartialEq)]
enum Value {
    Whole(i64),
    Real(f64),
    Text(String),
    List(Vec<i64>),
    Message(Message),
    /// So many bytes that make no sense.
    Bytes(usize),
}

impl Message {
    /// Bytes that are no protobuf, such as JSON, count as one field with the number 0.
    pub fn decode(bytes: &[u8]) -> Self {
        if bytes.len() > BYTES {
            return Self(vec![(0, Value::Bytes(bytes.len()))]);
        }
        Self::read(bytes, 0).unwrap_or_else(|| match Value::of_bytes(bytes, DEPTH) {
            text @ Value::Text(_) => Self(vec![(0, text)]),
            _ => Self(vec![(0, Value::Bytes(bytes.len()))]),
        })
    }

    fn read(mut bytes: &[u8], depth: usize) -> Option<Self> {
        let mut fields = Vec::new();
        while !bytes.is_empty() {
            let tag = varint(&mut bytes)?;
            let value = match tag & 7 {
                0 => Value::Whole(varint(&mut bytes)?.cast_signed()),
                1 => {
                    let bits = bytes.split_off(..8)?.try_into().ok()?;
                    Value::of_fixed(f64::from_le_bytes(bits), i64::from_le_bytes(bits))
                }
                2 => {
                    let length = usize::try_from(varint(&mut bytes)?).ok()?;
                    Value::of_bytes(bytes.split_off(..length)?, depth)
                }
                5 => {
                    let bits = bytes.split_off(..4)?.try_into().ok()?;
                    Value::of_fixed(
                        f32::from_le_bytes(bits).into(),
                        i32::from_le_bytes(bits).into(),
                    )
                }
                _ => return None,
            };
            if tag >> 3 == 0 || depth > 0 && tag >> 3 > HIGHEST_INNER_FIELD {
                return None;
            }
            fields.push((tag >> 3, value));
        }
        Some(Self(fields))
    }

    /// Whether any number in it passes the test, whatever its sign and however it is written.
    pub fn has_number(&self, test: &impl Fn(Money) -> bool) -> bool {
        let whole = |number: &i64| test(Money(number.unsigned_abs().into()));
        let real = |number: f64| number.fract() == 0.0 && whole(&(number as i64));
        self.0.iter().any(|(_, value)| match value {
            Value::Whole(number) => whole(number),
            Value::Real(number) => real(*number),
            Value::List(numbers) => numbers.iter().any(whole),
            Value::Text(text) => text
                .split(|letter: char| !letter.is_alphanumeric() && letter != '.')
                .any(|word| word.parse().is_ok_and(real)),
            Value::Message(inner) => inner.has_number(test),
            Value::Bytes(_) => false,
        })
    }

    pub fn carries(&self, money: Money) -> bool {
        self.has_number(&|number| number == money)
    }

    /// Its own texts that have no digits, in lower case. They tend to say what kind of call it is.
    pub fn words(&self) -> impl Iterator<Item = String> {
        self.0.iter().filter_map(|(_, value)| match value {
            Value::Text(text) if !text.contains(char::is_numeric) => Some(text.to_lowercase()),
            _ => None,
        })
    }

    /// `deposit, 400, [1 2]`: the values without their fields' numbers.
    pub fn values(&self) -> String {
        let value = |(_, value): &(u64, Value)| match value {
            Value::Text(text) => Escaped(text).to_string(),
            Value::Message(inner) => format!("{{{}}}", inner.values()),
            other => other.to_string(),
        };
        self.0.iter().map(value).collect::<Vec<_>>().join(", ")
    }
}

impl Value {
    /// A whole number's bits, read as a real one, are tiny or no number at all.
    fn of_fixed(real: f64, whole: i64) -> Self {
        if real.abs() > 1e-9 && real.is_finite() { Self::Real(real) } else { Self::Whole(whole) }
    }

    fn of_bytes(bytes: &[u8], depth: usize) -> Self {
        let text = |allowed: &[char]| {
            let is_odd = |letter: char| letter.is_control() && !allowed.contains(&letter);
            str::from_utf8(bytes).ok().filter(|text| !text.contains(is_odd)).map(String::from)
        };
        let list = || {
            let (mut rest, mut numbers) = (bytes, Vec::new());
            while !rest.is_empty() {
                numbers.push(varint(&mut rest)?.cast_signed());
            }
            Some(Self::List(numbers))
        };
        (text(&[]).map(Self::Text))
            .or_else(|| {
                (depth < DEPTH).then(|| Message::read(bytes, depth + 1))?.map(Self::Message)
            })
            .or_else(|| text(&['\n', '\r']).filter(|text| text.len() > 4).map(Self::Text))
            .or_else(list)
            .unwrap_or(Self::Bytes(bytes.len()))
    }
}

fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let length = 1 + bytes.iter().take(10).position(|byte| *byte < 0x80)?;
    let digits = bytes.split_off(..length)?.iter().rev();
    Some(digits.fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

/// `{1: "deposit", 2: 400}`.
impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fields: Vec<_> = self.0.iter().map(|(at, value)| format!("{at}: {value}")).collect();
        write!(f, "{{{}}}", fields.join(", "))
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Whole(number) => number.fmt(f),
            Self::Real(number) => number.fmt(f),
            Self::Text(text) => write!(f, "\"{}\"", Escaped(text)),
            Self::List(numbers) => {
                write!(f, "[{}]", Vec::from_iter(numbers.iter().map(i64::to_string)).join(" "))
            }
            Self::Message(inner) => inner.fmt(f),
            Self::Bytes(length) => write!(f, "({length} bytes)"),
        }
    }
}
