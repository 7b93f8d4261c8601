use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn id(replica: u32, sequence: u64) -> WriteId {
    WriteId { origin: Origin::new(replica, 0), sequence }
}

fn vectors() -> impl Strategy<Value = VersionVector> {
    prop::collection::vec((0..4u32, 0..2u64, 0..6u64), 0..6).prop_map(|heads| {
        let write =
            |(replica, life, sequence)| WriteId { origin: Origin::new(replica, life), sequence };
        heads.into_iter().map(write).collect()
    })
}

fn merged(a: &VersionVector, b: &VersionVector) -> VersionVector {
    let mut both = a.clone();
    both.merge(b);
    both
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn merging_is_the_union_of_sets(a in vectors(), b in vectors(), c in vectors()) {
        prop_assert_eq!(merged(&a, &b), merged(&b, &a));
        prop_assert_eq!(merged(&merged(&a, &b), &c), merged(&a, &merged(&b, &c)));
        prop_assert_eq!(&merged(&a, &a), &a);
        prop_assert_eq!(a.covers(&b), merged(&a, &b) == a);
        prop_assert_eq!(c.covers(&a) && c.covers(&b), c.covers(&merged(&a, &b)));
    }

    #[test]
    fn a_vector_survives_both_encodings(a in vectors()) {
        let text = serde_json::to_string(&a).unwrap();
        prop_assert_eq!(&serde_json::from_str::<VersionVector>(&text).unwrap(), &a);
        let bytes = postcard::to_stdvec(&a).unwrap();
        prop_assert_eq!(postcard::from_bytes::<VersionVector>(&bytes).unwrap(), a);
    }

    /// Each payload is the whole past of its write, so delivery is judged without the log's help.
    #[test]
    fn reordered_and_repeated_writes_are_applied_once_after_their_causes(
        steps in prop::collection::vec((0..3usize, any::<bool>(), any::<prop::sample::Index>()), 1..120),
    ) {
        let mut logs: Vec<Log<VersionVector>> = (0..3).map(|n| Log::new(Origin::new(n, 0))).collect();
        let mut seen = vec![VersionVector::default(); 3];
        let mut sent: Vec<Write<VersionVector>> = Vec::new();
        let mut deliver = |at: usize, writes: Vec<Write<VersionVector>>| {
            for write in writes {
                assert!(seen[at].covers(write.payload()) && !seen[at].contains(write.id()));
                assert_eq!(write.rank().number, write.payload().count() + 1);
                seen[at].insert(write.id());
            }
        };
        for (at, writes, pick) in steps {
            if writes || sent.is_empty() {
                let past = logs[at].applied().clone();
                sent.push(logs[at].write(past));
                deliver(at, sent[sent.len() - 1..].to_vec());
            } else {
                deliver(at, logs[at].receive(pick.get(&sent).clone()));
            }
        }
        for (at, log) in logs.iter_mut().enumerate() {
            sent.iter().rev().for_each(|write| deliver(at, log.receive(write.clone())));
        }
        prop_assert!(seen.iter().all(|set| set.count() == sent.len() as u64));

        let mut late = Log::new(Origin::new(9, 0));
        while late.applied() != logs[0].applied() {
            for write in logs[0].missing(late.applied(), 7).unwrap() {
                prop_assert_eq!(late.receive(write).len(), 1);
            }
        }
    }
}

#[test]
fn a_trimmed_log_serves_only_peers_that_are_close_enough() {
    let mut log = Log::new(Origin::new(1, 0));
    (0..5).for_each(|n| drop(log.write(n)));
    log.trim(2);
    assert_eq!(log.missing(&[id(1, 2)].into_iter().collect(), 9), None);
    let rest = log.missing(&[id(1, 3)].into_iter().collect(), 9).unwrap();
    assert_eq!(rest.iter().map(|write| *write.payload()).collect::<Vec<_>>(), [3, 4]);
}

#[test]
fn merged_state_releases_the_writes_that_waited_for_it() {
    let (mut ahead, mut behind) = (Log::new(Origin::new(1, 0)), Log::new(Origin::new(2, 0)));
    ahead.write("in the state");
    let state = ahead.applied().clone();
    let later = ahead.write("after the state");
    assert_eq!(behind.receive(later.clone()), []);
    assert_eq!(behind.skip_to(&state), [later]);
    assert_eq!(behind.applied(), ahead.applied());
}

#[test]
fn a_log_has_concurrent_only_by_concurrent_writes() {
    let (mut a, mut b) = (Log::new(Origin::new(1, 0)), Log::new(Origin::new(2, 0)));
    b.receive(a.write(()));
    a.receive(b.write(()));
    assert!(!a.has_concurrent() && !b.has_concurrent());
    a.write(());
    a.receive(b.write(()));
    assert!(a.has_concurrent() && !b.has_concurrent());
}

#[test]
fn each_guarantee_asks_for_one_set_before_one_kind_of_access() {
    for (list, before_read, before_write) in [
        ("ryw", "{1:1}", "{}"),
        ("mr", "{2:1}", "{}"),
        ("Monotonic Writes", "{}", "{1:1}"),
        ("writes-follow-reads", "{}", "{2:1}"),
        ("none", "{}", "{}"),
        ("all", "{1:1, 2:1}", "{1:1, 2:1}"),
    ] {
        let mut session = Session::new(list.parse().unwrap());
        session.record(Access::Write, &[id(1, 1)].into_iter().collect());
        session.record(Access::Read, &[id(2, 1)].into_iter().collect());
        assert_eq!(session.required(Access::Read).to_string(), before_read, "{list}");
        assert_eq!(session.required(Access::Write).to_string(), before_write, "{list}");
    }
    assert!("ryw,mx".parse::<Guarantees>().unwrap_err().to_string().starts_with("\"mx\" is not"));
}

#[test]
fn lives_are_shown_only_where_a_replica_has_several() {
    let write = |replica, life| WriteId { origin: Origin::new(replica, life), sequence: 2 };
    let set: VersionVector = [write(1, 0xa), write(1, 0xb), write(2, 0xc)].into_iter().collect();
    assert_eq!(set.to_string(), "{1.a:2, 1.b:2, 2:2}");
}
