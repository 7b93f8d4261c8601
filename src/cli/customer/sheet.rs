//! Reads a sheet of payments, as spreadsheets save it and as people type it.

use std::collections::HashMap;

use csv::{ReaderBuilder, StringRecord};

use crate::bank::{Escaped, Money, Operation, PaymentId, Text, likeness, parse_amount, tell_apart};

const COLUMNS: [&str; 6] = ["id", "kind", "account", "to", "money", "reference"];
const OPTIONAL: [&str; 2] = ["to", "reference"];
const KINDS: [&str; 4] = ["deposit", "withdraw", "withdrawal", "transfer"];
/// How many rows may stand above the header, such as a title.
const TITLE_ROWS: usize = 20;

#[derive(Debug, Default)]
pub(super) struct Sheet {
    /// Each with its first row, as a spreadsheet numbers them.
    pub payments: Vec<(u64, Operation)>,
    pub warnings: Vec<String>,
    /// The first spelling of each account, by its likeness.
    accounts: HashMap<String, Text>,
}

struct Row {
    number: u64,
    cells: Vec<String>,
    /// Whether a quote that is never closed has swallowed the rest of the file.
    is_open: bool,
}

/// Reads every row, or gives every fault with its row.
pub(super) fn read(text: &str) -> Result<Sheet, Vec<String>> {
    let (separator, above) = find_header(text).map_err(|fault| vec![fault])?;
    let mut rows = rows(text, separator).skip(above);
    let header = rows.next().expect("the header was found");
    let places =
        places(&header).map_err(|fault| vec![format!("row {}: {fault}", header.number)])?;
    let is_unread =
        |(at, name): &(usize, &String)| !places.contains(&Some(*at)) && !name.is_empty();
    let unread = header.cells.iter().enumerate().filter(is_unread);
    let unread = unread.map(|(_, name)| format!("the column \"{}\" is not read", Escaped(name)));
    let mut sheet = Sheet { warnings: unread.collect(), ..Sheet::default() };

    let (mut faults, mut first_rows) = (Vec::new(), HashMap::new());
    for row in
        rows.filter(|row| row.cells != header.cells && row.cells.iter().any(|it| !it.is_empty()))
    {
        let added = leg(&row, &header, places).and_then(|(id, leg)| {
            let first = *first_rows.entry(id.text().clone()).or_insert(row.number);
            sheet.add(row.number, first, id, leg)
        });
        faults.extend(added.err().map(|fault| format!("row {}: {fault}", row.number)));
    }
    if faults.is_empty() { Ok(sheet) } else { Err(faults) }
}

impl Sheet {
    /// Adds a row, whose id was first seen in the row `first`.
    fn add(&mut self, row: u64, first: u64, id: PaymentId, leg: Operation) -> Result<(), String> {
        for (name, _) in leg.changes() {
            let spelling = self.accounts.entry(likeness(name)).or_insert_with(|| name.clone());
            if spelling != name {
                self.warnings.push(format!("row {row}: {}", tell_apart(name, spelling)));
            }
        }
        match self.payments.last_mut() {
            _ if row == first => self.payments.push((row, leg.with_id(id))),
            Some((last, payment)) if *last == first => {
                if payment.legs().contains(&leg) {
                    return Err(
                        "it is the same as a row just above, and would be paid as a second \
                                leg: delete it, or give it a reference of its own"
                            .into(),
                    );
                }
                *payment = Operation::Payment {
                    legs: [payment.legs(), &[leg]].concat().into(),
                    id: Some(id),
                };
            }
            _ => {
                return Err(format!(
                    "the id \"{}\" is also in row {first}: give each payment its own, and keep the \
                     legs of one together",
                    Escaped(id.text())
                ));
            }
        }
        self.payments.last().map_or(Ok(()), |(_, payment)| payment.validate())
    }
}

