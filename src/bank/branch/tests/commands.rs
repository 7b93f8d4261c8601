//! The commands of a script. One in parentheses runs without a transcript.
//!
//! | command | what it does |
//! | --- | --- |
//! | `bank branches=2 balance=0 delay=1s on-behind=fail copies=1 life=0 level=false id=false journal=false [tiny]` | founds a new bank, and keeps the backups |
//! | `deposit 5 at=1`, `withdraw 5`, `query`, `set KEY VALUE`, `get KEY` | sends a request to a branch |
//! | `... times=20`, `batch=1024`, `ticket=7.1`, `copies=2` | many requests; one of many operations; a session and counter; more copies |
//! | `... resolve=true` | asks what became of the ticket's write, and does not apply it |
//! | `... id=x`, `lookup x` | with a payment id; asks what became of it |
//! | `... account=a`, `and=b` | of another account; in a batch with the same withdrawal from b |
//! | `... by=ann`, `patience=0` | in the session `ann`, and not in a new one; held no longer than that |
//! | `session ann [guarantees=ryw] [wrote=2:5]` | changes a session, and shows its sets |
//! | `hang-up ann at=1` | ends the calls that this session has made so far |
//! | `deliver [N]` | delivers N messages, or goes on until none is in flight |
//! | `until-page` | delivers messages until a branch has merged the first page of a state |
//! | `until-gap 2 5` | lets time pass until the journal of branch 2 has a gap of at most 5 writes |
//! | `pass 1s` | lets time pass, and delivers each message at once |
//! | `tick 1s` | lets time pass, and leaves the messages in flight |
//! | `duplicate`, `postpone [to=3]`, `resume` | copies the messages in flight; sets them aside; puts those back |
//! | `cut 1 2`, `heal` | cuts branches off; ends that |
//! | `restart 1`, `wipe 1`, `backup 1`, `restore 1` | starts a branch from its disk, empty, or from an old copy |
//! | `wipe 1b`, `restore 1b`, `leave 1`, `stop 1` | the same on a second host, which lacks the address; takes the address from a host that runs on; kills a host |
//! | `route 3 1b` | has branch 3 reach the second host when it calls the address of branch 1 |
//! | `admit 4 at=1`, `dismiss 2 3 at=1` | asks a branch for an operator's change; `wipe 4` then starts the new one |
//! | `file 2 3 4`, `old 2` | sets the branches that the file lists at later starts; lets branches pass for the last release |
//! | `diskless 1` | restarts a branch so that it stores nothing more |
//! | `keep 1 3`, `journal 1` | has a branch's journal give only its last 3 writes; shows its gap |
//! | `crash 1 before-commit`, `after-commit` | kills and restarts a branch when it next stores something |
//! | `show KIND...` | picks the messages and events that the transcript shows |
//! | `status [account=a]`, `log 1` | shows each branch's balance and rights; how many writes a branch keeps |

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::Write;

use goldenscript::{ArgumentConsumer, Command, Context};

use super::network::{self, Crash, ELSEWHERE, Host, Network, Seen, name};
use super::transcript;
use crate::bank::roster::Change;
use crate::bank::*;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const SHOWN_AT_FIRST: [&str; 6] = ["push", "writes", "pull", "want", "grant", "no-rights"];

#[derive(Default)]
pub struct Runner {
    network: Option<Network>,
    shown: Vec<String>,
    /// The time that the transcript last gave.
    clock: Time,
    sessions: BTreeMap<String, Token>,
    /// The session of each call so far, by its number.
    calls: Vec<Option<String>>,
    /// A ticket keeps the stamp that it had at its first try.
    tickets: BTreeMap<String, Ticket>,
    postponed: Vec<(BranchId, Envelope)>,
    backups: BTreeMap<u32, State>,
}

impl goldenscript::Runner for Runner {
    type Command = Command;

