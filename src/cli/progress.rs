//! Shows, on a terminal, how far a long run has got.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::logging;

/// A run that is shorter than this shows nothing. It is also the time between two lines.
const LONG: Duration = Duration::from_secs(4);

pub(super) struct Progress {
    total: u64,
    unit: &'static str,
    advice: &'static str,
    /// Several processes write the log, and would tear a bar apart. Beside it, progress is a line.
    bar: Option<ProgressBar>,
    next: Option<Instant>,
}

impl Progress {
    pub fn new(total: u64, unit: &'static str, advice: &'static str, beside_log: bool) -> Self {
        let template =
            format!("{{bar:30}} {{pos}} of {{len}} {unit}, about {{eta}} left\n{advice}");
        let style = ProgressStyle::with_template(template.trim_end()).ok().filter(|_| !beside_log);
        let bar = style.map(|style| {
            ProgressBar::with_draw_target(Some(total), ProgressDrawTarget::hidden())
                .with_style(style)
        });
        Self {
            total,
            unit,
            advice,
            bar,
            next: std::io::stderr().is_terminal().then(|| Instant::now() + LONG),
        }
    }

    pub fn show(&mut self, done: u64) {
        self.bar.iter().for_each(|bar| bar.set_position(done));
        if self.next.take_if(|next| *next <= Instant::now()).is_none() {
            return;
        }
        if let Some(bar) = &self.bar {
            bar.set_draw_target(ProgressDrawTarget::stderr());
        } else {
            logging::say(format_args!(
                "-- {done} of {} {} done. {}",
                self.total, self.unit, self.advice
            ));
            self.next = Some(Instant::now() + LONG);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
