//! Compares a saved reply with its reference. A field counts if both have it.

use crate::scenario::Reported;

pub(super) fn agree<T: PartialEq>(saved: &Option<T>, reference: &Option<T>) -> bool {
    saved.is_none() || reference.is_none() || saved == reference
}

/// Whether the reply could be to the reference's event.
pub(super) fn same_event(saved: &Reported, reference: &Reported) -> bool {
    agree(&saved.customer, &reference.customer)
        && agree(&saved.event, &reference.event)
        && agree(&saved.interface, &reference.interface)
        && agree(&saved.branch, &reference.branch)
        && agree(&saved.account, &reference.account)
        && agree(&saved.key, &reference.key)
}

/// Whether the two tell of the same outcome. `money` on a write may be the amount, so it does not count.
pub(super) fn same_outcome(saved: &Reported, reference: &Reported) -> bool {
    let balance = saved.balance.or(saved.money.filter(|_| !reference.is_write()));
    agree(&balance, &reference.balance)
        && agree(&saved.value, &reference.value)
        && saved.is_refused.is_none_or(|said| said == reference.is_refused.unwrap_or(false))
}

/// What is wrong with a reply whatever the event's outcome should be, to follow "the result".
pub(super) fn flaw(saved: &Reported, reference: &Reported) -> Option<String> {
    if !same_event(saved, reference) {
        let mut fields = saved.identity().into_iter().zip(reference.identity());
        let differing = fields.find_map(|((name, said), (_, right))| {
            let (said, right) = said.zip(right).filter(|(said, right)| said != right)?;
            let name = if name == "id" { "customer" } else { name };
            Some(format!("says {name} {said}. It should be {right}"))
        });
        return differing.or(Some("is of another account or key".into()));
    }
    let lacks = |what: &str| Some(format!("has no {what}"));
    let is_refused = saved.is_refused == Some(true);
    match (&saved.nonsense, saved.money) {
        (Some(nonsense), _) => Some(format!("says {nonsense}, which cannot be")),
        (_, Some(money)) if saved.money != saved.balance && saved.money != reference.money => {
            Some(format!("says \"money\": {money}, which is neither the amount nor its balance"))
        }
        _ if is_refused => None,
        _ if reference.is_get() && saved.value.is_none() => lacks("value"),
        _ if reference.is_get() || saved.balance.is_some() => None,
        _ if !reference.is_write() => lacks("balance"),
        _ if saved.is_refused.is_none() => lacks("\"result\""),
        _ => None,
    }
}