fn rows(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let mut builder = ReaderBuilder::new();
    let builder = builder.has_headers(false).flexible(true).delimiter(separator);
    let (mut reader, mut record, mut number) =
        (builder.from_reader(text.as_bytes()), StringRecord::new(), 0);
    std::iter::from_fn(move || {
        let from = reader.position().byte() as usize;
        // Text that is in memory, in rows of any length, cannot fail to be read.
        reader.read_record(&mut record).ok()?.then_some(())?;
        let raw = &text[from..reader.position().byte() as usize];
        // The reader passes over empty lines, which a spreadsheet counts.
        let skipped = &raw[..raw.len() - raw.trim_start_matches(['\r', '\n']).len()];
        let skipped =
            skipped.strip_prefix('\n').filter(|_| text[..from].ends_with('\r')).unwrap_or(skipped);
        number += 1 + skipped.replace("\r\n", "\n").len() as u64;
        let is_open =
            raw.matches('"').count() % 2 == 1 && record.iter().any(|it| it.contains(['\r', '\n']));
        Some(Row { number, cells: record.iter().map(clean).collect(), is_open })
    })
}

/// A cell without the space around it, and without what keeps `="007"` from being a number.
fn clean(cell: &str) -> String {
    let cell =
        cell.trim_matches(|it: char| it.is_whitespace() || ['\u{feff}', '\u{200b}'].contains(&it));
    let quoted = cell
        .strip_prefix('=')
        .unwrap_or(cell)
        .strip_prefix('"')
        .and_then(|it| it.strip_suffix('"'));
    quoted.filter(|_| cell.starts_with('=')).unwrap_or(cell).into()
}

fn is_among(cell: &str, names: &[&str]) -> bool {
    names.iter().any(|name| cell.eq_ignore_ascii_case(name))
}

/// The separator, and how many rows stand above the header.
fn find_header(text: &str) -> Result<(u8, usize), String> {
    let found = [b',', b';', b'\t', b'|'].into_iter().find_map(|separator| {
        let is_header =
            |row: &Row| row.cells.iter().filter(|it| is_among(it, &COLUMNS)).count() > 1;
        Some((
            separator,
            rows(text, separator).take(TITLE_ROWS + 1).position(|row| is_header(&row))?,
        ))
    });
    let (separator, above) = found.ok_or_else(|| {
        format!("it has no header: save it as CSV, and begin it with the row {}", COLUMNS.join(","))
    })?;
    let is_payment =
        |row: &Row| row.cells.len() > 2 && row.cells.iter().any(|it| is_among(it, &KINDS));
    match rows(text, separator).take(above).find(is_payment) {
        Some(row) => Err(format!("row {}: a payment stands above the header", row.number)),
        None => Ok((separator, above)),
    }
}

/// Where each of [`COLUMNS`] is.
fn places(header: &Row) -> Result<[Option<usize>; 6], String> {
    let mut places = [None; _];
    for (name, place) in COLUMNS.into_iter().zip(&mut places) {
        let mut found = (0..header.cells.len()).filter(|at| is_among(&header.cells[*at], &[name]));
        *place = found.next();
        if found.next().is_some() {
            return Err(format!("the header has the column \"{name}\" twice"));
        } else if place.is_none() && !OPTIONAL.contains(&name) {
            return Err(format!(
                "the header has no column \"{name}\": name them {}",
                COLUMNS.join(",")
            ));
        }
    }
    Ok(places)
}

