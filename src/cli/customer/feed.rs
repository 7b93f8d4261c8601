//! The command `feed`.

use std::fmt::Write;
use std::time::Duration;

use clap::Args;
use serde_json::Value;

use super::statement::moment;
use crate::api::{Feed, Leg, Paid};
use crate::bank::count;
use crate::cli::outputs::print_or_fail;
use crate::cli::{Exit, logging};
use crate::wire::write_name;

const POLL: Duration = Duration::from_millis(100);

#[derive(Args)]
pub(super) struct FeedArguments {
    /// Go on after the line that has this cursor
    #[arg(long, value_name = "CURSOR", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub after: Option<String>,
    /// Wait for more payments, until it is interrupted
    #[arg(long)]
    follow: bool,
}

pub(super) async fn print(arguments: &FeedArguments, mut feed: Feed) -> Result<(), Exit> {
    let mut is_at_beginning = arguments.after.is_none();
    loop {
        let payments = feed.read().await.map_err(|error| Exit::Failed(error.to_string()))?;
        let earlier = feed.earlier.unwrap_or(0);
        if std::mem::take(&mut is_at_beginning) && earlier > 0 {
            logging::say(format_args!(
                "warning: the feed begins after {} of which this branch's journal lacks some or all",
                count(earlier, "write")
            ));
        }
        if !payments.is_empty() {
            print_or_fail(payments.iter().map(line).collect::<Vec<_>>().join("\n"))?;
        }
        match (feed.is_at_end(), arguments.follow) {
            (true, false) => return Ok(()),
            (true, true) => tokio::time::sleep(POLL).await,
            (false, _) => {}
        }
    }
}

fn line(Paid { write, time, id, holder, legs, cursor }: &Paid) -> String {
    let (name, time) = (write_name(*write), Value::from(time.map(moment)));
    let branch = write.origin.replica;
    let [id, holder] = [id.clone(), holder.map(|it| format!("{it:016x}"))].map(Value::from);
    let mut text = format!(
        r#"{{"write": "{name}", "branch": {branch}, "time": {time}, "id": {id}, "holder": {holder}, "legs": ["#
    );
    for (index, Leg { from, to, money, reference }) in legs.iter().enumerate() {
        let [from, to, reference] = [from, to, reference].map(|text| Value::from(text.as_deref()));
        let comma = if index == 0 { "" } else { ", " };
        let _ = write!(
            text,
            r#"{comma}{{"from": {from}, "to": {to}, "money": {money}, "reference": {reference}}}"#
        );
    }
    text + &format!(r#"], "cursor": {}}}"#, Value::from(cursor.as_str()))
}
