//! What passes between an operator and a branch: the roster, and changes to it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::proto;
use super::reply::read_balance;
use crate::bank::roster::{Change, Entry, Stage};
use crate::bank::{BranchId, BranchStatus, Money, Reach, Time, on_behind_name};

const REACHES: [Reach; 3] = [Reach::Unknown, Reach::Answers, Reach::Silent];

/// The part of a status that only an operator is told. Version 0.1.1 tells none of it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Insight {
    pub roster: BTreeMap<BranchId, (Entry, Reach)>,
    pub not_ready: Option<String>,
    pub copies: usize,
    pub delay: Duration,
    pub on_behind: String,
    pub all_money: Money,
    pub all_rights: Money,
    pub whole_after: u64,
    pub ids: u64,
    pub ids_since: Time,
    pub promised_ids: u64,
}

pub(crate) fn insight(status: &BranchStatus) -> proto::Insight {
    let member = |(id, (entry, reach)): (&BranchId, &(Entry, Reach))| proto::Member {
        branch: id.0,
        stage: entry.stage as i32,
        address: entry.address.as_deref().unwrap_or_default().into(),
        reach: *reach as i32,
    };
    proto::Insight {
        roster: status.roster.iter().map(member).collect(),
        not_ready: status.not_ready.clone().unwrap_or_default(),
        copies: status.settings.copies as u32,
        delay_us: status.settings.delay.as_micros() as u64,
        on_behind: on_behind_name(status.settings.on_behind).into(),
        all_money: status.all_money.to_string(),
        all_rights: status.all_rights.to_string(),
        whole_after: status.whole_after,
        ids: status.ids as u64,
        ids_since_us: status.ids_since.0,
        promised_ids: status.promised_ids as u64,
    }
}

pub(crate) fn read_insight(wire: proto::Insight) -> Insight {
    let member = |proto::Member { branch, stage, address, reach }| {
        let address = Some(address).filter(|it: &String| !it.is_empty()).map(Into::into);
        let entry = Entry { stage: *Stage::ALL.get(stage as usize)?, address };
        Some((BranchId(branch), (entry, *REACHES.get(reach as usize)?)))
    };
    Insight {
        roster: wire.roster.into_iter().filter_map(member).collect(),
        not_ready: Some(wire.not_ready).filter(|why| !why.is_empty()),
        copies: wire.copies as usize,
        delay: Duration::from_micros(wire.delay_us),
        on_behind: wire.on_behind,
        all_money: read_balance(&wire.all_money).unwrap_or_default(),
        all_rights: read_balance(&wire.all_rights).unwrap_or_default(),
        whole_after: wire.whole_after,
        ids: wire.ids,
        ids_since: Time(wire.ids_since_us),
        promised_ids: wire.promised_ids,
    }
}

pub(crate) fn change(change: &Change) -> proto::ChangeRequest {
    match change {
        Change::Admit { branch, address } => proto::ChangeRequest {
            admit: Some(branch.0),
            address: address.as_str().into(),
            dismiss: Vec::new(),
        },
        Change::Dismiss { branches } => proto::ChangeRequest {
            dismiss: branches.iter().map(|branch| branch.0).collect(),
            ..Default::default()
        },
    }
}

pub(crate) fn read_change(wire: proto::ChangeRequest) -> Result<Change, String> {
    /// A host name has at most 253 bytes.
    const ADDRESS_BYTES: usize = 260;
    let has_port = wire.address.rsplit_once(':').is_some_and(|(_, it)| it.parse::<u16>().is_ok());
    match (wire.admit, wire.dismiss.is_empty()) {
        (Some(branch), true) if has_port && wire.address.len() <= ADDRESS_BYTES => {
            Ok(Change::Admit { branch: BranchId(branch), address: wire.address.into() })
        }
        (Some(_), true) => Err("the address is not host:port".into()),
        (None, false) => {
            Ok(Change::Dismiss { branches: wire.dismiss.into_iter().map(BranchId).collect() })
        }
        _ => Err("a change either admits a branch or dismisses some".into()),
    }
}
