//! What a file's faults do. Both drivers ask here, so a fault means the same in each.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{End, Fault, LinkFault, Scenario};
use crate::bank::{BranchId, Event, FaultKind, Time, Timed, name_branches, show_duration};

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
    for fault in faults.iter().filter(|fault| fault.is_active(elapsed)) {
        match fault {
            Fault::Link(link) if link.from.includes(from) && link.to.includes(to) => {
                if random.f64() < link.loss {
                    return None;
                }
                arrival.lag += link.delay + link.jitter.mul_f64(random.f64());
                if random.f64() < link.duplication {
                    arrival.repeat =
                        Some(Duration::from_millis(1) + link.jitter.mul_f64(random.f64()));
                }
            }
            Fault::Partition { groups, .. } => {
                let side = |branch| groups.iter().position(|group| group.contains(&branch));
                if from.zip(to).is_some_and(|(from, to)| side(from) != side(to)) {
                    return None;
                }
            }
            _ => {}
        }
    }
    Some(Arrival { repeat: arrival.repeat.map(|later| arrival.lag + later), ..arrival })
}

/// One step of a crash.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum HostAction {
    Kill { wipe: bool },
    Restart,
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
        let effects = if effects.is_empty() { "no trouble".into() } else { effects.join(", ") };
        format!("{effects} from {} to {}", self.from.describe(), self.to.describe())
    }
}

impl Fault {
    /// When the fault begins, and when it ends if it does.
    pub fn span(&self) -> (Duration, Option<Duration>) {
        match self {
            Self::Link(link) => (link.at, link.until),
            Self::Partition { at, until, .. } => (*at, Some(*until)),
            Self::Crash { at, restart, .. } => (*at, *restart),
        }
    }

    fn is_active(&self, elapsed: Duration) -> bool {
        let (at, until) = self.span();
        at <= elapsed && until.is_none_or(|until| elapsed < until)
    }

    /// The event that announces the fault, for customers that start at `start`.
    pub fn announce(&self, start: Time) -> Timed {
        let (kind, groups, what) = match self {
            Self::Link(link) => {
                let named = [link.from, link.to].into_iter().filter_map(|end| match end {
                    End::Branch(branch) => Some(branch),
                    _ => None,
                });
                (FaultKind::Link, vec![named.collect()], link.describe())
            }
            Self::Partition { groups, .. } => {
                let sides: Vec<_> =
                    groups.iter().map(|group| name_branches(group.iter().copied())).collect();
                (
                    FaultKind::Partition,
                    groups.clone(),
                    format!("a partition of {}", sides.join(" from ")),
                )
            }
            Self::Crash { branch, wipe: true, .. } => {
                (FaultKind::Wipe, vec![vec![*branch]], format!("a wipe of branch {branch}"))
            }
            Self::Crash { branch, .. } => {
                (FaultKind::Crash, vec![vec![*branch]], format!("a crash of branch {branch}"))
            }
        };
        let (at, until) = self.span();
        let end = until.map_or(String::new(), |until| format!(" until {}", show_duration(until)));
        let text = format!("{what}, at {}{end}", show_duration(at));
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
    /// The kills and restarts, in the order in which they happen.
    pub fn host_actions(&self) -> Vec<(Duration, BranchId, HostAction)> {
        let mut crashes: Vec<_> = self.faults.iter().collect();
        crashes.sort_by_key(|fault| (fault.span().0, fault.span().1.unwrap_or(Duration::MAX)));
        let mut host_actions = Vec::new();
        for fault in crashes {
            if let Fault::Crash { branch, wipe, at, restart } = *fault {
                host_actions.push((at, branch, HostAction::Kill { wipe }));
                host_actions.extend(restart.map(|at| (at, branch, HostAction::Restart)));
            }
        }
        host_actions.sort_by_key(|(at, ..)| *at);
        host_actions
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
        let lags = self.faults.iter().map(|fault| match fault {
            Fault::Link(link) => link.delay + link.jitter,
            _ => Duration::ZERO,
        });
        lags.sum()
    }

    /// When the last fault has begun or ended, and what a dead branch sent has arrived.
    pub fn calm_from(&self) -> Duration {
        let end = |fault: &Fault| {
            let (at, until) = fault.span();
            let in_flight = if matches!(fault, Fault::Crash { .. }) {
                self.longest_lag()
            } else {
                Duration::ZERO
            };
            until.unwrap_or(at) + in_flight
        };
        self.faults.iter().map(end).max().unwrap_or_default()
    }
}
