//! Reads single values as people write them, and says when two mean the same.

use std::borrow::Cow;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::document::{Kind, Node};
use super::source::{InputError, listed};
use crate::bank::{Money, Text, check_dots, parse_amount, parse_duration};
use crate::causal::Guarantees;

/// The letters of a key or a name that count: not its case, spaces, hyphens or underscores.
pub(super) fn letters(name: &str) -> impl Iterator<Item = char> {
    let counts = |letter: &char| !letter.is_whitespace() && !matches!(letter, '-' | '_');
    name.chars().filter(counts).map(|letter| letter.to_ascii_lowercase())
}

/// What a name means in a table of names.
pub(super) fn look_up<'a, T>(
    name: &str,
    mut table: impl Iterator<Item = (&'a str, T)> + Clone,
) -> Option<T> {
    let exact = table.clone().find(|(known, _)| *known == name);
    let loose = || table.find(|(known, _)| letters(known).eq(letters(name)));
    exact.or_else(loose).map(|(_, meaning)| meaning)
}

/// The number of slips of the finger between a name and a known one.
pub(super) fn distance(name: &str, known: &str) -> usize {
    let plain = |name| letters(name).take(40).collect::<String>();
    strsim::osa_distance(&plain(name), &plain(known))
}

/// Whether a name is close enough to a known one to be a misspelling of it.
pub(super) fn resembles(name: &str, known: &str) -> bool {
    distance(name, known) <= (known.len() / 3).max(1)
}

impl<'a> Node<'a> {
    /// An error that says what should stand here.
    pub fn is_not(self, wanted: &str) -> InputError {
        let is_number = |text: &Cow<'_, str>| text.trim().parse::<f64>().is_ok();
        let doubt = self.scalar().filter(is_number).and_then(|text| check_dots(&text).err());
        self.error(doubt.unwrap_or_else(|| format!("{self} is not {wanted}")))
    }

    pub fn is_name(self, name: &str) -> bool {
        self.kind() == Kind::Text && letters(&self.text()).eq(letters(name))
    }

    /// The first key of an object that is one of these names, and its value, even if that is `null`.
    pub fn member(self, names: &[&str]) -> Option<(Self, Self)> {
        let is_named = |key: Self| names.iter().any(|name| letters(&key.text()).eq(letters(name)));
        self.members().find(|(key, _)| is_named(*key))
    }

    pub fn list(self, of: &str) -> Result<impl Iterator<Item = Self>, InputError> {
        match self.kind() {
            Kind::List => Ok(self.children()),
            _ => Err(self.is_not(&format!("a list of {of}: put them between [ and ]"))),
        }
    }

    /// One of the names in a table. `what` says what they are names of.
    pub fn choice<T: Copy>(self, what: &str, table: &[(&str, T)]) -> Result<T, InputError> {
        let name = self.text();
        look_up(&name, table.iter().copied()).ok_or_else(|| {
            let names = || table.iter().map(|(known, _)| *known);
            let advice = match names().min_by_key(|known| distance(&name, known)) {
                Some(known) if resembles(&name, known) => format!("did you mean \"{known}\"?"),
                _ => format!("write {}", listed(names(), "or")),
            };
            self.error(format!("unknown {what} {self}: {advice}"))
        })
    }

    /// A user's own text, exactly as written.
    pub fn user_text(self) -> Result<Text, InputError> {
        self.scalar().map(Text::new).ok_or_else(|| self.is_not("text: put it in quotes"))
    }

    pub fn amount(self) -> Result<Money, InputError> {
        let text =
            self.scalar().ok_or_else(|| self.is_not("an amount: write a number such as 400"))?;
        parse_amount(&without_exponent(&text)).map_err(|cause| self.error(cause))
    }

    /// A whole number that fits the type.
    pub fn whole<T: TryFrom<i128>>(self) -> Option<T> {
        let text = self.scalar()?;
        let text = without_exponent(text.trim());
        check_dots(&text).ok()?;
        let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
        let number: i128 = whole.parse().ok()?;
        fraction.bytes().all(|digit| digit == b'0').then(|| number.try_into().ok())?
    }

    pub fn duration(self) -> Result<Duration, InputError> {
        match self.scalar() {
            _ if self.whole() == Some(0u8) => Ok(Duration::ZERO),
            Some(text) => parse_duration(&text).map_err(|cause| self.error(cause)),
            None => Err(self.is_not("a duration: write it as 0, \"300ms\" or \"1s\"")),
        }
    }

    pub fn boolean(self) -> Result<bool, InputError> {
        self.text().trim().to_lowercase().parse().map_err(|_| self.is_not("true or false"))
    }

    pub fn chance(self) -> Result<f64, InputError> {
        self.scalar()
            .and_then(|text| text.trim().parse().ok())
            .filter(|chance| (0.0..=1.0).contains(chance))
            .ok_or_else(|| self.is_not("a chance: write a number from 0 to 1"))
    }

    /// A string as `--guarantees` takes it, or a list of such strings.
    pub fn guarantees(self) -> Result<Guarantees, InputError> {
        let named = |name: Self| match name.kind() {
            Kind::Text => name.text().parse::<Guarantees>().map_err(|cause| name.error(cause)),
            _ => Err(name.is_not("a guarantee: write all, none, or a list of ryw, mr, mw and wfr")),
        };
        if self.kind() != Kind::List {
            return named(self);
        }
        let several = self.children().nth(1).is_some();
        self.children().try_fold(Guarantees::NONE, |chosen, name| match named(name)? {
            Guarantees::NONE if several => {
                Err(name.error("\"none\" cannot stand beside other guarantees: remove one"))
            }
            more => Ok(more.iter().fold(chosen, Guarantees::with)),
        })
    }

