//! What the branches of a bank must agree on, and what each may choose.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{BranchId, Money, name_branches};

/// What defines a bank. Branches with different configurations refuse each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct BankConfig {
    /// The branches with which the bank began.
    pub founders: BTreeSet<BranchId>,
    /// The branches that the file lists. A file may be out of date, so this defines nothing.
    pub branches: BTreeSet<BranchId>,
    /// The opening balance of the shared account.
    pub opening: Money,
    pub withdrawals: Withdrawals,
    /// Tells the bank from others that are set up alike. A hand-written file has none.
    pub id: Option<BankId>,
}

/// A bank's random id. As text it is 32 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct BankId(pub u128);

impl fmt::Display for BankId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for BankId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_whole = text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        u128::from_str_radix(text, 16).ok().filter(|_| is_whole).map(Self).ok_or_else(|| {
            let shown: String = text.chars().take(40).collect();
            format!("{shown:?} is not a bank's id, which has 32 hexadecimal digits")
        })
    }
}

impl From<BankId> for String {
    fn from(id: BankId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for BankId {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl PartialEq for BankConfig {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl BankConfig {
    /// A bank that has the branches with which it began.
    pub fn new(
        branches: BTreeSet<BranchId>,
        opening: Money,
        withdrawals: Withdrawals,
        id: Option<BankId>,
    ) -> Self {
        Self { founders: branches.clone(), branches, opening, withdrawals, id }
    }

    /// All that defines the bank, as branches compare it.
    pub fn identity(&self) -> Vec<u8> {
        super::encode(&(&self.founders, self.opening, self.withdrawals, self.id))
    }

    pub fn from_identity(bytes: &[u8]) -> Option<Self> {
        let (founders, opening, withdrawals, id) = postcard::from_bytes(bytes).ok()?;
        Some(Self::new(founders, opening, withdrawals, id))
    }

    /// Says what is wrong with asking this bank for so many copies of each write.
    pub fn check_copies(&self, copies: usize) -> Result<(), String> {
        check_copies(copies, self.branches.len())
    }

    /// What differs between this configuration, held `here`, and another, held `there`.
    pub fn differences(&self, here: &str, other: &Self, there: &str) -> String {
        let mut found = Vec::new();
        if self.id != other.id {
            let [ours, theirs] =
                [self.id, other.id].map(|id| id.map_or("missing".into(), String::from));
            found.push(format!("the bank's id is {ours} {here} and {theirs} {there}"));
        }
        for (one, name, another) in [(self, here, other), (other, there, self)] {
            if !one.founders.is_subset(&another.founders) {
                let only = name_branches(one.founders.difference(&another.founders).copied());
                found.push(format!("the membership has {only} only {name}"));
            }
        }
        if self.opening != other.opening {
            let (ours, theirs) = (self.opening, other.opening);
            found.push(format!("the opening balance is {ours} {here} and {theirs} {there}"));
        }
        if self.withdrawals != other.withdrawals {
            let (ours, theirs) = (self.withdrawals.name(), other.withdrawals.name());
            found.push(format!("the withdrawal mode is {ours} {here} and {theirs} {there}"));
        }
        found.join("; ")
    }
}

pub(super) fn check_copies(copies: usize, branches: usize) -> Result<(), String> {
    if copies <= branches {
        return Ok(());
    }
    Err(format!("{copies} copies need as many branches, and the bank has {branches}"))
}

/// What a branch checks before money leaves an account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Withdrawals {
    /// Pay only with spending rights, so that no account is ever overdrawn
    #[default]
    Escrow,
    /// Check only this branch's balance, as the course does: allows a double spend
    Local,
}

impl Withdrawals {
    pub fn name(self) -> &'static str {
        match self {
            Self::Escrow => "escrow",
            Self::Local => "local",
        }
    }
}

/// What a branch does for a session that it does not cover.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum OnBehind {
    /// Answer `failed`, so that the customer tries again
    #[default]
    Fail,
    /// Hold the request until the missing writes arrive
    Wait,
    /// Hold the request and fetch the missing writes at once
    Pull,
}

/// Each action with its name and its help. Deriving this from the enum would make
/// clap a part of the library's API.
pub(crate) const ON_BEHIND: [(OnBehind, &str, &str); 3] = [
    (OnBehind::Fail, "fail", "Answer `failed`, so that the customer tries again"),
    (OnBehind::Wait, "wait", "Hold the request until the missing writes arrive"),
    (OnBehind::Pull, "pull", "Hold the request and fetch the missing writes at once"),
];

pub(crate) fn on_behind_name(action: OnBehind) -> &'static str {
    ON_BEHIND.iter().find(|(known, ..)| *known == action).map_or("", |(_, name, _)| name)
}

/// One branch's own choices.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Settings {
    /// How long a write stays at its origin before it is propagated.
    pub delay: Duration,
    pub on_behind: OnBehind,
    /// How many branches must have stored a write before it is acknowledged.
    pub copies: usize,
    /// Whether it spreads the rights to accounts that are at rest. Only tests switch that off.
    pub levels: bool,
    pub sizes: Sizes,
    /// How many bytes of past writes a data directory keeps in its journal.
    pub keep: u64,
    /// Whether the driver wants records to store.
    pub durable: bool,
    /// Whether the driver wants every event, or only the warnings.
    pub observed: bool,
    /// Whether the branch asserts its invariants as it goes. A debug build always does.
    pub checked: bool,
}

impl Settings {
    pub fn keeps_journal(&self) -> bool {
        self.durable && self.keep > 0
    }
}

/// The sizes at which a branch trims, forgets and splits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Sizes {
    /// Writes kept for peers, beyond some in proportion to the state. A peer that is further behind
    /// gets the state.
    pub log: usize,
    /// Outcomes kept for retries.
    pub outcomes: usize,
    /// Payment ids that are remembered, at the least.
    pub ids: usize,
    /// Writes in one message.
    pub batch: usize,
    /// Bytes in one page of a download.
    pub page: usize,
    /// With rights moved for this many accounts, a peer is also given some that it has not asked for.
    pub many_accounts: usize,
}

impl Sizes {
    pub const NORMAL: Self = Self {
        log: 65_536,
        outcomes: 65_536,
        ids: super::limits::IDS,
        batch: 1_024,
        page: 256 * 1_024,
        many_accounts: 32,
    };
    /// So small that a run of a few operations trims its log, pages and forgets outcomes.
    pub const TINY: Self =
        Self { log: 1, outcomes: 3, ids: 1_024, batch: 2, page: 48, many_accounts: 1 };

    /// With room for the ids of all the payments that a journal of so many bytes may hold.
    pub fn keeping(self, bytes: u64) -> Self {
        const PAYMENT_BYTES: u64 = 64;
        let ids = usize::try_from(bytes / PAYMENT_BYTES).unwrap_or(usize::MAX).max(self.ids);
        if self == Self::TINY { self } else { Self { ids, ..self } }
    }

    /// How many accounts' rights go in one page, or are dealt with in one step.
    pub fn accounts(&self) -> usize {
        self.page.div_ceil(Self::ACCOUNT_BYTES)
    }

    pub const ACCOUNT_BYTES: usize = 128;
}
