//! What `customer` does with a session file itself: settling or resolving its write, and merging.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use serde_json::{Value, json};

use super::session_file::SessionFile;
use crate::api::Token;
use crate::bank::{Customer, Done, Escaped, Failure, Operation, Outbox, Refusal, Time, Timed};
use crate::cli::{Exit, logging};
use crate::grpc::{Client, entropy, now};
use crate::history::Recorder;
use crate::scenario::Plan;

#[derive(Clone, Debug, Subcommand)]
pub(super) enum SessionCommand {
    /// Say whether the session's unknown write was applied, and cancel it if it was not
    Resolve,
    /// Make the session owed all that another one is owed
    Merge {
        /// The other session's file, which stays as it is
        other: PathBuf,
    },
}

/// What a branch said of a session's pending writes.
pub(super) struct Findings {
    pub writes: Vec<(Operation, Done)>,
    /// Why the rest are not known.
    pub failure: Option<Failure>,
    /// The session afterwards.
    pub token: Token,
}

/// Has a customer `begin` on its pending write, and runs that to the end.
pub(super) async fn take_up(
    begin: fn(&mut Customer, Time, &mut Outbox) -> Option<Vec<Operation>>,
    Token { customer: id, saved }: Token,
    client: &Client,
    plan: &Plan,
    recorder: &mut Recorder,
) -> Result<Findings, Exit> {
    let mut customer = Customer::new(id, plan.branches.clone(), plan.pacing, entropy(), saved);
    customer.set_copies(plan.copies);
    let mut outbox = Outbox::new(recorder.is_observing());
    let operations = begin(&mut customer, now(), &mut outbox).unwrap_or_default();
    let mut recorded = Ok(());
    let record = |events: &[Timed]| {
        recorded = std::mem::replace(&mut recorded, Ok(())).and(recorder.record(events))
    };
    let (done, failure) = client.complete(&mut customer, &mut outbox, record).await;
    recorded?;
    let writes = operations.into_iter().zip(done).filter(|(operation, _)| operation.is_write());
    let token = Token { customer: id, saved: customer.saved() };
    Ok(Findings { writes: writes.collect(), failure, token })
}

/// Sends again a write that an earlier call gave up on. A call that only reads goes on without
/// that if the write's branch is down.
pub(super) async fn settle(
    client: &Client,
    plan: &Plan,
    file: &mut SessionFile,
    recorder: &mut Recorder,
) -> Result<(), Exit> {
    let Some(token) = file.token.clone() else { return Ok(()) };
    let Some(branch) = token.saved.pending.as_ref().map(|it| it.branch) else { return Ok(()) };
    let mut steps = plan.visits.iter().flat_map(|visit| &visit.steps);
    if steps.all(|step| !step.operation.is_write()) && client.is_down(branch, plan.pacing).await {
        logging::say(format_args!(
            "note: branch {branch} is down, so the earlier write there stays unknown. What is read \
             now may or may not show it"
        ));
        return Ok(());
    }
    let found = take_up(Customer::settle, token, client, plan, recorder).await?;
    file.save(found.token)?;
    for (operation, Done { branch, answer }) in found.writes {
        let outcome = (answer.refusal)
            .map_or("it is applied, once".into(), |refusal| format!("it was refused: {refusal}"));
        let what =
            operation.key().map_or(operation.money().to_string(), |key| Escaped(key).to_string());
        logging::say(format_args!(
            "note: settled the earlier {} of {what} at branch {branch}: {outcome}",
            operation.interface()
        ));
    }
    found.failure.map_or(Ok(()), |failure| {
        Err(Exit::Failed(format!(
            "an earlier write is not settled, so nothing new was sent: {}",
            failure.text
        )))
    })
}

impl Findings {
    /// The result of `resolve`: a JSON list with an entry for each write.
    pub fn to_json(&self) -> String {
        let entry = |(write, Done { branch, answer }): &(Operation, Done)| {
            let outcome = match answer.refusal {
                None => "applied",
                Some(Refusal::Cancelled) => "cancelled",
                Some(_) => "refused",
            };
            let mut entry = json!({
                "interface": write.interface(),
                "account": write.account(),
                "to": write.to(),
                "key": write.key(),
                "money": write.key().is_none().then(|| write.money()),
                "reference": write.reference(),
                "legs": write.has_legs().then(|| write.legs()),
                "branch": branch,
                "outcome": outcome,
            });
            entry.as_object_mut().into_iter().for_each(|all| all.retain(|_, it| !it.is_null()));
            entry
        };
        self.writes.iter().map(entry).collect::<Value>().to_string()
    }
}

/// The session in a file, which must hold one.
pub(super) fn existing(file: &SessionFile, path: &Path) -> Result<Token, Exit> {
    let missing = || Exit::Usage(format!("{}: there is no session in that file", path.display()));
    file.token.clone().ok_or_else(missing)
}

/// Adds the session in `other` to the one in `path`, which need not exist yet.
pub(super) fn merge(path: &Path, other: &Path) -> Result<(), Exit> {
    let theirs = existing(&SessionFile::open(other)?, other)?;
    let mut file = SessionFile::open(path)?;
    let merged = file.token.as_ref().unwrap_or(&theirs).merge(&theirs);
    let merged = merged.map_err(|error| Exit::Usage(error.to_string()))?;
    Ok(file.save(merged)?)
}