fn leg(
    row: &Row,
    header: &Row,
    places: [Option<usize>; 6],
) -> Result<(PaymentId, Operation), String> {
    let is_unnamed = |at: usize| header.cells.get(at).is_none_or(String::is_empty);
    // A first column without a name numbers the rows.
    let mut spilt = row.cells.iter().enumerate().skip(1).filter(|(at, _)| is_unnamed(*at));
    if row.is_open {
        return Err("a quote is opened and never closed".into());
    } else if spilt.any(|(_, cell)| !cell.is_empty()) {
        return Err("it has more cells than the header: put quotes around a cell that has the separator in it".into());
    }
    let [id, kind, account, to, money, reference] =
        places.map(|at| at.and_then(|at| row.cells.get(at)).map_or("", String::as_str));
    let next = places[4].and_then(|at| row.cells.get(at + 1)).map_or("", String::as_str);
    let is_group = next.len() == 3 && next.bytes().all(|byte| byte.is_ascii_digit());
    // An unquoted 1,000 fills a row that had left out its last cell, or adds one to a full row.
    if is_group && money.len() <= 3 && (next == "000" || row.cells.len() > header.cells.len()) {
        return Err(format!(
            "{money},{next} can be read two ways, as one amount or as two cells: write the amount without a mark between the thousands"
        ));
    }
    if id.is_empty() {
        return Err("it has no id, which is what keeps it from being paid twice".into());
    }
    if let Some(cell) = [id, account, to].into_iter().find(|cell| is_rounded(cell)) {
        return Err(format!(
            "a spreadsheet has rounded a long number to {cell}: format its column as text, and enter it again"
        ));
    }
    let (account, money) = (Text::from(account), amount(money)?);
    let mut leg = match kind.to_lowercase().as_str() {
        "deposit" => Operation::Deposit { account, money, reference: None },
        "withdraw" | "withdrawal" => Operation::Withdraw { account, money, reference: None },
        "transfer" if to.is_empty() => {
            return Err("a transfer needs an account under \"to\"".into());
        }
        "transfer" => Operation::Transfer { account, to: to.into(), money, reference: None },
        _ => {
            let shown: String = kind.chars().take(40).collect();
            return Err(format!(
                "the kind is \"{}\": write deposit, withdraw or transfer",
                Escaped(&shown)
            ));
        }
    };
    if leg.to().is_none() && !to.is_empty() {
        return Err(format!(
            "a {} has no \"to\": its account goes under \"account\"",
            leg.interface()
        ));
    }
    leg.set_reference(reference)?;
    Ok((PaymentId::new(id), leg))
}

/// Whether a cell is like `1.23457E+15`, which may stand for many different numbers.
fn is_rounded(cell: &str) -> bool {
    cell.contains("E+") && cell.replace(',', ".").parse::<f64>().is_ok()
}

