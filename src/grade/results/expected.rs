//! Compares a run's result with the one that a file expects.

use super::align::{Stretch, align, places, settle_money};
use super::fields::{flaw, same_outcome};
use crate::bank::{Done, SHARED};
use crate::grade::mark::shorten;
use crate::scenario::{Format, Reported, ResultFile, Scenario};

/// An expected result.
#[derive(Debug)]
pub(crate) struct Expected(pub ResultFile);

impl Expected {
    /// A line for each difference from a run, in the expected file's shape unless `format` says
    /// otherwise. `done[i]` holds the answers to visit `i`.
    pub fn differences(
        self,
        scenario: &Scenario,
        done: &[Vec<Done>],
        format: Option<Format>,
    ) -> Vec<String> {
        let shape = format.or(self.0.format).unwrap_or(scenario.format);
        let run = ResultFile::of_visits(&scenario.visits, shape, |visit, step| {
            let done = done.get(visit)?.get(step)?;
            Some((Some(done.branch), &done.answer))
        });
        let is_balance = |format| format == Format::Balance;
        let other_shape = || vec!["the file is not in the shape that --format asks for".into()];
        if self.0.format.is_some_and(|own| is_balance(own) != is_balance(shape)) {
            return other_shape();
        }
        let is_grouped_otherwise = format.is_some() && self.0.entries != run.entries;
        match self.compare(run) {
            differences if differences.is_empty() && is_grouped_otherwise => other_shape(),
            differences => differences,
        }
    }

    /// The same for a result that was recorded as text, which tells less than the run did.
    pub fn differences_from_text(self, result: String) -> Vec<String> {
        let mut run = match ResultFile::parse("the recorded result", result.into_bytes()) {
            Ok((run, _)) => run,
            Err(error) => return vec![error.to_string()],
        };
        let lacks_writes = run.format.is_none_or(|format| format == Format::Balance);
        if lacks_writes && self.0.replies.iter().any(Reported::is_write) {
            let advice = "record the run with --format events";
            return vec![format!(
                "the file has writes, and the recorded result has none: {advice}"
            )];
        } else if self.0.format == Some(Format::Balance) {
            run.replies.retain(|reply| !reply.is_write());
            for (index, reply) in run.replies.iter_mut().enumerate() {
                (reply.place.entry, reply.place.reply) = (index + 1, None);
            }
        }
        run.replies.iter_mut().for_each(|reply| _ = reply.account.get_or_insert(SHARED));
        self.compare(run)
    }

    fn compare(self, run: ResultFile) -> Vec<String> {
        let ResultFile { replies: mut saved, empty_entries, format, .. } = self.0;
        let shape = format.or(run.format).unwrap_or(Format::Balance);
        let stretches = align(&saved, &run.replies);
        settle_money(&mut saved, &run.replies, &stretches);
        let differences = stretches.into_iter().filter_map(|stretch| match stretch {
            Stretch::Pair { saved: at, reference } => {
                let (expected, got) = (&saved[at], &run.replies[reference]);
                (flaw(expected, got).is_some() || !same_outcome(expected, got)).then(|| {
                    let got = shown(got, shape, expected);
                    format!("{}: expected {expected}, got {got}", expected.place)
                })
            }
            Stretch::OnlySaved(range) => {
                let first = &saved[range.start];
                Some(unpaired(&saved[range], "missing", format!("expected {first}")))
            }
            Stretch::OnlyReference(range) => {
                let first = shown(&run.replies[range.start], shape, &Reported::default());
                Some(unpaired(&run.replies[range], "extra", format!("got {first}")))
            }
        });
        let differences = shorten(differences);
        if !differences.is_empty() {
            return differences;
        }
        let surplus = super::surplus_empty_entries(&empty_entries, &run.empty_entries);
        shorten(surplus.map(|entry| format!("{} is missing: expected {entry}", entry.place)))
    }
}

/// `entry 2 is missing: expected {...}`. A stretch of several shows only its first.
fn unpaired(replies: &[Reported], state: &str, first: String) -> String {
    let (verb, rest) = if replies.len() == 1 { ("is", "") } else { ("are", " and so on") };
    format!("{} {verb} {state}: {first}{rest}", places(replies))
}

/// A run's reply with the fields of its shape, and whichever others the expected reply has.
fn shown(reply: &Reported, shape: Format, expected: &Reported) -> Reported {
    fn kept<T: Clone>(field: &Option<T>, expected: &Option<T>, anyway: bool) -> Option<T> {
        field.clone().filter(|_| anyway || expected.is_some())
    }
    let is_query = !reply.is_write() && !reply.is_get();
    Reported {
        event: kept(&reply.event, &expected.event, false),
        interface: kept(&reply.interface, &expected.interface, shape != Format::Balance),
        branch: kept(&reply.branch, &expected.branch, false),
        account: kept(&reply.account, &expected.account, reply.account != Some(SHARED)),
        is_refused: kept(&reply.is_refused, &expected.is_refused, reply.is_write()),
        balance: kept(&reply.balance, &expected.balance, is_query),
        money: kept(&reply.money, &expected.money, false),
        ..reply.clone()
    }
}
