use super::*;
use crate::bank::Text;
use crate::check::About;
use crate::sim::host::Provenance;

const fn life(branch: u32) -> Origin {
    Origin { replica: branch, life: 1 }
}
/// Branch 3 is copied at 10, and the copy starts at 20.
const COPY: Origin = Origin { replica: 3, life: 2 };

fn first(origin: Origin) -> WriteId {
    WriteId { origin, sequence: 1 }
}

fn with_a_copy(copies: usize) -> Evidence {
    let mut evidence = Evidence::new(copies);
    let (twin, provenance) = (first(life(3)), Provenance::Copied);
    evidence.on_fork(Fork { alias: COPY, twin, provenance, parted: Time(10), started: Time(20) });
    evidence.on_mingling(COPY);
    evidence
}

fn start(evidence: &mut Evidence, at: u64, life: Origin, writes: &[WriteId]) {
    evidence.on_start(Time(at), life, &writes.iter().copied().collect());
}

fn withdraw(evidence: &mut Evidence, at: u64, by: Origin, account: &str) {
    let (write, spent) = (Some(first(by)), Some(account.into()));
    evidence.deeds.push(Deed { at: Time(at), by, write, spent, changed: None });
}

/// The excuse for a violation that branch 1 shows at this time.
fn excuse(evidence: &mut Evidence, kind: ViolationKind, at: u64, about: About) -> Option<Excuse> {
    let (kind, event) = (FlawKind::Violation(kind), Some(evidence.moments.len()));
    evidence.moments.push((Time(at), Some(life(1))));
    evidence.excuse_for(&Flaw { kind, story: String::new(), about, event })
}

fn account(name: &str) -> About {
    About { account: Some(name.into()), ..About::default() }
}

fn overdraft(evidence: &mut Evidence, at: u64, name: &str) -> Option<Excuse> {
    excuse(evidence, ViolationKind::Overdraft, at, account(name))
}

#[test]
fn a_copy_excuses_an_overdraft_only_of_an_account_that_both_have_spent_by_then() {
    let mut evidence = with_a_copy(1);
    for (at, by, account) in [(5, life(3), "early"), (15, life(3), "both"), (15, life(2), "peer")] {
        withdraw(&mut evidence, at, by, account);
        withdraw(&mut evidence, 30, COPY, account);
    }
    assert_eq!(overdraft(&mut evidence, 40, "both"), Some(Excuse::SpentTwice));
    for (at, account) in [(25, "both"), (40, "early"), (40, "peer"), (40, "untouched")] {
        assert_eq!(overdraft(&mut evidence, at, account), None, "{account} at {at}");
    }

    let stranded = |account: &str| {
        let account = Text::from(account);
        evidence.excuse_for(&Flaw::at_the_end(FlawKind::StrandedMoney, "".into(), Some(&account)))
    };
    assert_eq!((stranded("early"), stranded("untouched")), (Some(Excuse::SpentTwice), None));
}

#[test]
fn with_copies_a_payment_excuses_nothing_until_a_peer_has_stored_it() {
    let (mut evidence, successor) = (with_a_copy(2), Origin::new(3, 7));
    withdraw(&mut evidence, 15, successor, "shared");
    withdraw(&mut evidence, 30, COPY, "shared");
    start(&mut evidence, 16, life(1), &[first(successor)]);
    start(&mut evidence, 50, life(2), &[first(COPY)]);
    assert_eq!(overdraft(&mut evidence, 40, "shared"), None);
    assert_eq!(overdraft(&mut evidence, 60, "shared"), Some(Excuse::SpentTwice));
}

fn with_two_pasts() -> Evidence {
    let mut evidence = with_a_copy(1);
    withdraw(&mut evidence, 30, COPY, "shared");
    start(&mut evidence, 15, life(1), &[first(life(3))]);
    start(&mut evidence, 40, life(2), &[first(COPY)]);
    evidence
}

#[test]
fn two_pasts_excuse_only_what_they_have_a_part_in_once_peers_hold_both() {
    use ViolationKind::{CausalOrder, TooFewCopies, WrongBalance};
    let write = |origin| About { writes: vec![first(origin)], ..About::default() };
    for (kind, at, about, is_excused) in [
        (CausalOrder, 50, write(COPY), true),
        (CausalOrder, 50, write(life(3)), true),
        (WrongBalance, 50, account("shared"), true),
        (CausalOrder, 35, write(COPY), false),
        (CausalOrder, 50, write(life(2)), false),
        (WrongBalance, 50, account("savings"), false),
        (TooFewCopies, 50, write(COPY), false),
    ] {
        let found = excuse(&mut with_two_pasts(), kind, at, about.clone());
        assert_eq!(found, is_excused.then_some(Excuse::TwoPasts), "{kind} at {at}: {about:?}");
    }
}

#[test]
fn two_pasts_need_a_later_warning_while_peers_hold_both() {
    let mut evidence = with_two_pasts();
    evidence.last_warning = Some(Time(39));
    assert_eq!(evidence.weigh().1, ["nobody warned of the two pasts of branch 3"]);
    start(&mut evidence, 50, Origin::new(1, 2), &[]);
    assert_eq!(evidence.weigh().1, [""; 0]);
}

#[test]
fn a_step_that_was_decided_twice_excuses_no_other() {
    let mut evidence = with_a_copy(1);
    let attempt = Attempt { customer: CustomerId(1), step: 4, number: 1 };
    for by in [life(3), COPY] {
        let answer = Answer { write: Some(first(by)), ..Answer::default() };
        evidence.compare_decisions(by, attempt, &answer);
    }
    let mut doubled = |customer, step| {
        let about = About { step: Some((CustomerId(customer), step)), ..About::default() };
        excuse(&mut evidence, ViolationKind::DoubledWrite, 50, about)
    };
    assert_eq!(
        [doubled(1, 4), doubled(1, 5), doubled(2, 4)],
        [Some(Excuse::RetriedElsewhere), None, None]
    );
}

#[test]
fn a_write_is_falsely_lost_unless_each_directory_that_had_it_was_out_of_reach() {
    // The copy says at 30 that a write is lost. Whether that is excused, and whether it is a flaw.
    let weigh = |origin: u32, holders: &[(u64, u32)], survives: bool| {
        let (mut evidence, customer, write) = (with_a_copy(2), CustomerId(1), first(life(origin)));
        holders.iter().for_each(|(at, branch)| start(&mut evidence, *at, life(*branch), &[write]));
        evidence.seen.insert(customer, [write].into_iter().collect());
        evidence.ending = survives.then_some(write).into_iter().collect();
        let within_reach = vec![life(1), life(2), COPY];
        let telling = Telling { customer, asked: Time(30), teller: COPY, within_reach };
        evidence.on_problem(telling, &ProblemKind::Lost.because("why"), false);
        let (excuses, flaws) = evidence.weigh();
        (excuses.contains(&Excuse::Misinformed), !flaws.is_empty())
    };
    assert_eq!(weigh(3, &[(15, 3)], false), (false, false), "it is lost");
    assert_eq!(weigh(3, &[(15, 3), (35, 1)], true), (true, false), "only the twin had it");
    assert_eq!(weigh(3, &[(15, 3), (16, 1)], true), (false, true), "a peer had its second copy");
    assert_eq!(weigh(3, &[(15, 3), (16, 1)], false), (false, true), "it was lost only later");
    assert_eq!(weigh(4, &[(15, 4), (35, 1)], true), (false, true), "the mistake is another's");
}