    fn run(&mut self, command: &Command, _: &Context) -> Result<String> {
        let (mut args, mut text) = (command.consume_args(), String::new());
        match command.name.as_str() {
            "bank" => self.found(&mut args)?,
            "show" => self.shown = words(&mut args).map(Into::into).collect(),
            "session" => text = self.session(&mut args)?,
            "deposit" | "withdraw" | "query" | "set" | "get" | "lookup" => {
                self.send(&command.name, &mut args)?;
            }
            "admit" | "dismiss" => self.change(&command.name, &mut args)?,
            "file" => {
                self.network().config.branches =
                    words(&mut args).map(network::host).map(BranchId).collect();
            }
            "old" => self.network().old = words(&mut args).map(network::host).collect(),
            "hang-up" => self.hang_up(&mut args)?,
            "status" => text = self.status(args.take_key("account").unwrap_or(&SHARED)),
            "journal" => {
                let status = self.branch(&mut args)?.status(&SHARED);
                text = format!("whole after {}\n", status.whole_after);
                text.extend(status.troubles.iter().map(|trouble| format!("trouble: {trouble}\n")));
            }
            "log" => text = format!("keeps {}\n", self.branch(&mut args)?.state().log.kept.len()),
            "deliver" | "until-page" | "until-gap" | "pass" | "tick" | "duplicate" | "postpone"
            | "resume" | "cut" | "heal" => {
                self.on_network(&command.name, &mut args)?;
            }
            name => self.on_host(name, &mut args)?,
        }
        args.reject_next()?;
        Ok(transcript::fold_repeats(&self.transcribe()?) + &text)
    }
}

impl Runner {
    fn network(&mut self) -> &mut Network {
        self.network.as_mut().expect("a script begins with `bank`")
    }

    fn branch(&mut self, args: &mut ArgumentConsumer<'_>) -> Result<&Branch> {
        let id = network::host(word(args)?);
        Ok(&self.network().hosts[&id].branch)
    }

    fn found(&mut self, args: &mut ArgumentConsumer<'_>) -> Result {
        let config = BankConfig::new(
            (1..=key(args, "branches", "2")?).map(BranchId).collect(),
            key::<i64>(args, "balance", "0")?.into(),
            Withdrawals::Escrow,
            key::<bool>(args, "id", "false")?.then_some(BankId(1)),
        );
        let settings = Settings {
            delay: parse_duration(args.take_key("delay").unwrap_or("1s"))?,
            on_behind: match args.take_key("on-behind") {
                None | Some("fail") => OnBehind::Fail,
                Some("wait") => OnBehind::Wait,
                Some("pull") => OnBehind::Pull,
                Some(other) => return Err(format!("{other} is no action").into()),
            },
            copies: key(args, "copies", "1")?,
            levels: key(args, "level", "false")?,
            sizes: if args.next_pos() == Some("tiny") { Sizes::TINY } else { Sizes::NORMAL },
            keep: if key(args, "journal", "false")? { u64::MAX } else { 0 },
            durable: true,
            observed: true,
            checked: true,
        };
        let shown = SHOWN_AT_FIRST.map(Into::into).into();
        let network = Some(Network::new(config, settings, key(args, "life", "0")?));
        *self =
            Self { network, shown, backups: std::mem::take(&mut self.backups), ..Self::default() };
        Ok(())
    }

    fn session(&mut self, args: &mut ArgumentConsumer<'_>) -> Result<String> {
        let session = &mut self.sessions.entry(word(args)?.into()).or_default().session;
        if let Some(list) = args.take_key("guarantees") {
            session.guarantees = list.parse()?;
        }
        if let Some(write) = args.take_key("wrote") {
            session.write_set.insert(serde_json::from_value(write.into())?);
        }
        let [written, read] = [session.write_set(), session.read_set()]
            .map(|set| set.iter().map(|write| write.to_string()).collect::<Vec<_>>().join(", "));
        Ok(format!("write set {{{written}}}, read set {{{read}}}\n"))
    }

