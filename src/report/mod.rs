//! The diagram and the HTML page.

use crate::bank::Timed;
use crate::history::Verdict;

#[derive(Default)]
pub(crate) struct Picture;

impl Picture {
    pub fn record(&mut self, _: &Timed) {}

    pub fn diagram(&self, _: &Verdict) -> String {
        unimplemented!("diagrams are not drawn yet")
    }

    pub fn page(&self, _: &str, _: &Verdict, _: Option<&[String]>) -> String {
        unimplemented!("pages are not written yet")
    }

    pub fn result(&self) -> Option<&serde_json::Value> {
        None
    }
}
