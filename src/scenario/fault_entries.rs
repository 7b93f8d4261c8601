//! Reads the entries that stage faults.

use std::collections::BTreeSet;
use std::time::Duration;

use super::branch_entries::{Branches, branch_id};
use super::document::{Kind, Node};
use super::fields::{Fields, Shape, Warnings};
use super::message::{Cargo, MessageFault, Purpose};
use super::source::InputError;
use super::{End, Fault, LinkFault, Mistake, Stray, Visit, limits};
use crate::bank::{BranchId, CustomerId, show_duration};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FaultType {
    Link,
    Message,
    Partition,
    Crash,
    Wipe,
    Pause,
    Disk,
    Copy,
    Replace,
    Restore,
    Foreign,
    Backup,
    Join,
    Leave,
}

const LINK: Shape = Shape {
    name: "link",
    keys: &[
        "type",
        "from",
        "to",
        "delay",
        "jitter",
        "loss",
        "duplication",
        "bandwidth",
        "at",
        "until",
    ],
    aliases: &[],
    targets: &["from", "to", "dest", "branch"],
    target_advice: "write \"from\" or \"to\"",
};
const MESSAGE: Shape = Shape {
    name: "message",
    keys: &["type", "is", "customer", "event", "from", "to", "write", "try", "delay"],
    ..LINK
};
const PARTITION: Shape = Shape::new("partition", &["type", "groups", "at", "until"]);
const CRASH: Shape =
    Shape::new("crash", &["type", "branch", "customer", "at", "restart", "resolve"]);
const WIPE: Shape = Shape::new("wipe", &["type", "branch", "at", "restart"]);
const PAUSE: Shape = Shape::new("pause", &["type", "branch", "at", "until"]);
const DISK: Shape = Shape::new("slow disk", &["type", "branch", "delay", "at", "until"]);
const COPY: Shape = Shape::new("copy", &["type", "branch", "backup", "at", "until", "customers"]);
const REPLACE: Shape = Shape::new("replacement", &["type", "branch", "at", "until", "customers"]);
const RESTORE: Shape = Shape::new("restore", &["type", "branch", "backup", "at"]);
const FOREIGN: Shape = Shape { name: "foreign directory", ..PAUSE };
const BACKUP: Shape = Shape::new("backup", &["type", "at", "until"]);
const JOIN: Shape = Shape::new("join", &["type", "branch", "at"]);
const LEAVE: Shape = Shape { name: "leave", ..JOIN };

/// Each unit of bandwidth, in bits a second. A longer name comes before any that it ends with.
const RATES: [(&str, f64); 6] =
    [("kB/s", 8e3), ("MB/s", 8e6), ("B/s", 8.0), ("kbit/s", 1e3), ("Mbit/s", 1e6), ("bit/s", 1.0)];

/// The faults read so far.
pub(super) struct Faults<'a> {
    branches: &'a Branches<'a>,
    visits: &'a [Visit],
    pub faults: Vec<Fault>,
}