    fn send(&mut self, name: &str, args: &mut ArgumentConsumer<'_>) -> Result {
        let account: Text = args.take_key("account").map_or(SHARED, Into::into);
        let operation = match name {
            "deposit" => {
                Operation::Deposit { account, money: parse_amount(word(args)?)?, reference: None }
            }
            "withdraw" => {
                Operation::Withdraw { account, money: parse_amount(word(args)?)?, reference: None }
            }
            "set" => Operation::Set { account, key: word(args)?.into(), value: word(args)?.into() },
            "get" => Operation::Get { account, key: word(args)?.into() },
            "lookup" => Operation::Lookup { id: PaymentId::new(word(args)?) },
            _ => Operation::Query { account },
        };
        let with_id = args.take_key("id").map(|id| operation.with_id(PaymentId::new(id)));
        let operation = with_id.unwrap_or(operation);
        let id = network::host(args.take_key("at").unwrap_or("1"));
        let mut operations = vec![operation.clone(); key(args, "batch", "1")?];
        if let Some(other) = args.take_key("and") {
            operations.push(Operation::Withdraw {
                account: other.into(),
                money: operation.money(),
                reference: None,
            });
        }
        let session = args.take_key("by").map(String::from);
        let token = session.as_ref().and_then(|name| self.sessions.get(name)).cloned();
        let resolves = key(args, "resolve", "false")?;
        let request = Request {
            kind: if resolves { RequestKind::Resolve } else { RequestKind::Serve },
            claim: Claim::Token { token: token.unwrap_or_default(), list: None },
            operations,
            ticket: args.take_key("ticket").map(|name| self.ticket(name, id)).transpose()?,
            attempt: None,
            patience: parse_duration(args.take_key("patience").unwrap_or("10s"))?,
            copies: key(args, "copies", "1")?,
            is_brief: true,
        };
        for _ in 0..key(args, "times", "1")? {
            let call = self.calls.len() as CallId;
            self.calls.push(session.clone());
            self.network().request(id, call, request.clone());
        }
        Ok(())
    }

    fn change(&mut self, name: &str, args: &mut ArgumentConsumer<'_>) -> Result {
        let at = network::host(args.take_key("at").unwrap_or("1"));
        let branches: Vec<_> = words(args).map(network::host).map(BranchId).collect();
        let call = self.calls.len() as CallId;
        let change = match name {
            "admit" => {
                Change::Admit { branch: branches[0], address: format!("host:{call}").into() }
            }
            _ => Change::Dismiss { branches: branches.into_iter().collect() },
        };
        self.calls.push(Some("operator".into()));
        self.network().change(at, call, &change);
        Ok(())
    }

    fn hang_up(&mut self, args: &mut ArgumentConsumer<'_>) -> Result {
        let session = word(args)?;
        let calls = (0..).zip(&self.calls).filter(|(_, by)| by.as_deref() == Some(session));
        let calls = calls.map(|(call, _)| call).collect();
        self.network().hang_up(network::host(args.take_key("at").unwrap_or("1")), &calls);
        Ok(())
    }

    fn ticket(&mut self, name: &str, id: u32) -> Result<Ticket> {
        let (session, counter) = name.split_once('.').ok_or("write a ticket as SESSION.COUNTER")?;
        let state = self.network().hosts[&id].branch.state();
        let stamp = Stamp { origin: state.origin(), position: state.outcomes.position() };
        let new = Ticket { session: session.parse()?, counter: counter.parse()?, stamp };
        Ok(*self.tickets.entry(name.into()).or_insert(new))
    }

    fn on_network(&mut self, name: &str, args: &mut ArgumentConsumer<'_>) -> Result {
        let network = self.network.as_mut().ok_or("a script begins with `bank`")?;
        match name {
            "deliver" => match args.next_pos() {
                Some(count) => (0..count.parse()?).for_each(|_: u32| _ = network.deliver_one()),
                None => network.deliver_all(),
            },
            "until-page" => {
                while !network.hosts.values().any(|host| host.branch.state().is_merging()) {
                    network.deliver_one().then_some(()).ok_or("no page is in flight")?;
                }
            }
            "until-gap" => {
                let (id, most) = (network::host(word(args)?), word(args)?.parse()?);
                let end = network.now + parse_duration("10s")?;
                while !(1..=most).contains(&network.hosts[&id].branch.state().gaps.writes()) {
                    let has_moved = network.deliver_one() || network.fire_timer(end);
                    has_moved.then_some(()).ok_or("there is no such gap")?;
                }
            }
            "pass" | "tick" => {
                let end = network.now + parse_duration(word(args)?)?;
                loop {
                    if name == "pass" {
                        network.deliver_all();
                    }
                    if !network.fire_timer(end) {
                        break;
                    }
                }
            }
            "duplicate" => network.in_flight.extend(network.in_flight.clone()),
            "postpone" => {
                let to: Option<u32> = args.take_key("to").map(str::parse).transpose()?;
                let is_meant = |(id, _): &(BranchId, _)| to.is_none_or(|to| to == id.0);
                self.postponed.extend(network.in_flight.iter().filter(|m| is_meant(m)).cloned());
                network.in_flight.retain(|message| !is_meant(message));
            }
            "resume" => network.in_flight.extend(self.postponed.drain(..)),
            "cut" => network.cut_off = words(args).map(network::host).collect(),
            _ => network.cut_off.clear(),
        }
        Ok(())
    }

