//! The commands `statement` and `accounts`, and their output in JSON or CSV.

use std::time::SystemTime;

use chrono::{DateTime, Local, NaiveDate, NaiveDateTime, NaiveTime, SecondsFormat, Utc};
use clap::Subcommand;
use serde_json::Value;

use super::look_alikes;
use crate::bank::{Customer, Failure, Money, Period, StatementLine, Target, check_dots};
use crate::cli::{csv, logging};
use crate::grpc::Client;
use crate::wire::write_name;

const LINE_COLUMNS: [&str; 9] =
    ["change", "balance", "kind", "other_account", "branch", "time", "write", "reference", "id"];
const ACCOUNT_COLUMNS: [&str; 2] = ["account", "balance"];

#[derive(Clone, Debug, Subcommand)]
pub(super) enum Listing {
    /// Show what happened to the account, oldest first
    Statement {
        /// List only the last N payments
        #[arg(long, value_name = "N", allow_negative_numbers = true)]
        last: Option<u64>,
        /// List only the payments since a day (2026-03-01), a moment (2026-03-01T09:30:00Z), or so long ago (2h, 30days)
        #[arg(long, value_name = "TIME", value_parser = parse_time)]
        since: Option<SystemTime>,
        /// List only the payments before this, written as for --since. A day means its beginning
        #[arg(long, value_name = "TIME", value_parser = parse_time)]
        until: Option<SystemTime>,
        /// Print CSV for a spreadsheet, and not JSON
        #[arg(long)]
        csv: bool,
    },
    /// List the accounts and their balances
    Accounts {
        /// Print CSV for a spreadsheet, and not JSON
        #[arg(long)]
        csv: bool,
    },
}

enum Cell {
    Number(i128),
    /// The program's own words.
    Word(String),
    /// A user's.
    Text(String),
    Empty,
}

impl Listing {
    /// Asks a branch, and returns what is to be printed.
    pub async fn fetch(
        &self,
        client: &Client,
        customer: &mut Customer,
        target: Target,
        account: &str,
    ) -> Result<String, Failure> {
        match *self {
            Self::Statement { last, since, until, csv } => {
                let period =
                    Period { last, ..Period::ALL }.since(since.unwrap_or(SystemTime::UNIX_EPOCH));
                let period = until.map_or(period, |until| period.until(until));
                let statement = client.statement(customer, target, account, period).await?;
                if statement.is_diskless {
                    logging::say(
                        "note: the branch runs without --data-dir and keeps no past writes, so all is brought forward",
                    );
                }
                Ok(table(LINE_COLUMNS, statement.lines.into_iter().map(cells), csv))
            }
            Self::Accounts { csv } => {
                let accounts = client.accounts(customer, target).await?;
                look_alikes::warn_among(accounts.keys());
                let rows = accounts
                    .into_iter()
                    .map(|(name, Money(balance))| [Cell::Text(name), Cell::Number(balance)]);
                Ok(table(ACCOUNT_COLUMNS, rows, csv))
            }
        }
    }
}

fn parse_time(text: &str) -> Result<SystemTime, String> {
    let text = text.trim();
    if let Some(why) = doubt_about(text) {
        return Err(format!("it can be read two ways: {why}"));
    }
    let moment = DateTime::parse_from_rfc3339(text).ok().map(SystemTime::from);
    let day = || {
        let midnight = text.parse::<NaiveDate>().ok()?.and_time(NaiveTime::MIN);
        // Where summer time begins at midnight, the day begins an hour later.
        let mut hours = (0..2).map(|hours| midnight + chrono::Duration::hours(hours));
        hours.find_map(|time| time.and_local_timezone(Local).earliest()).map(SystemTime::from)
    };
    if let Some(time) = moment.or_else(day) {
        return Ok(time);
    }
    check_dots(text)?;
    let ago =
        humantime::parse_duration(text).ok().and_then(|ago| SystemTime::now().checked_sub(ago));
    ago.ok_or_else(|| "write it as 2026-03-01, 2026-03-01T09:30:00Z, 2h or 30days".into())
}

fn doubt_about(time: &str) -> Option<&'static str> {
    let parts: Vec<_> = time.split(['-', '/', '.']).collect();
    let is_date = parts.len() == 3 && parts.iter().all(|part| part.trim().parse::<u16>().is_ok());
    if is_date && parts[0].len() < 4 {
        Some("write the year first and in full, as in 2026-03-01")
    } else if time.split(|letter: char| !letter.is_alphabetic()).any(|unit| unit == "M") {
        Some("write min or months in place of M")
    } else if time.replacen(' ', "T", 1).parse::<NaiveDateTime>().is_ok() {
        Some("add its time zone, as in 2026-03-01T09:30:00Z or 2026-03-01T09:30:00+01:00")
    } else {
        None
    }
}

pub(super) fn moment(time: SystemTime) -> String {
    DateTime::<Utc>::from(time).to_rfc3339_opts(SecondsFormat::Micros, true)
}

fn cells(line: StatementLine) -> [Cell; 9] {
    [
        Cell::Number(line.change.0),
        Cell::Number(line.balance.0),
        Cell::Word(line.kind.name().into()),
        line.other_account.map_or(Cell::Empty, Cell::Text),
        line.write.map_or(Cell::Empty, |id| Cell::Number(id.origin.replica.into())),
        line.time.map(moment).map_or(Cell::Empty, Cell::Word),
        line.write.map(write_name).map_or(Cell::Empty, Cell::Word),
        line.reference.map_or(Cell::Empty, Cell::Text),
        line.payment_id.map_or(Cell::Empty, Cell::Text),
    ]
}

/// One row to a line, in either format.
fn table<const N: usize>(
    columns: [&str; N],
    rows: impl Iterator<Item = [Cell; N]>,
    csv: bool,
) -> String {
    if csv {
        let rows = rows.map(|row| row.map(Cell::csv).join(",") + "\n");
        // Without the byte order mark, Excel does not read the file as UTF-8.
        return format!("\u{feff}{}\n{}", columns.join(","), rows.collect::<String>());
    }
    let object = |row: [Cell; N]| {
        let fields =
            columns.iter().zip(row).map(|(name, cell)| format!("\"{name}\": {}", cell.json()));
        format!("\n  {{{}}}", fields.collect::<Vec<_>>().join(", "))
    };
    format!("[{}\n]\n", rows.map(object).collect::<Vec<_>>().join(","))
}

impl Cell {
    fn json(self) -> String {
        match self {
            Self::Number(number) => number.to_string(),
            Self::Word(text) | Self::Text(text) => Value::from(text).to_string(),
            Self::Empty => "null".into(),
        }
    }

    fn csv(self) -> String {
        match self {
            Self::Number(number) => number.to_string(),
            Self::Word(word) => word,
            Self::Text(text) => csv::cell(&text),
            Self::Empty => String::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_reaches_a_spreadsheet_as_a_formula_a_number_or_a_date() {
        for (text, cell) in [
            ("Zoë, \"rent\"", r#""Zoë, ""rent""""#),
            ("=1+1", r#""'=1+1""#),
            ("\t@SUM(A:A)\n", r#""'\t@SUM(A:A)\n""#),
            ("a;=B", r#""'a;'=B""#),
            ("007", r#""'007""#),
            ("March 1", r#""'March 1""#),
            ("evt_1", r#""evt_1""#),
            ("user42", r#""user42""#),
            ("mar1", r#""'mar1""#),
            ("Sept-2", r#""'Sept-2""#),
            ("TRUE", r#""'TRUE""#),
        ] {
            assert_eq!(Cell::Text(text.into()).csv(), cell);
        }
    }
}
