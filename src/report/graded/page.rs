//! The report of one submission: its grades, and the run that has most to show.

use std::fmt::{self, Formatter};

use super::draw::sketch;
use crate::bank::count;
use crate::grade::{Mark, Marksheet};
use crate::report::page::{self, picture};
use crate::report::svg;
use crate::report::text::Markup;

pub(super) const STYLE: &str = include_str!("graded.css");

/// The report, as one HTML file.
pub(crate) fn page(title: &str, sheet: &Marksheet) -> String {
    page::file(title, STYLE, &Report(sheet), true)
}

/// The class that gives a mark its colour.
pub(super) fn class_of(mark: Mark) -> &'static str {
    match mark {
        Mark::Right => "good",
        Mark::NotJudged => "unjudged",
        Mark::Wrong => "bad",
    }
}

struct Report<'a>(&'a Marksheet);

impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self(sheet) = self;
        let sketch = sketch(sheet.exhibit.as_ref());
        self.grades(f)?;
        let mistakes = sheet.exhibit.iter().flat_map(|exhibit| &exhibit.mistakes);
        let told = Markup(&sketch.timeline.omissions.join(" ")).to_string();
        writeln!(
            f,
            "<div class=\"summary\"><section id=\"verdict\">\n<b>{told}</b>\n<p id=\"so-far\" role=\"status\"></p>\n<ol>"
        )?;
        for (mistake, mark) in mistakes.zip(&sketch.scene.violations) {
            write!(f, "<li>{} ", Markup(&mistake.text))?;
            if let Some(mark) = mark.map(|mark| &sketch.scene.marks[mark]) {
                write!(f, "<button {}>Show</button>", svg::tie(&mark.moments, mark.when.1))?;
            }
            f.write_str("</li>\n")?;
        }
        let hidden = if sketch.scene.marks.is_empty() { " hidden" } else { "" };
        writeln!(f, "</ol>\n</section></div>\n<div class=\"drawn\"{hidden}>")?;
        picture(f, &sketch.timeline, &sketch.scene)?;
        f.write_str(
            "<section id=\"log\">\n<header><h2>Log</h2><span id=\"moment\" role=\"status\"></span>\
             </header>\n<ol tabindex=\"0\">\n",
        )?;
        let violated = sketch.scene.marks.iter().filter(|mark| mark.violated);
        let violated: Vec<_> = violated.flat_map(|mark| &mark.moments).collect();
        for (moment, (when, text)) in sketch.log.iter().enumerate() {
            let class = if violated.contains(&&moment) { r#" class="violated""# } else { "" };
            let text = Markup(text);
            writeln!(
                f,
                r#"<li data-moment="{moment}"{class}><time>{when}</time><span>{text}</span></li>"#
            )?;
        }
        f.write_str(
            "</ol>\n</section>\n</main>\n</div>\n\
             <script id=\"snapshots\" type=\"application/json\">[]</script>\n",
        )
    }
}

impl Report<'_> {
    /// Each input's grade. The first that is not right is unfolded.
    fn grades(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self(sheet) = self;
        let (class, points, most) =
            (class_of(sheet.mark()), sheet.points(), count(sheet.scores.len() as u64, "point"));
        writeln!(f, "<section id=\"grades\" class=\"{class}\">\n<h2>{points} of {most}</h2>")?;
        sheet.summary().lines().try_for_each(|line| writeln!(f, "<p>{}</p>", Markup(line)))?;
        let first_wrong = sheet.scores.iter().position(|score| score.mark != Mark::Right);
        for (place, score) in sheet.scores.iter().enumerate() {
            let (headline, rest) = score.text.split_once('\n').unwrap_or((&score.text, ""));
            let open = if Some(place) == first_wrong { " open" } else { "" };
            write!(
                f,
                "<details class=\"{}\"{open}><summary><b>{}</b> <span>{}</span> {}</summary><pre>",
                class_of(score.mark),
                score.points,
                Markup(&score.name),
                Markup(headline),
            )?;
            let input =
                score.input.iter().flat_map(|text| ["the input:"].into_iter().chain(text.lines()));
            rest.lines().chain(input).try_for_each(|line| writeln!(f, "{}", Markup(line)))?;
            f.write_str("</pre></details>\n")?;
        }
        f.write_str("</section>\n")
    }
}
