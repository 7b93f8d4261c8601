//! What a file's faults do. Both drivers ask here, so a fault means the same in each.

use std::collections::BTreeSet;
use std::time::Duration;

use super::message::Purpose;
use super::{End, Fault, LinkFault, Mistake, Scenario};
use crate::bank::{
    BranchId, CustomerId, Event, FaultKind, Time, Timed, name_branches, show_duration,
};

/// How long the branches get to notice an operator's mistake, before a run may end.
const NOTICE: Duration = Duration::from_secs(3);

/// When a message arrives, counted from when it is sent, and when a second copy does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Arrival {
    pub lag: Duration,
    pub repeat: Option<Duration>,
}

/// What happens to a message that is sent `elapsed` after the start: nothing if it is lost. An end
/// that is `None` is a customer.
pub(crate) fn arrival(
    faults: &[Fault],
    elapsed: Duration,
    from: Option<BranchId>,
    to: Option<BranchId>,
    random: &mut fastrand::Rng,
) -> Option<Arrival> {
    let mut arrival = Arrival { lag: Duration::ZERO, repeat: None };
    for fault in faults.iter().filter(|fault| fault.meets(elapsed, from, to)) {
        match fault {
            Fault::Link(link) => {
                if random.f64() < link.loss {
                    return None;
                }
                arrival.lag += link.delay + link.jitter.mul_f64(random.f64());
                if random.f64() < link.duplication {
                    arrival.repeat =
                        Some(Duration::from_millis(1) + link.jitter.mul_f64(random.f64()));
                }
            }
            _ => return None,
        }
    }
    Some(Arrival { repeat: arrival.repeat.map(|later| arrival.lag + later), ..arrival })
}

/// The bytes a second that can pass from one branch to another, if there is a limit.
pub(crate) fn bandwidth(
    faults: &[Fault],
    elapsed: Duration,
    from: BranchId,
    to: BranchId,
) -> Option<u64> {
    let limits = faults.iter().filter_map(|fault| match fault {
        Fault::Link(link) if link.from.includes(Some(from)) && link.to.includes(Some(to)) => {
            link.bandwidth.filter(|_| fault.is_active(elapsed))
        }
        _ => None,
    });
    limits.min()
}

/// What is done to the process at a branch's address.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum HostAction {
    Kill { wipe: bool },
    Restart,
    Pause(Duration),
}

impl End {
    fn includes(self, party: Option<BranchId>) -> bool {
        match self {
            Self::Branch(branch) => party == Some(branch),
            Self::Branches => party.is_some(),
            Self::Customers => party.is_none(),
        }
    }

    fn describe(self) -> String {
        match self {
            Self::Branch(branch) => format!("branch {branch}"),
            Self::Branches => "every branch".into(),
            Self::Customers => "the customers".into(),
        }
    }
}

impl LinkFault {
    fn describe(&self) -> String {
        let mut effects = Vec::new();
        for (name, span) in [("delay", self.delay), ("jitter", self.jitter)] {
            effects.extend((!span.is_zero()).then(|| format!("{name} {}", show_duration(span))));
        }
        for (name, chance) in [("loss", self.loss), ("duplication", self.duplication)] {
            effects.extend((chance > 0.0).then(|| format!("{name} {:.0}%", chance * 100.0)));
        }
        effects.extend(self.bandwidth.map(|bytes| format!("{bytes} bytes a second")));
        let effects = if effects.is_empty() { "no trouble".into() } else { effects.join(", ") };
        format!("{effects} from {} to {}", self.from.describe(), self.to.describe())
    }
}

impl Mistake {
    /// The branch concerned, unless all are.
    pub fn branch(&self) -> Option<BranchId> {
        match self {
            Self::Copy { stray, .. } | Self::Replace(stray) => Some(stray.branch),
            Self::Restore { branch, .. } => *branch,
            Self::Foreign { branch, .. } => Some(*branch),
        }
    }

    fn describe(&self) -> String {
        let whom = self.branch().map_or(End::Branches, End::Branch).describe();
        match self {
            Self::Copy { backup, .. } => {
                format!("a copy of {whom} as it was at {}", show_duration(*backup))
            }
            Self::Replace(_) => format!("a replacement of {whom}, whose old host runs on"),
            Self::Restore { backup, .. } => {
                format!("a restore of {whom} to its state at {}", show_duration(*backup))
            }
            Self::Foreign { .. } => format!("another bank's directory under {whom}"),
        }
    }
}

