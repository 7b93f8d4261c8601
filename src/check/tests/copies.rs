//! The copies that an acknowledgement promises.

use super::builder::*;
use crate::bank::Event;
use crate::check::ViolationKind;

/// Branch 1 takes a deposit for which it promises two copies, and has yet to reply.
fn promise(run: &mut HistoryBuilder) -> (Request, Reply) {
    let request = run.send(1, 1, deposit(5));
    let reply = run.serve(&request);
    let Event::Served { copies, .. } = run.last() else { panic!("it has just served") };
    *copies = Some(2);
    (request, reply)
}

#[test]
fn a_write_is_acknowledged_after_its_copies_and_not_before() {
    let mut run = HistoryBuilder::new(2, 0);
    let (request, reply) = promise(&mut run);
    run.apply(2, 1).receive(&request, reply);
    run.end().assert_proven();

    let mut run = HistoryBuilder::new(2, 0);
    let (request, reply) = promise(&mut run);
    run.receive(&request, reply);
    run.apply(2, 1).end().assert_found(ViolationKind::TooFewCopies, "on only 1 disk");
}
