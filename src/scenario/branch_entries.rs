//! Reads the entries that declare branches.

use std::collections::BTreeMap;

use super::document::Node;
use super::fields::{Fields, Shape, Warnings};
use super::source::{InputError, listed};
use crate::bank::{BranchId, Money, limits};

const BRANCH: Shape = Shape::new("branch", &["id", "type", "balance", "address"]);

/// The branches that a file declares.
#[derive(Default)]
pub(super) struct Branches<'a> {
    /// Each with the place of its id, and its address.
    declared: BTreeMap<BranchId, (Node<'a>, Option<String>)>,
    /// The first branch and its balance.
    opening: Option<(BranchId, Money)>,
    addresses: BTreeMap<(String, u16), BranchId>,
}

impl<'a> Branches<'a> {
    pub fn add(&mut self, entry: Node<'a>, warnings: &mut Warnings) -> Result<(), InputError> {
        if self.declared.len() == limits::BRANCHES {
            let most = limits::BRANCHES;
            return Err(entry.error(format!("there are too many branches: the most is {most}")));
        }
        let fields = Fields::read(entry, &BRANCH, warnings)?;
        let written_id = fields.require("id")?;
        let id = branch_id(written_id, "")?;
        if let Some((first, _)) = self.declared.get(&id) {
            return Err(written_id.error(format!(
                "branch {id} is declared twice, first on line {}: remove one, or change its id",
                first.line()
            )));
        }
        let written_balance = fields.require("balance")?;
        let balance = written_balance.amount()?;
        let (first, opening) = *self.opening.get_or_insert((id, balance));
        if balance != opening {
            return Err(written_balance.error(format!(
                "branch {id} opens with a balance of {balance}, but branch {first} with \
                 {opening}: they hold the same account, so give them the same balance"
            )));
        }
        let address = fields.optional("address", |written| {
            let (address, plain) = written.address()?;
            match self.addresses.insert(plain, id) {
                None => Ok(address),
                Some(other) => Err(written.error(format!(
                    "branch {id} has the same address as branch {other}: give each its own"
                ))),
            }
        })?;
        self.declared.insert(id, (written_id, address));
        Ok(())
    }

    /// The opening balance, once there is a branch.
    pub fn opening(&self) -> Option<Money> {
        self.opening.map(|(_, balance)| balance)
    }

    pub fn into_addresses(self) -> BTreeMap<BranchId, Option<String>> {
        self.declared.into_iter().map(|(id, (_, address))| (id, address)).collect()
    }

    pub fn contains(&self, id: BranchId) -> bool {
        self.declared.contains_key(&id)
    }

    pub fn ids(&self) -> impl Iterator<Item = BranchId> {
        self.declared.keys().copied()
    }

    /// The end of a message about a branch that is not among them.
    pub fn but_declared(&self) -> String {
        const LISTED: usize = 8;
        let count = self.declared.len();
        let mut words: Vec<String> = self.ids().take(LISTED).map(|id| id.to_string()).collect();
        if count > LISTED {
            words.push(format!("{} more", count - LISTED));
        }
        let noun = if count == 1 { "only branch" } else { "branches" };
        format!("but the file declares {noun} {}", listed(words, "and"))
    }
}

/// Reads a branch's id. `or_else` ends the message with what else could stand here.
pub(super) fn branch_id(written: Node<'_>, or_else: &str) -> Result<BranchId, InputError> {
    written.whole().map(BranchId).ok_or_else(|| {
        let most = u32::MAX;
        written.is_not(&format!("a branch id: write a whole number from 0 to {most}{or_else}"))
    })
}
