//! Reads the entries that stage faults.

use std::collections::BTreeSet;
use std::time::Duration;

use super::branch_entries::{Branches, branch_id};
use super::document::Node;
use super::fields::{Fields, Shape, Warnings};
use super::source::InputError;
use super::{End, Fault, LinkFault, limits};
use crate::bank::{BranchId, show_duration};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FaultType {
    Link,
    Partition,
    Crash,
    Wipe,
}

const LINK: Shape = Shape {
    name: "link",
    keys: &["type", "from", "to", "delay", "jitter", "loss", "duplication", "at", "until"],
    aliases: &[],
    targets: &["from", "to", "dest", "branch"],
    target_advice: "write \"from\" or \"to\"",
};
const PARTITION: Shape = Shape::new("partition", &["type", "groups", "at", "until"]);
const CRASH: Shape = Shape::new("crash", &["type", "branch", "at", "restart"]);
const WIPE: Shape = Shape { name: "wipe", ..CRASH };

/// The faults read so far.
pub(super) struct Faults<'a> {
    branches: &'a Branches<'a>,
    pub faults: Vec<Fault>,
}

impl<'a> Faults<'a> {
    pub fn new(branches: &'a Branches<'a>) -> Self {
        Self { branches, faults: Vec::new() }
    }

    pub fn add(
        &mut self,
        entry: Node<'_>,
        fault: FaultType,
        warnings: &mut Warnings,
    ) -> Result<(), InputError> {
        if self.faults.len() == limits::FAULTS {
            let most = limits::FAULTS;
            return Err(entry.error(format!("there are too many faults: the most is {most}")));
        }
        let shape = match fault {
            FaultType::Link => &LINK,
            FaultType::Partition => &PARTITION,
            FaultType::Crash => &CRASH,
            FaultType::Wipe => &WIPE,
        };
        let fields = Fields::read(entry, shape, warnings)?;
        let at = fields.optional("at", Node::duration)?.unwrap_or_default();
        let fault = match fault {
            FaultType::Link => self.link(entry, &fields, at)?,
            FaultType::Partition => Fault::Partition {
                groups: self.groups(fields.require("groups")?)?,
                at,
                until: time_after(at, "until", fields.require("until")?)?,
            },
            FaultType::Crash => self.crash(entry, &fields, at, false)?,
            FaultType::Wipe => self.crash(entry, &fields, at, true)?,
        };
        self.faults.push(fault);
        Ok(())
    }

    fn branch(&self, written: Node<'_>, or_else: &str) -> Result<BranchId, InputError> {
        match branch_id(written, or_else)? {
            id if self.branches.contains(id) => Ok(id),
            id => Err(written
                .error(format!("this fault names branch {id}, {}", self.branches.but_declared()))),
        }
    }

    fn end(&self, written: Option<Node<'_>>) -> Result<End, InputError> {
        match written {
            None => Ok(End::Branches),
            Some(end) if end.is_name("branches") => Ok(End::Branches),
            Some(end) if end.is_name("customers") => Ok(End::Customers),
            Some(end) => self.branch(end, ", \"branches\" or \"customers\"").map(End::Branch),
        }
    }

    fn link(
        &self,
        entry: Node<'_>,
        fields: &Fields<'_>,
        at: Duration,
    ) -> Result<Fault, InputError> {
        let (from, to) = (self.end(fields.get("from"))?, self.end(fields.get("to"))?);
        if from == to && from != End::Branches {
            return Err(entry.error(
                "no message travels on this link: give \"from\" and \"to\" different ends",
            ));
        }
        Ok(Fault::Link(LinkFault {
            from,
            to,
            delay: fields.optional("delay", Node::duration)?.unwrap_or_default(),
            jitter: fields.optional("jitter", Node::duration)?.unwrap_or_default(),
            loss: fields.optional("loss", Node::chance)?.unwrap_or_default(),
            duplication: fields.optional("duplication", Node::chance)?.unwrap_or_default(),
            at,
            until: fields.optional("until", |until| time_after(at, "until", until))?,
        }))
    }

    /// The groups as written, and one more for the branches that none of them names.
    fn groups(&self, written: Node<'_>) -> Result<Vec<Vec<BranchId>>, InputError> {
        let mut rest: BTreeSet<BranchId> = self.branches.ids().collect();
        let mut groups = Vec::new();
        for group in written.list("groups")? {
            let members =
                group.list("branch ids")?.map(|member| match self.branch(member, "")? {
                    id if rest.remove(&id) => Ok(id),
                    id => Err(member.error(format!(
                        "branch {id} is in this partition twice: put it in one group"
                    ))),
                });
            let members = members.collect::<Result<Vec<_>, _>>()?;
            if members.is_empty() {
                return Err(group.error("this group is empty: name a branch, or remove it"));
            }
            groups.push(members);
        }
        if !rest.is_empty() {
            groups.push(rest.into_iter().collect());
        }
        if groups.len() < 2 {
            return Err(written.error(
                "this partition separates nothing: it needs at least two groups, as in [[1], [2]]",
            ));
        }
        Ok(groups)
    }

    fn crash(
        &self,
        entry: Node<'_>,
        fields: &Fields<'_>,
        at: Duration,
        wipe: bool,
    ) -> Result<Fault, InputError> {
        let branch = self.branch(fields.require("branch")?, "")?;
        let restart = match fields.get("restart") {
            None => wipe.then_some(at),
            Some(restart) if restart.is_name("never") => None,
            Some(restart) => Some(time_after(at, "restart", restart)?),
        };
        let down_at = |from: Duration, restart: Option<Duration>, time: Duration| {
            time == from || time > from && restart.is_none_or(|restart| time < restart)
        };
        for earlier in &self.faults {
            if let Fault::Crash { branch: other, at: from, restart: until, .. } = *earlier
                && other == branch
                && (down_at(from, until, at) || down_at(at, restart, from))
            {
                return Err(entry.error(format!(
                    "this overlaps the crash of branch {branch} at {}: restart the branch before \
                     it goes down again",
                    show_duration(from)
                )));
            }
        }
        Ok(Fault::Crash { branch, wipe, at, restart })
    }
}

/// Reads the time at which a fault that began `at` ends.
fn time_after(at: Duration, key: &str, written: Node<'_>) -> Result<Duration, InputError> {
    match written.duration()? {
        time if time >= at => Ok(time),
        time => Err(written.error(format!(
            "\"{key}\" ({}) is before \"at\" ({}): both count from the start of the customers",
            show_duration(time),
            show_duration(at)
        ))),
    }
}
