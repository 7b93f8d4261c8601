//! Grading: judges what another program made of an input file.
//!
//! | module | its job |
//! | --- | --- |
//! | [`syllabus`] | chooses a program's inputs, and what each run is held to |
//! | [`seeded`] | makes up inputs that the program cannot have seen |
//! | [`answer`] | picks the result, or the clocks, out of all that a run left |
//! | [`results`], [`clocks`] | judge them |
//! | [`messages`] | follows the program's own gRPC calls, and holds its propagation back |
//! | [`mark`], [`score`] | turn mistakes into marks and points |
//! | `run` | starts the program. Nothing else here has processes, sockets or a clock. |

mod answer;
pub(crate) mod clocks;
mod mark;
pub(crate) mod messages;
mod results;
#[cfg(feature = "full")]
pub(crate) mod run;
mod score;
mod seeded;
mod syllabus;

pub(crate) use answer::{Output, Reading};
pub(crate) use mark::{Mark, Spot};
pub(crate) use results::{Expected, Terms};
pub(crate) use score::{Exhibit, Marksheet, Record, Score};
pub(crate) use syllabus::Syllabus;
