//! Grading: judges what another program made of an input file.

pub(crate) mod clocks;
mod results;
mod score;
mod seeded;

pub(crate) use results::{Expected, Grade, Mark};
pub(crate) use score::{Score, gradescope};
pub(crate) use seeded::seeded_inputs;