impl<'a> Faults<'a> {
    pub fn new(branches: &'a Branches<'a>, visits: &'a [Visit]) -> Self {
        Self { branches, visits, faults: Vec::new() }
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
            FaultType::Message => &MESSAGE,
            FaultType::Partition => &PARTITION,
            FaultType::Crash => &CRASH,
            FaultType::Wipe => &WIPE,
            FaultType::Pause => &PAUSE,
            FaultType::Disk => &DISK,
            FaultType::Copy => &COPY,
            FaultType::Replace => &REPLACE,
            FaultType::Restore => &RESTORE,
            FaultType::Foreign => &FOREIGN,
            FaultType::Backup => &BACKUP,
            FaultType::Join => &JOIN,
            FaultType::Leave => &LEAVE,
        };
        let fields = Fields::read(entry, shape, warnings)?;
        let at = fields.optional("at", Node::duration)?.unwrap_or_default();
        let branch = || self.branch(fields.require("branch")?, "");
        let until = || time_after(at, "until", fields.require("until")?);
        let fault = match fault {
            FaultType::Link => self.link(entry, &fields, at)?,
            FaultType::Message => Fault::Message(self.message(&fields)?),
            FaultType::Partition => Fault::Partition {
                groups: self.groups(fields.require("groups")?)?,
                at,
                until: until()?,
            },
            FaultType::Crash if fields.get("customer").is_some() => {
                self.customer_crash(entry, &fields, at)?
            }
            FaultType::Crash if fields.get("resolve").is_some() => {
                return Err(entry.error("only the crash of a customer can have \"resolve\""));
            }
            FaultType::Crash => self.crash(entry, &fields, at, false)?,
            FaultType::Wipe => self.crash(entry, &fields, at, true)?,
            FaultType::Pause => Fault::Pause { branch: branch()?, at, until: until()? },
            FaultType::Disk => Fault::SlowDisk {
                branch: branch()?,
                delay: fields.require("delay")?.duration()?,
                at,
                until: fields.optional("until", |until| time_after(at, "until", until))?,
            },
            FaultType::Copy => Fault::Mistake(Mistake::Copy {
                stray: self.stray(&fields, at)?,
                backup: fields.optional("backup", |time| backup_time(at, time))?.unwrap_or(at),
            }),
            FaultType::Replace => Fault::Mistake(Mistake::Replace(self.stray(&fields, at)?)),
            FaultType::Restore => Fault::Mistake(Mistake::Restore {
                branch: self.one_or_all(fields.require("branch")?)?,
                backup: backup_time(at, fields.require("backup")?)?,
                at,
            }),
            FaultType::Foreign => {
                Fault::Mistake(Mistake::Foreign { branch: branch()?, at, until: until()? })
            }
            FaultType::Backup => Fault::Backup { at, until: until()? },
            FaultType::Join => Fault::Join { branch: self.joiner(fields.require("branch")?)?, at },
            FaultType::Leave => {
                Fault::Leave { branches: self.one_or_several(fields.require("branch")?)?, at }
            }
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

    fn one_or_all(&self, written: Node<'_>) -> Result<Option<BranchId>, InputError> {
        (!written.is_name("all")).then(|| self.branch(written, " or \"all\"")).transpose()
    }

    fn one_or_several(&self, written: Node<'_>) -> Result<BTreeSet<BranchId>, InputError> {
        match written.kind() {
            Kind::List if written.children().next().is_some() => {
                written.children().map(|id| self.branch(id, "")).collect()
            }
            _ => Ok([self.branch(written, ", or a list of them")?].into()),
        }
    }

    fn joiner(&self, written: Node<'_>) -> Result<BranchId, InputError> {
        let branch = self.branch(written, "")?;
        let joiners: BTreeSet<_> = self.faults.iter().filter_map(Fault::joiner).collect();
        if joiners.contains(&branch) {
            Err(written.error(format!("branch {branch} joins twice, but an id is used only once")))
        } else if joiners.len() + 1 == self.branches.ids().count() {
            Err(written.error("every branch joins, so none founds the bank: declare one more"))
        } else {
            Ok(branch)
        }
    }

    fn customer(&self, written: Node<'_>) -> Result<CustomerId, InputError> {
        let is_declared = |id: &CustomerId| self.visits.iter().any(|visit| visit.customer == *id);
        (written.whole().map(CustomerId).filter(is_declared))
            .ok_or_else(|| written.is_not("the id of a customer in this file"))
    }

    fn stray(&self, fields: &Fields<'_>, at: Duration) -> Result<Stray, InputError> {
        let customers =
            |list: Node<'_>| list.list("customer ids")?.map(|id| self.customer(id)).collect();
        Ok(Stray {
            branch: self.branch(fields.require("branch")?, "")?,
            at,
            until: time_after(at, "until", fields.require("until")?)?,
            customers: fields.optional("customers", customers)?.unwrap_or_default(),
        })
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
        if let Some(rate) = fields.get("bandwidth").filter(|_| [from, to].contains(&End::Customers))
        {
            return Err(rate.error("only a link between branches can have a bandwidth"));
        }
        Ok(Fault::Link(LinkFault {
            from,
            to,
            delay: fields.optional("delay", Node::duration)?.unwrap_or_default(),
            jitter: fields.optional("jitter", Node::duration)?.unwrap_or_default(),
            loss: fields.optional("loss", Node::chance)?.unwrap_or_default(),
            duplication: fields.optional("duplication", Node::chance)?.unwrap_or_default(),
            bandwidth: fields.optional("bandwidth", bandwidth)?,
            at,
            until: fields.optional("until", |until| time_after(at, "until", until))?,
        }))
    }

    fn message(&self, fields: &Fields<'_>) -> Result<MessageFault, InputError> {
        let kinds = ["request", "reply", "propagation", "want", "grant"].map(|kind| (kind, kind));
        let kind = fields.require("is")?.choice("kind of message", &kinds)?;
        let of_customer = |leg: fn(_, _) -> Purpose| -> Result<_, InputError> {
            let customer = self.customer(fields.require("customer")?)?;
            Ok(leg(customer, ordinal(fields.require("event")?)?.into()))
        };
        let of_peers = |cargo| -> Result<_, InputError> {
            let [from, to] = ["from", "to"].map(|key| self.branch(fields.require(key)?, ""));
            Ok(Purpose::Peer(from?, to?, cargo))
        };
        let purpose = match kind {
            "request" => of_customer(Purpose::Request),
            "reply" => of_customer(Purpose::Reply),
            "want" => of_peers(Cargo::Want),
            "grant" => of_peers(Cargo::Grant),
            _ => of_peers(propagation(fields.require("write")?)?),
        }?;
        let number = fields.optional("try", ordinal)?.unwrap_or(1);
        let fault =
            MessageFault { purpose, number, delay: fields.optional("delay", Node::duration)? };
        let is_unused = |key: &&str| fault.members().iter().all(|(used, _)| used != key);
        let mut unused = ["customer", "event", "from", "to", "write"].into_iter().filter(is_unused);
        match unused.find_map(|key| Some((key, fields.get(key)?))) {
            Some((key, written)) => {
                Err(written.error(format!("a {kind} has no \"{key}\": remove it")))
            }
            None => Ok(fault),
        }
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

    fn customer_crash(
        &self,
        entry: Node<'_>,
        fields: &Fields<'_>,
        at: Duration,
    ) -> Result<Fault, InputError> {
        if fields.get("branch").is_some() {
            return Err(entry.error("this crash names a branch and a customer: give each its own"));
        }
        Ok(Fault::CustomerCrash {
            customer: self.customer(fields.require("customer")?)?,
            resolves: fields.optional("resolve", Node::boolean)?.unwrap_or(false),
            at,
            restart: fields
                .optional("restart", |time| time_after(at, "restart", time))?
                .unwrap_or(at),
        })
    }
}

fn ordinal(written: Node<'_>) -> Result<u32, InputError> {
    written
        .whole()
        .filter(|place| *place > 0)
        .ok_or_else(|| written.is_not("a whole number from 1"))
}

/// Reads a write such as `2:1`.
fn propagation(written: Node<'_>) -> Result<Cargo, InputError> {
    let read = |text: &str| {
        let (branch, sequence) = text.split_once(':')?;
        Some(Cargo::Propagation(branch.trim().parse().ok()?, sequence.trim().parse().ok()?))
    };
    (written.scalar().and_then(|text| read(&text)))
        .ok_or_else(|| written.is_not("a write: the first of branch 2 is \"2:1\""))
}

/// Reads a rate such as `500kB/s`, as bytes a second.
fn bandwidth(written: Node<'_>) -> Result<u64, InputError> {
    let text = written.scalar().unwrap_or_default();
    crate::bank::check_dots(&text).map_err(|cause| written.error(cause))?;
    let in_unit = |(unit, bits): &(&str, f64)| {
        Some(text.trim().strip_suffix(unit)?.trim().parse::<f64>().ok()? * bits / 8.0)
    };
    let bytes = RATES.iter().find_map(in_unit).filter(|bytes| (1.0..=1e12).contains(bytes));
    bytes.map(|bytes| bytes as u64).ok_or_else(|| {
        written.is_not("a bandwidth: write it as \"500kB/s\" or \"384kbit/s\", from 1B/s up")
    })
}

/// Reads the time of a backup that is used `at`.
fn backup_time(at: Duration, written: Node<'_>) -> Result<Duration, InputError> {
    match written.duration()? {
        time if time <= at => Ok(time),
        time => Err(written.error(format!(
            "\"backup\" ({}) is after \"at\" ({}): a backup is taken before it is used",
            show_duration(time),
            show_duration(at)
        ))),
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