/// Reads an amount that may have its thousands parted, and a comma or a dot before its fraction.
fn amount(cell: &str) -> Result<Money, String> {
    let marks = |letter: char| letter.is_whitespace() || ",.'’".contains(letter);
    let groups: Vec<_> = cell.split(marks).collect();
    let between: Vec<_> = cell.matches(marks).collect();
    let is_grouped = |groups: &[&str], between: &[&str]| {
        (1..=3).contains(&groups[0].len())
            && !groups[0].starts_with('0')
            && groups[1..].iter().all(|group| group.len() == 3)
            && between.iter().all(|mark| *mark == between[0])
    };
    let Some(((last, before), (fraction, whole))) = between.split_last().zip(groups.split_last())
    else {
        return parse_amount(cell);
    };
    let may_part_fraction = [",", "."].contains(last) && !before.contains(last);
    match (is_grouped(&groups, &between), may_part_fraction) {
        _ if !groups.concat().bytes().all(|byte| byte.is_ascii_digit()) => parse_amount(cell),
        (true, true) => Err(format!(
            "the amount {cell} can be read two ways: write it without a mark between the thousands, and without a fraction"
        )),
        (true, false) => parse_amount(&groups.concat()),
        (false, true) if before.is_empty() || is_grouped(whole, before) => {
            parse_amount(&format!("{}.{fraction}", whole.concat()))
        }
        _ => parse_amount(cell),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEADER: &str = "id,kind,account,to,money,reference\n";

    fn payments(text: &str) -> Vec<Operation> {
        read(text).unwrap().payments.into_iter().map(|(_, payment)| payment).collect()
    }

    #[test]
    fn a_sheet_means_the_same_however_it_was_saved() {
        let plain = payments(&format!(
            "{HEADER}007,deposit,ann,,1200,\no-1,transfer,ann,bob,95,\"a, b\"\no-1,withdraw,ann,,5,\n"
        ));
        assert_eq!(
            plain.iter().map(|it| (it.legs().len(), it.money().0)).collect::<Vec<_>>(),
            [(1, 1200), (2, 100)]
        );
        for text in [
            "sep=;\r\nMarch\r\n\r\nMoney;ID; Kind ;account;to;reference;note\r\n1.200,00;\"=\"\"007\"\"\";Deposit;ann;;;x\r\n;;;\r\n\
             95;o-1;TRANSFER;ann ;bob;a, b\r\nMoney;ID; Kind ;account;to;reference;note\r\n5,0;o-1;withdrawal;ann",
            "\tid\tkind\taccount\tto\tmoney\treference\r0\t007\tdeposit\tann\t\t1\u{a0}200\t\t\r\
             1\to-1\ttransfer\tann\tbob\t95.00\ta, b\r2\to-1\twithdraw\tann\t\t5\t\r",
        ] {
            assert_eq!(payments(text), plain, "{text}");
        }
    }

    #[test]
    fn every_fault_is_given_with_the_row_that_a_spreadsheet_shows() {
        let rows = [
            ("a,deposit,ann,,5,\"two\r\nlines\"", ""),
            ("", ""),
            ("b,deposit,ann,,\"1,000\",", "two ways"),
            ("c,deposit,ann,,1.000,", "two ways"),
            ("d,deposit,ann,,1,000,rent", "more cells"),
            ("d2,deposit,ann,,1,250,", "two ways"),
            ("d3,deposit,ann,,1,000", "two ways"),
            ("e,deposit,ann,,\"12,50\",", "fractional"),
            ("f,deposit,ann,,$5,", "not a whole number"),
            ("g,pay,ann,,5,", "the kind is \"pay\""),
            ("h,transfer,ann,,5,", "needs an account"),
            ("i,deposit,,ann,5,", "has no \"to\""),
            ("j,deposit,,,5,", "account name is empty"),
            (",,,,500,total", "no id"),
            ("1.23457E+15,deposit,ann,,5,", "rounded"),
            ("k,deposit,ann,,5,", ""),
            ("k,deposit,ann,,5,", "second leg"),
            ("a,deposit,bob,,5,", "also in row 2"),
            ("l,deposit,ann,,5,\"rent\r\nm,deposit,ann,,5,", "never closed"),
        ];
        for end in ["\n", "\r\n", "\r"] {
            let text =
                [HEADER.trim()].into_iter().chain(rows.map(|(row, _)| row)).collect::<Vec<_>>();
            let mut faults = read(&text.join(end)).unwrap_err().into_iter();
            for (number, (_, cause)) in (2..).zip(rows).filter(|(_, (_, cause))| !cause.is_empty())
            {
                let fault = faults.next().unwrap();
                assert!(
                    fault.starts_with(&format!("row {number}: ")) && fault.contains(cause),
                    "{fault}"
                );
            }
            assert_eq!(faults.next(), None);
        }
    }

    #[test]
    fn an_unread_column_and_an_account_that_looks_like_a_slip_are_warned_of() {
        let sheet =
            read("id,kind,account,money,fee\na,deposit,ann,5,1\nb,withdraw,Ann,5,1").unwrap();
        let slip = r#"row 3: "Ann" is another account than "ann""#;
        assert_eq!(sheet.warnings, [r#"the column "fee" is not read"#, slip]);
    }

    #[test]
    fn a_header_must_name_its_columns_once_and_stand_above_the_payments() {
        for (text, cause) in [
            ("a,deposit,ann,,5,\n", "no header"),
            ("id,kind,account,amount\n", "no column \"money\""),
            ("id,kind,account,money,ID\n", "\"id\" twice"),
            ("a,deposit,ann,5\nid,kind,account,money\n", "row 1: a payment stands above"),
        ] {
            assert!(read(text).unwrap_err()[0].contains(cause), "{text}");
        }
    }
}
