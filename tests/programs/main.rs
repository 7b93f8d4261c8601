//! The three programs, run as a user would run them.
//!
//! On Windows, what needs a POSIX shell, signals or Unix permissions is left out.
#![allow(clippy::unwrap_used)]

#[cfg(unix)]
mod backups;
mod callers;
mod certificates;
#[cfg(unix)]
mod changes;
mod clocks;
mod copies;
mod course;
#[cfg(unix)]
mod deployment;
mod durability;
mod expiry;
mod grading;
mod guarantees;
mod habits;
mod health;
mod ids;
mod journal;
mod legs;
mod library;
#[cfg(unix)]
mod manual;
mod mistakes;
mod narrow_link;
#[cfg(unix)]
mod paths;
mod payments;
mod portable;
mod release;
#[cfg(unix)]
mod signals;
mod simulation;
mod statements;
mod support;
mod typing;