    fn on_host(&mut self, name: &str, args: &mut ArgumentConsumer<'_>) -> Result {
        let network = self.network.as_mut().ok_or("a script begins with `bank`")?;
        let id = network::host(word(args)?);
        match name {
            "restart" => network.restart(id),
            "wipe" => network.wipe(id),
            "backup" => _ = self.backups.insert(id % ELSEWHERE, network.hosts[&id].disk.clone()),
            "restore" => network.start(id, self.backups[&(id % ELSEWHERE)].clone(), false),
            "diskless" => {
                network.settings.durable = false;
                network.restart(id);
                network.settings.durable = true;
            }
            "keep" => _ = network.kept.insert(id, word(args)?.parse()?),
            "route" => _ = network.routes.insert((id, network::host(word(args)?))),
            "stop" => _ = network.hosts.remove(&id),
            "leave" => {
                let host = network.hosts.remove(&id).ok_or("it does not run")?;
                network.hosts.insert(id + ELSEWHERE, host);
            }
            "crash" => {
                let is_early = word(args)? == "before-commit";
                let crash = if is_early { Crash::BeforeCommit } else { Crash::AfterCommit };
                network.hosts.entry(id).and_modify(|host| host.crash = Some(crash));
            }
            _ => return Err(format!("{name} is no command").into()),
        }
        Ok(())
    }

    fn status(&mut self, account: &str) -> String {
        let line = |(id, host): (&u32, &Host)| {
            let status = host.branch.status(account);
            let remark = match host.branch.halted() {
                Some(_) => ", stopped",
                None if status.recovering => ", recovering",
                None => "",
            };
            let waiting = if status.waiting > 0 {
                format!(", {} waiting", status.waiting)
            } else {
                "".into()
            };
            format!(
                "branch {}: balance {}, rights {}{waiting}{remark}\n",
                name(*id),
                status.balance,
                status.rights
            )
        };
        self.network().hosts.iter().map(line).collect()
    }

    /// Writes down what has happened, and gives the sessions their new tokens.
    fn transcribe(&mut self) -> Result<String> {
        let mut text = String::new();
        for (at, seen) in std::mem::take(&mut self.network().seen) {
            let is_shown = |kind: &str| kind == "warning" || self.shown.iter().any(|k| k == kind);
            let line = match seen {
                Seen::Message { from, to, envelope, is_lost } => {
                    let (kind, details) = transcript::message(&envelope.message);
                    let lost = if is_lost { " (lost)" } else { "" };
                    let what = format!("{kind} {details}");
                    is_shown(&kind)
                        .then(|| format!("{} → {}  {}{lost}", name(from), name(to), what.trim()))
                }
                Seen::Reply(id, call, response) => {
                    let session = self.calls[call as usize].as_ref();
                    let token = response.as_ref().ok().and_then(|reply| reply.token.clone());
                    self.sessions.extend(session.cloned().zip(token));
                    let who = session.map_or("customer", String::as_str);
                    Some(format!("{} → {who}  {}", name(id), transcript::response(&response)))
                }
                Seen::Event(id, event) => transcript::event(&event)
                    .filter(|(kind, _)| is_shown(kind))
                    .map(|(_, what)| format!("{} {what}", name(id))),
                Seen::Crash(id) => Some(format!("{id} is killed, and starts again")),
                Seen::Halt(id, reason) => Some(format!("{} stops: {reason}", name(id))),
            };
            let Some(line) = line else { continue };
            if std::mem::replace(&mut self.clock, at) != at {
                writeln!(text, "at {}", show_duration(at - Time(0)))?;
            }
            writeln!(text, "{line}")?;
        }
        Ok(text)
    }
}

fn word<'a>(args: &mut ArgumentConsumer<'a>) -> Result<&'a str> {
    Ok(args.next_pos().ok_or("an argument is missing")?)
}

fn words<'a>(args: &mut ArgumentConsumer<'a>) -> impl Iterator<Item = &'a str> {
    std::iter::from_fn(|| args.next_pos())
}

fn key<T>(args: &mut ArgumentConsumer<'_>, name: &str, default: &str) -> Result<T>
where
    T: std::str::FromStr<Err: Error + 'static>,
{
    Ok(args.take_key(name).unwrap_or(default).parse()?)
}
