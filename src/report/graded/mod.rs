//! Pictures of another program's run, and the pages for its grade and for a class.
//!
//! [`calls`] and [`clocks`] each make a [`sketch`]. [`draw`] marks the mistakes in it, and has it
//! laid out and drawn like a run of ours. [`mod@page`] and [`class`] write the pages.

mod calls;
mod class;
mod clocks;
mod draw;
mod page;
mod sketch;
#[cfg(test)]
mod tests;

pub(crate) use class::class_page;
pub(crate) use draw::diagram;
pub(crate) use page::page;
