//! The report: one HTML file with the verdict, the result, the diagram and the log.
//!
//! All of it is there without the script, which only ties the diagram to the log and the states.

use std::collections::BTreeSet;
use std::fmt::{self, Formatter};

use super::ending::Failure;
use super::scene::Scene;
use super::state::States;
use super::text::{Markup, elapsed, shorten};
use super::timeline::{Lane, Timeline};
use super::{Picture, setup, svg};
use crate::bank::{Event, Outcome, count};
use crate::check::{Verdict, Violation};
use crate::history::{lines, timestamp};

pub(super) const STYLE: &str = include_str!("page.css");
pub(super) const SCRIPT: &str = include_str!("page.js");

/// The most entries that are shown of a result, and the characters of one entry or log line.
const ENTRIES: usize = 200;
const CHARACTERS: usize = 2_000;

/// A diagram wider than this gets the page's whole width, with the log below it.
const WIDE: i32 = 900;

const ENLARGE: &str = r#"<button class="enlarge" aria-pressed="false">Enlarge</button>"#;

/// All that is shown of a run. As text it is the part that a report and the playground share.
pub(super) struct Page<'a> {
    pub verdict: &'a Verdict,
    pub picture: &'a Picture,
    pub differences: Option<&'a [String]>,
    pub timeline: &'a Timeline<'a>,
    pub states: &'a States,
    pub scene: &'a Scene<'a>,
}

impl fmt::Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.setup(f)?;
        f.write_str("<div class=\"summary\">\n")?;
        self.verdict(f)?;
        self.result(f)?;
        f.write_str("</div>\n")?;
        if !self.timeline.omissions.is_empty() {
            writeln!(f, r#"<p id="omissions">{}</p>"#, Markup(&self.timeline.omissions.join(" ")))?;
        }
        picture(f, self.timeline, self.scene)?;
        self.branches(f)?;
        self.log(f)?;
        // Without `<`, nothing in the data can end its element.
        let states = serde_json::to_string(&self.states.snapshots).map_err(|_| fmt::Error)?;
        let states = states.replace('<', "\\u003c");
        writeln!(f, "</main>\n<script id=\"snapshots\" type=\"application/json\">{states}</script>")
    }
}

/// Opens the page's main part, and writes the diagram with its controls.
pub(super) fn picture(
    f: &mut Formatter<'_>,
    timeline: &Timeline<'_>,
    scene: &Scene<'_>,
) -> fmt::Result {
    let (diagram, width) = svg::parts(timeline, scene);
    let class = if width > WIDE { "wide" } else { "" };
    writeln!(
        f,
        r#"<main class="{class}">
<section id="picture">
<header><h2>Diagram</h2>
<button id="previous" title="Left arrow key, or Alt+P from anywhere">Previous</button>
<button id="next" title="Right arrow key, or Alt+N from anywhere">Next</button>
<label><input id="hide" type="checkbox"> Hide what comes next</label>
<span><button id="smaller" aria-label="Zoom out">−</button>
<button id="fit">Fit</button>
<button id="larger" aria-label="Zoom in">+</button></span></header>
<div id="diagram" tabindex="0" role="group" aria-label="Diagram"><div id="sheet" style="width: {width}px">
{diagram}</div></div>
</section>"#
    )
}

/// A whole page, with more `style` than the usual. One that has a run gets the script for it.
pub(super) fn file(title: &str, style: &str, body: &dyn fmt::Display, has_run: bool) -> String {
    let title = Markup(title);
    let script = match has_run {
        true => format!("<script type=\"module\">\n{SCRIPT}\nshowRun();\n</script>\n"),
        false => String::new(),
    };
    format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'">
<title>{title}</title>
<style>
{STYLE}{style}</style>
</head>
<body>
<h1>{title}</h1>
<div id="run">
{body}</div>
{script}</body>
</html>
"#
    )
}