impl Fault {
    /// When the fault begins, and when it ends if it does.
    pub fn span(&self) -> (Duration, Option<Duration>) {
        match self {
            Self::Link(link) => (link.at, link.until),
            // Only the run tells when its message leaves.
            Self::Message(_) => (Duration::ZERO, Some(Duration::ZERO)),
            Self::Crash { at, restart: until, .. } | Self::SlowDisk { at, until, .. } => {
                (*at, *until)
            }
            Self::Partition { at, until, .. }
            | Self::Pause { at, until, .. }
            | Self::Backup { at, until }
            | Self::CustomerCrash { at, restart: until, .. }
            | Self::Mistake(Mistake::Foreign { at, until, .. }) => (*at, Some(*until)),
            Self::Mistake(Mistake::Copy { stray, .. } | Mistake::Replace(stray)) => {
                (stray.at, Some(stray.until))
            }
            Self::Mistake(Mistake::Restore { at, .. })
            | Self::Join { at, .. }
            | Self::Leave { at, .. } => (*at, Some(*at)),
        }
    }

    /// The branches that the fault names.
    pub fn branches(&self) -> Vec<BranchId> {
        match self {
            Self::Link(link) => {
                let named = [link.from, link.to].into_iter().filter_map(|end| match end {
                    End::Branch(branch) => Some(branch),
                    _ => None,
                });
                named.collect()
            }
            Self::Partition { groups, .. } => groups.concat(),
            Self::Crash { branch, .. }
            | Self::Pause { branch, .. }
            | Self::SlowDisk { branch, .. }
            | Self::Join { branch, .. } => vec![*branch],
            Self::Leave { branches, .. } => branches.iter().copied().collect(),
            Self::Message(message) => match message.purpose {
                Purpose::Peer(from, to, _) => vec![from, to],
                _ => Vec::new(),
            },
            Self::CustomerCrash { .. } | Self::Backup { .. } => Vec::new(),
            Self::Mistake(mistake) => mistake.branch().into_iter().collect(),
        }
    }

    /// The branch that joins by it.
    pub fn joiner(&self) -> Option<BranchId> {
        if let Self::Join { branch, .. } = self { Some(*branch) } else { None }
    }

    /// Whether it is a join or a leave.
    pub fn is_change(&self) -> bool {
        matches!(self, Self::Join { .. } | Self::Leave { .. })
    }

    /// Why real processes cannot stage the fault, if they cannot.
    pub fn needs_simulation(&self) -> Option<String> {
        let why = match self {
            Self::Link(link) if link.bandwidth.is_some() => "cannot narrow a real connection",
            Self::Message(_) => "cannot single out a real message",
            Self::SlowDisk { .. } => "cannot slow down a real disk",
            Self::Mistake(_) => "runs one process for each branch, on the branch's own directory",
            Self::Backup { .. } => "leaves that to its command `backup`",
            _ if self.is_change() => "leaves that to its commands `add` and `retire`",
            _ => return None,
        };
        Some(format!("cannot stage {}: the launcher {why}", self.describe()))
    }

    pub fn describe(&self) -> String {
        match self {
            Self::Link(link) => link.describe(),
            Self::Message(message) => message.describe(),
            Self::Partition { groups, .. } => {
                let sides: Vec<_> =
                    groups.iter().map(|group| name_branches(group.iter().copied())).collect();
                format!("a partition of {}", sides.join(" from "))
            }
            Self::Crash { branch, wipe: true, .. } => format!("a wipe of branch {branch}"),
            Self::Crash { branch, .. } => format!("a crash of branch {branch}"),
            Self::Pause { branch, .. } => format!("a pause of branch {branch}"),
            Self::SlowDisk { branch, delay, .. } => {
                format!("a delay of {} on the disk of branch {branch}", show_duration(*delay))
            }
            Self::CustomerCrash { customer, .. } => format!("a crash of customer {customer}"),
            Self::Mistake(mistake) => mistake.describe(),
            Self::Backup { .. } => "a backup".into(),
            Self::Join { branch, .. } => format!("the joining of branch {branch}"),
            Self::Leave { .. } => format!("the retirement of {}", name_branches(self.branches())),
        }
    }

    /// Whether it is a link or a partition that lies in the way of a message which is sent then.
    pub fn meets(&self, elapsed: Duration, from: Option<BranchId>, to: Option<BranchId>) -> bool {
        self.is_active(elapsed)
            && match self {
                Self::Link(link) => link.from.includes(from) && link.to.includes(to),
                Self::Partition { groups, .. } => {
                    let side = |branch| groups.iter().position(|group| group.contains(&branch));
                    from.zip(to).is_some_and(|(from, to)| side(from) != side(to))
                }
                _ => false,
            }
    }

