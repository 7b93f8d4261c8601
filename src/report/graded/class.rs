//! The page for a class: a row for each submission, with a link to its report.

use std::fmt::{self, Formatter};

use super::page::{STYLE, class_of};
use crate::grade::{Mark, Marksheet};
use crate::report::page;
use crate::report::text::{Markup, shorten};

/// The characters that are shown of a first mistake.
const MISTAKE: usize = 300;

/// Each row has a submission's name, the address of its report, and its grades.
pub(crate) fn class_page(
    title: &str,
    notes: &[String],
    rows: &[(&str, String, &Marksheet)],
) -> String {
    page::file(title, STYLE, &Table { notes, rows }, false)
}

struct Table<'a> {
    notes: &'a [String],
    rows: &'a [(&'a str, String, &'a Marksheet)],
}

impl fmt::Display for Table<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("<section id=\"class\">\n")?;
        self.notes.iter().try_for_each(|note| writeln!(f, "<p>{}</p>", Markup(note)))?;
        f.write_str("<table>\n<thead><tr><th>Submission</th><th>Points</th>")?;
        for score in self.rows.iter().take(1).flat_map(|(.., sheet)| &sheet.scores) {
            write!(f, "<th>{}</th>", Markup(score.name.trim_start_matches("seeded ")))?;
        }
        f.write_str("<th>First mistake, or note</th></tr></thead>\n<tbody>\n")?;
        for (name, address, sheet) in self.rows {
            let (name, address, class) = (Markup(name), Markup(address), class_of(sheet.mark()));
            let points = sheet.points();
            write!(
                f,
                r#"<tr><th><a href="{address}">{name}</a></th><td class="{class}"><b>{points}</b></td>"#
            )?;
            for score in &sheet.scores {
                let points = if score.mark == Mark::NotJudged {
                    "?".into()
                } else {
                    score.points.to_string()
                };
                write!(f, r#"<td class="{}">{points}</td>"#, class_of(score.mark))?;
            }
            let remark = sheet.first_mistake().or(sheet.notes.first().cloned()).unwrap_or_default();
            writeln!(f, "<td>{}</td></tr>", Markup(&shorten(&remark, MISTAKE)))?;
        }
        f.write_str("</tbody>\n</table>\n</section>\n")
    }
}
