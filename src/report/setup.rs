//! How a run was set, in words.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::bank::{Escaped, Setup, Withdrawals, show_duration};
use crate::causal::{Guarantee, Guarantees};

pub(super) struct Fact {
    pub text: String,
    /// It switches off something that the verdict judges.
    pub is_unsafe: bool,
}

pub(super) fn facts(setup: &Setup) -> Vec<Fact> {
    let mut facts = vec![guarantees("Guarantees", setup.guarantees)];
    let mut alike = BTreeMap::<String, (Guarantees, BTreeSet<u64>)>::new();
    for (customer, own) in &setup.exceptions {
        alike.entry(own.to_string()).or_insert((*own, BTreeSet::new())).1.insert(customer.0);
    }
    for (own, ids) in alike.into_values() {
        let noun = if ids.len() == 1 { "Customer" } else { "Customers" };
        let ids: Vec<_> = ids.iter().map(u64::to_string).collect();
        facts.push(guarantees(&format!("{noun} {}", ids.join(", ")), own));
    }
    if setup.more_exceptions > 0 {
        let text =
            format!("Further customers with their own guarantees: {}", setup.more_exceptions);
        facts.push(Fact { text, is_unsafe: false });
    }
    facts.push(match setup.withdrawals {
        Withdrawals::Escrow => Fact { text: "Withdrawals: escrow".into(), is_unsafe: false },
        Withdrawals::Local => {
            Fact { text: "Withdrawals: local, no escrow".into(), is_unsafe: true }
        }
    });
    let others = [
        format!("On behind: {}", Escaped(&setup.on_behind)),
        format!("Copies: {}", setup.copies),
        format!("Delay: {}", show_duration(Duration::from_micros(setup.delay_micros))),
        format!("Customers {}", if setup.concurrent { "at once" } else { "in turn" }),
        format!("{}, seed {}", if setup.simulated { "Simulated" } else { "Real time" }, setup.seed),
    ];
    let rare = setup.others.iter().map(|(key, value)| {
        let value = value.as_str().map_or_else(|| value.to_string(), String::from);
        Escaped(&format!("{key}: {value}")).to_string()
    });
    facts.extend(others.into_iter().chain(rare).map(|text| Fact { text, is_unsafe: false }));
    facts
}

fn guarantees(whose: &str, chosen: Guarantees) -> Fact {
    let off = Guarantees::ALL.iter().filter(|one| chosen.iter().all(|on| on != *one));
    let off: Vec<_> = off.map(Guarantee::name).collect();
    let text = match off.len() {
        0 => format!("{whose}: all four on"),
        4 => format!("{whose}: all four off"),
        _ => format!("{whose}: {} off", off.join(" and ")),
    };
    Fact { text, is_unsafe: !off.is_empty() }
}