    /// Whether it acts on what a branch has stored.
    pub fn needs_disk(&self) -> bool {
        matches!(self, Self::Crash { .. } | Self::SlowDisk { .. } | Self::Mistake(_))
    }

    pub fn is_active(&self, elapsed: Duration) -> bool {
        let (at, until) = self.span();
        at <= elapsed && until.is_none_or(|until| elapsed < until)
    }

    /// The event that announces the fault, for customers that start at `start`.
    pub fn announce(&self, start: Time) -> Timed {
        let kind = match self {
            Self::Link(_) => FaultKind::Link,
            Self::Partition { .. } => FaultKind::Partition,
            Self::Crash { wipe: true, .. } => FaultKind::Wipe,
            Self::Crash { .. } => FaultKind::Crash,
            _ => FaultKind::Other,
        };
        let groups = match self {
            Self::Partition { groups, .. } => groups.clone(),
            _ => vec![self.branches()],
        };
        let (at, until) = self.span();
        let until = until.filter(|_| !self.is_change());
        let end = until.map_or(String::new(), |until| format!(" until {}", show_duration(until)));
        let text = format!("{}, at {}{end}", self.describe(), show_duration(at));
        let event = Event::Fault {
            kind,
            groups,
            from: start + at,
            until: until.map(|until| start + until),
            text,
        };
        Timed { at: start, event }
    }
}

impl Scenario {
    /// The kills, restarts and pauses, in the order in which they happen.
    pub fn host_actions(&self) -> Vec<(Duration, BranchId, HostAction)> {
        let mut faults: Vec<_> = self.faults.iter().collect();
        faults.sort_by_key(|fault| (fault.span().0, fault.span().1.unwrap_or(Duration::MAX)));
        let mut host_actions = Vec::new();
        for fault in faults {
            match *fault {
                Fault::Crash { branch, wipe, at, restart } => {
                    host_actions.push((at, branch, HostAction::Kill { wipe }));
                    host_actions.extend(restart.map(|at| (at, branch, HostAction::Restart)));
                }
                Fault::Pause { branch, at, until } => {
                    host_actions.push((at, branch, HostAction::Pause(until - at)));
                }
                _ => {}
            }
        }
        host_actions.sort_by_key(|(at, ..)| *at);
        host_actions
    }

    /// Each customer that crashes, when, when it starts again, and whether it then resolves.
    pub fn customer_crashes(&self) -> Vec<(CustomerId, Duration, Duration, bool)> {
        let crashes = self.faults.iter().filter_map(|fault| match *fault {
            Fault::CustomerCrash { customer, at, restart, resolves } => {
                Some((customer, at, restart, resolves))
            }
            _ => None,
        });
        crashes.collect()
    }

    /// The branches that are up when all faults are over.
    pub fn survivors(&self) -> Vec<BranchId> {
        let gone = self.faults.iter().filter_map(|fault| match fault {
            Fault::Crash { branch, restart: None, .. } => Some(*branch),
            _ => None,
        });
        let gone: BTreeSet<_> = gone.collect();
        self.branches.keys().filter(|branch| !gone.contains(branch)).copied().collect()
    }

    /// The most that the faults can add to one message.
    pub fn longest_lag(&self) -> Duration {
        self.lags().iter().map(|(_, lag)| *lag).sum()
    }

    /// When each fault begins that slows messages down, and the most that it adds to one.
    pub fn lags(&self) -> Vec<(Duration, Duration)> {
        let lags = self.faults.iter().filter_map(|fault| match fault {
            Fault::Link(link) => Some((link.at, link.delay + link.jitter)),
            // A message waits for the commit under way, and then for its own.
            Fault::SlowDisk { delay, at, .. } => Some((*at, 2 * *delay)),
            _ => None,
        });
        lags.collect()
    }

    /// When the last fault has begun or ended, and what a dead branch sent has arrived.
    pub fn calm_from(&self) -> Duration {
        let end = |fault: &Fault| {
            let (at, until) = fault.span();
            let aftermath = match fault {
                Fault::Crash { .. } => self.longest_lag(),
                Fault::Mistake(_) => self.longest_lag() + NOTICE,
                _ => Duration::ZERO,
            };
            until.unwrap_or(at) + aftermath
        };
        self.faults.iter().map(end).max().unwrap_or_default()
    }
}