impl Page<'_> {
    pub fn file(&self, title: &str) -> String {
        file(title, "", self, true)
    }

    fn verdict(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Verdict { violations, total, notes, .. } = self.verdict;
        let (class, headline) = if self.verdict.is_unjudged() {
            ("unjudged", "Not judged".into())
        } else if self.verdict.is_clean() {
            ("good", "No violation".into())
        } else {
            ("bad", count(*total, "violation"))
        };
        let mut extent = self.verdict.extent();
        extent[..1].make_ascii_uppercase();
        let (mut class, mut lead) = (class, format!("<h2>{headline}</h2>"));
        let mut reasons = String::new();
        if let Some(Failure { headline: failed, lines, is_certain }) = &self.scene.failure {
            class = if *is_certain || class == "bad" { "bad" } else { "unjudged" };
            lead = format!("<h2>{failed}</h2>");
            reasons.extend(
                lines.iter().map(|line| format!("<p class=\"why\">{}</p>\n", Markup(line))),
            );
            extent = format!("{headline} in what was recorded. {extent}");
        }
        writeln!(
            f,
            "<section id=\"verdict\" class=\"{class}\">\n{lead}\n\
             <p id=\"so-far\" role=\"status\"></p>\n{reasons}<p class=\"extent\">{extent}. Guarantees checked: {}.</p>\n<ol>",
            self.verdict.guarantee_names(),
        )?;
        for (violation, mark) in violations.iter().zip(&self.scene.violations) {
            write!(f, "<li><b>{}</b>: {} ", violation.kind, Markup(&violation.story))?;
            let mark = mark.map(|mark| &self.scene.marks[mark]);
            match mark.map(|mark| svg::tie(&self.named(violation, &mark.moments), mark.when.1)) {
                Some(tie) => writeln!(f, "<button {tie}>Show</button></li>")?,
                None => writeln!(f, "<i>(Outside the part that is shown.)</i></li>")?,
            }
        }
        f.write_str("</ol>\n")?;
        if let more @ 1.. = total.saturating_sub(violations.len() as u64) {
            writeln!(f, "<p>And {} of the same kinds.</p>", count(more, "more violation"))?;
        }
        notes.iter().try_for_each(|note| writeln!(f, "<p>Note: {}</p>", Markup(note)))?;
        f.write_str("</section>\n")
    }

    /// The moments of all that a story names: its `own`, the taking of its writes, and what came before.
    fn named(&self, Violation { about, .. }: &Violation, own: &[usize]) -> Vec<usize> {
        let entries = self.timeline.entries.iter().enumerate();
        let named = entries.filter(|(_, entry)| match entry.event {
            Event::Served { outcome: Outcome::Answered(answer), .. } if !answer.repeated => {
                answer.write.is_some_and(|write| about.writes.contains(&write))
            }
            _ => about.earlier == Some(entry.index),
        });
        own.iter().copied().chain(named.map(|(moment, _)| moment)).collect()
    }

    fn setup(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Some(known) = self.timeline.setup else {
            return writeln!(
                f,
                r#"<p id="setup">The history does not say how the run was set.</p>"#
            );
        };
        f.write_str("<ul id=\"setup\" aria-label=\"How the run was set\">\n")?;
        for setup::Fact { text, is_unsafe } in setup::facts(known) {
            let class = if is_unsafe { r#" class="unsafe""# } else { "" };
            writeln!(f, "<li{class}>{}</li>", Markup(&text))?;
        }
        f.write_str("</ul>\n")
    }

    fn result(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let answers = self.picture.result().is_none().then(|| self.picture.answers());
        let answers = answers.filter(|answers| answers.get(0).is_some());
        let (class, headline) = match (self.picture.result(), self.differences) {
            (None, _) if answers.is_some() => ("", "No result, but these answers"),
            (None, _) => ("", "No result was recorded"),
            (_, None) => ("", "Result"),
            (_, Some([])) => ("good", "The result is as expected"),
            (_, Some(_)) => ("bad", "The result is not as expected"),
        };
        writeln!(f, "<section id=\"result\" class=\"{class}\">\n{ENLARGE}<h2>{headline}</h2>")?;
        for difference in self.differences.unwrap_or_default() {
            writeln!(f, r#"<p class="difference">{}</p>"#, Markup(difference))?;
        }
        if let Some(result) = self.picture.result().or(answers.as_ref()) {
            let entries = result.as_array().map_or(std::slice::from_ref(result), Vec::as_slice);
            f.write_str("<pre>")?;
            for entry in entries.iter().take(ENTRIES) {
                writeln!(f, "{}", Markup(&shorten(&entry.to_string(), CHARACTERS)))?;
            }
            match entries.len() {
                0 => f.write_str("[]")?,
                1..=ENTRIES => {}
                all => write!(f, "and {} more", all - ENTRIES)?,
            }
            f.write_str("</pre>\n")?;
        }
        f.write_str("</section>\n")
    }

    fn branches(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(
            f,
            r#"<section id="states">
<header><h2>Branches</h2><span id="moment" role="status"></span>{ENLARGE}</header>
<div><table>
<thead><tr><th>Branch</th><th>Write set</th><th>Balances and details</th></tr></thead>
<tbody>
"#,
        )?;
        for lane in &self.timeline.lanes {
            if let Lane::Branch(id) = lane {
                writeln!(f, r#"<tr data-branch="{id}"><th>{id}</th><td></td><td></td></tr>"#)?;
            }
        }
        f.write_str("</tbody>\n</table></div>\n</section>\n")
    }

    /// The log has its verbose lines about events too, so that every mark has a line.
    fn log(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Timeline { entries, start, utc_offset, .. } = self.timeline;
        writeln!(
            f,
            "<section id=\"log\">\n<header><h2>Log</h2>{ENLARGE}</header>\n<ol tabindex=\"0\">"
        )?;
        let marks = self.scene.marks.iter().filter(|mark| mark.violated);
        let violated: BTreeSet<_> = marks.flat_map(|mark| &mark.moments).collect();
        for (moment, entry) in entries.iter().enumerate() {
            let class = if violated.contains(&moment) { r#" class="violated""# } else { "" };
            let (stamp, since) = (timestamp(entry.at, *utc_offset), elapsed(entry.at - *start));
            for line in lines(entry.event, true) {
                writeln!(
                    f,
                    r#"<li data-moment="{moment}"{class}><time title="{stamp}">{since}</time><span>{}</span></li>"#,
                    Markup(&shorten(&line.text, CHARACTERS)),
                )?;
            }
        }
        f.write_str("</ol>\n</section>\n")
    }
}
