//! The three programs, run as a user would run them.
#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod backups;
mod callers;
mod certificates;
mod clocks;
mod copies;
mod course;
mod deployment;
mod durability;
mod grading;
mod guarantees;
mod habits;
mod health;
mod library;
mod manual;
mod mistakes;
mod narrow_link;
mod payments;
mod release;
mod simulation;
mod statements;
mod support;
