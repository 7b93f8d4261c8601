//! Pictures of a run: a space-time diagram as SVG, and a page that adds the verdict and the log.
//!
//! A request and its reply are a millisecond apart, and a propagation comes a second later, so no
//! linear time axis shows both. Here time only gives the order: each event goes as high as it can
//! without passing an earlier one or touching a label. The margin tells the time, and marks pauses.
//!
//! | module | its job |
//! | --- | --- |
//! | [`timeline`] | chooses the customers, branches and events that fit, and says what does not |
//! | [`forks`] | renames the write sets of a run in which numbers cannot tell them apart |
//! | [`state`] | follows each branch's write set, balances and details |
//! | [`tries`] | pairs each request with its service and its reply |
//! | [`scene`], [`labels`], [`names`], [`setup`] | turn events into marks, arrows and words |
//! | [`ending`] | says whether the run came to its end |
//! | [`layout`] | gives them places |
//! | [`svg`], [`footer`], [`canvas`], [`page`] | write the markup, with all text going through [`text`] |
//! | [`graded`] | does the same for another program's calls or clocks |
//! | [`play`], [`arrow_key`] | answer the playground, a page that edits an input file and shows its run |
//!
//! The same events give the same bytes.

mod arrow_key;
mod canvas;
mod ending;
mod footer;
mod forks;
pub(crate) mod graded;
mod labels;
mod layout;
mod names;
mod page;
pub(crate) mod play;
mod scene;
mod setup;
mod state;
mod svg;
mod text;
mod timeline;
mod tries;

use std::collections::BTreeMap;

use self::page::Page;
use self::scene::Scene;
use self::state::States;
use self::timeline::Timeline;
use crate::bank::{Event, SetView, Time, Timed};
use crate::check::Verdict;

/// The most that the kept events may [`weigh`]. Far more are kept than drawn, since in a wide run
/// most belong to branches that get no line.
const KEPT_WEIGHT: usize = 50_000;

/// Takes the events of a run one by one, keeps the earliest, and draws them.
#[derive(Default)]
pub(crate) struct Picture {
    /// By time, then by place among the recorded events.
    kept: BTreeMap<(Time, usize), Event>,
    weight: usize,
    /// The earliest event that was dropped. Nothing after it is kept, so the kept have no holes.
    horizon: Option<Time>,
    recorded: usize,
    /// The events that a picture without limits would show, and the time of the last.
    showable: usize,
    end: Time,
    /// The result, or what [`Results::ending`](crate::scenario::Results::ending) has in its place.
    ending: Option<serde_json::Value>,
    flaw: Option<String>,
    damage: Vec<String>,
    /// Whether rights are drawn even where they do not matter.
    all_rights: bool,
}

impl Picture {
    pub fn new(all_rights: bool) -> Self {
        Self { all_rights, ..Self::default() }
    }

    /// Notes the next recorded event. Times may come in any order.
    pub fn record(&mut self, timed: &Timed) {
        let index = self.recorded;
        self.recorded += 1;
        match &timed.event {
            Event::Result(result) => return self.ending = Some((**result).clone()),
            Event::Note { warning: false, .. } => return,
            Event::Began { .. } => {}
            _ => self.showable += 1,
        }
        self.end = self.end.max(timed.at);
        if self.horizon.is_some_and(|horizon| timed.at >= horizon) {
            return;
        }
        let event = abridge(&timed.event);
        self.weight += weigh(&event);
        self.kept.insert((timed.at, index), event);
        while self.weight > KEPT_WEIGHT
            && let Some(((at, _), latest)) = self.kept.pop_last()
        {
            self.weight -= weigh(&latest);
            self.horizon = Some(at);
        }
    }

    /// The diagram, as an SVG file. `source` names the input or the history.
    pub fn diagram(&self, source: &str, verdict: &Verdict) -> String {
        self.compose(Some(source), verdict, |page| {
            svg::file(page.timeline, page.scene, &verdict.into())
        })
    }

    /// The report, as one HTML file. `differences` are those from the expected result, if any
    /// was given.
    pub fn page(&self, title: &str, verdict: &Verdict, differences: Option<&[String]>) -> String {
        self.compose(None, verdict, |page| Page { differences, ..page }.file(title))
    }

    /// Works out what is shown, and has `write` put it into markup.
    fn compose<T>(
        &self,
        source: Option<&str>,
        verdict: &Verdict,
        write: impl FnOnce(Page<'_>) -> T,
    ) -> T {
        let renamed = forks::rename(self.kept.iter().map(|((_, index), event)| (*index, event)));
        let timeline = &Timeline::new(self, &renamed, verdict);
        let states = &States::replay(timeline);
        let scene = Scene::new(timeline, states, verdict, self.all_rights);
        let scene =
            &Scene { source, all_rights: self.all_rights, failure: self.failure(), ..scene };
        write(Page { verdict, picture: self, differences: None, timeline, states, scene })
    }
}

/// A copy of an event, without the accounts and details of a final state that are never shown.
fn abridge(event: &Event) -> Event {
    let Event::Final { origin, applied, accounts } = event else { return event.clone() };
    // One more than is shown, so that the page can say that there are more.
    let enough = state::FACTS + 1;
    let accounts = accounts.iter().take(enough).map(|(name, account)| {
        let details = account.details.iter().take(enough);
        let details = details.map(|(key, value)| (key.clone(), value.clone())).collect();
        (name.clone(), crate::bank::AccountView { balance: account.balance, details })
    });
    Event::Final { origin: *origin, applied: applied.clone(), accounts: accounts.collect() }
}

/// Roughly the kilobytes that an event holds. Only sets and lists of branches grow with the bank.
fn weigh(event: &Event) -> usize {
    let origins = |set: &SetView| match set {
        SetView::Chain(_) => 0,
        SetView::Vector(set) => set.iter().count(),
    };
    let entries = match event {
        Event::Began { branches, .. } => branches.len() / 6,
        Event::Fault { groups, .. } => groups.iter().map(Vec::len).sum(),
        Event::Sent { write_set, read_set, .. } => {
            origins(write_set) + read_set.as_ref().map_or(0, origins)
        }
        Event::Served { set, .. } | Event::Applied { set, .. } => origins(set),
        Event::Received { reflects: Some(set), .. }
        | Event::Started { applied: set, .. }
        | Event::Merged { applied: set, .. }
        | Event::Final { applied: set, .. } => 2 * set.iter().count(),
        _ => 0,
    };
    1 + entries / 40
}

#[cfg(test)]
mod tests;