    /// `host:port` as written, and in a form that is equal for two spellings of one address.
    pub fn address(self) -> Result<(String, (String, u16)), InputError> {
        let text = self.text();
        let address = text.trim();
        let refuse = |advice: &str| self.is_not(&format!("an address: {advice}"));
        let forms = "write it as \"host:5001\", \"10.0.0.1:5001\" or \"[::1]:5001\"";
        let (host, port) = address.rsplit_once(':').ok_or_else(|| refuse(forms))?;
        let host = plain_host(host).ok_or_else(|| refuse(forms))?;
        match port.parse() {
            Ok(number @ 1..) if !port.starts_with('+') => Ok((address.into(), (host, number))),
            _ => Err(refuse("the port must be from 1 to 65535")),
        }
    }

    /// Whether two values mean the same. Users' text must be `exact`. Elsewhere numbers compare
    /// by value and names by their letters, and the order of keys never counts.
    pub fn same(self, other: Node<'_>, exact: bool) -> bool {
        match (self.kind(), other.kind()) {
            _ if self.is_written_like(other) => true,
            (Kind::List, Kind::List) => {
                all_pairs(self.children(), other.children(), |a, b| a.same(b, exact))
            }
            (Kind::Object, Kind::Object) => {
                all_pairs(self.sorted_members(), other.sorted_members(), same_member)
            }
            (Kind::Text | Kind::Number, Kind::Text | Kind::Number) => {
                let (a, b) = (self.text(), other.text());
                let by_meaning = || match (self.whole::<i128>(), other.whole()) {
                    (None, None) => letters(&a).eq(letters(&b)),
                    (a, b) => a == b,
                };
                a == b || !exact && by_meaning()
            }
            (a, b) => a == b && self.text() == other.text(),
        }
    }

    /// An object's members in order of their keys, without mere repeats.
    fn sorted_members(self) -> Vec<(Self, Self)> {
        let mut members: Vec<_> = self.members().collect();
        members.sort_by_cached_key(|(key, _)| letters(&key.text()).collect::<String>());
        members.dedup_by(|a, b| same_member(*a, *b));
        members
    }
}

/// Whether the value of this key is a user's own text.
pub(super) fn holds_user_text(key: &str) -> bool {
    ["account", "to", "key", "value"].iter().any(|known| letters(key).eq(known.chars()))
}

/// Whether two members of objects have the same key and mean the same.
fn same_member(a: (Node<'_>, Node<'_>), b: (Node<'_>, Node<'_>)) -> bool {
    let (key, other_key) = (a.0.text(), b.0.text());
    let exact = holds_user_text(&key);
    (key == other_key || letters(&key).eq(letters(&other_key))) && a.1.same(b.1, exact)
}

/// Whether two sequences are equally long and agree at every place.
fn all_pairs<A, B>(
    left: impl IntoIterator<Item = A>,
    right: impl IntoIterator<Item = B>,
    agree: impl Fn(A, B) -> bool,
) -> bool {
    let mut right = right.into_iter();
    left.into_iter().all(|a| right.next().is_some_and(|b| agree(a, b))) && right.next().is_none()
}

/// Turns `4e2` into `400` by moving the point, where a float would round. Other text stays.
fn without_exponent(text: &str) -> Cow<'_, str> {
    let moved = || {
        let (mantissa, exponent) = text.trim().split_once(['e', 'E'])?;
        let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
        let sign = mantissa.strip_suffix(unsigned)?;
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let exponent = isize::from(exponent.parse::<i8>().ok()?);
        let digits = [whole, fraction].concat();
        if digits.is_empty() || !digits.bytes().all(|digit| digit.is_ascii_digit()) {
            return None;
        }
        let zeros = "0".repeat(exponent.unsigned_abs() + 1);
        let padded = [zeros.as_str(), &digits, &zeros].concat();
        let point = (zeros.len() + whole.len()).checked_add_signed(exponent)?;
        let (whole, fraction) = padded.split_at_checked(point)?;
        let whole = Some(whole.trim_start_matches('0')).filter(|rest| !rest.is_empty());
        Some(format!("{sign}{}.{}", whole.unwrap_or("0"), fraction.trim_end_matches('0')))
    };
    moved().map_or(text.into(), |number| number.trim_end_matches('.').to_owned().into())
}

/// A host name, an IPv4 address or an IPv6 address in brackets, in its usual spelling.
fn plain_host(host: &str) -> Option<String> {
    if let Some(bracketed) = host.strip_prefix('[') {
        return Some(bracketed.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?.to_string());
    }
    if host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        return Some(host.parse::<Ipv4Addr>().ok()?.to_string());
    }
    let name = host.strip_suffix('.').unwrap_or(host);
    let sound = |label: &str| {
        (1..=63).contains(&label.len())
            && !label.starts_with('-')
            && !label.ends_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    (name.len() <= 253 && name.split('.').all(sound)).then(|| name.to_ascii_lowercase())
}
