//! The command `import`. Every payment has an id, so it keeps no record of how far it has got.

use std::path::Path;

use super::sheet::{self, Sheet};
use crate::bank::{Customer, Done, Escaped, Outbox, Target, count, limits};
use crate::cli::outputs::print_or_fail;
use crate::cli::progress::Progress;
use crate::cli::{Exit, interruption, logging};
use crate::grpc::{Client, now};
use crate::scenario::{decode, read_bytes};

const FAULTS_TOLD: usize = 100;
const ADVICE: &str = "Run the import again to go on: no row is paid twice";

/// Reads and checks the whole file.
pub(super) fn read(path: &Path) -> Result<Sheet, Exit> {
    let name = path.to_string_lossy();
    let sheet = sheet::read(&decode(&name, read_bytes(path)?)?).map_err(|faults| {
        let told = faults.iter().take(FAULTS_TOLD).map(|it| format!("{}: {it}\n", Escaped(&name)));
        let all = count(faults.len() as u64, "error");
        Exit::Usage(format!(
            "{}Nothing was paid, because the file has {all}",
            told.collect::<String>()
        ))
    })?;
    for warning in sheet.warnings.iter().take(FAULTS_TOLD) {
        logging::say(format_args!("{}: warning: {warning}", Escaped(&name)));
    }
    Ok(sheet)
}

/// Makes the payments in order, and prints each refusal. Returns how many there were.
pub(super) async fn pay(
    Sheet { payments, .. }: &Sheet,
    client: &Client,
    customer: &mut Customer,
    target: Target,
) -> Result<usize, Exit> {
    let mut interrupted = std::pin::pin!(interruption()?);
    let mut progress = Progress::new(payments.len() as u64, "payments", "", false);
    let (mut answered, mut refused, mut earlier) = (0, 0, 0);
    for part in payments.chunks(limits::BATCH) {
        let mut outbox = Outbox::new(false);
        customer.begin(now(), target, part.iter().map(|(_, it)| it.clone()).collect(), &mut outbox);
        let (done, failure) = tokio::select! {
            ended = client.complete(customer, &mut outbox, |_| {}) => ended,
            () = &mut interrupted => return Err(Exit::Failed(format!("interrupted. {ADVICE}"))),
        };
        for ((row, payment), Done { answer, .. }) in part.iter().zip(&done) {
            if let Some((refusal, id)) = answer.refusal.zip(payment.payment_id()) {
                refused += 1;
                print_or_fail(format!(
                    "row {row}: \"{}\" is refused: {refusal}",
                    Escaped(id.text())
                ))?;
            } else {
                earlier += usize::from(answer.repeated);
            }
        }
        answered += done.len();
        progress.show(answered as u64);
        if let Some(failure) = failure {
            let (row, _) = &payments[answered];
            let why =
                failure.last_try.map_or(failure.text, |(at, why)| format!("at branch {at}: {why}"));
            return Err(Exit::Failed(format!(
                "stopped at row {row}, {why}\nThe rows above it stand. {ADVICE}"
            )));
        }
    }
    let (all, now) = (count(answered as u64, "payment"), answered - refused - earlier);
    print_or_fail(format!("{all}: {now} made now, {earlier} made before, {refused} refused"))?;
    Ok(refused)
}
