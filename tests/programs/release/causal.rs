//! Every public item of the released `causal`, and the serde forms of its types.

use std::fmt::{Debug, Display};
use std::hash::Hash;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use session_bank::causal::{
    Access, Guarantee, Guarantees, Log, Origin, Rank, Session, UnknownGuarantee, VersionVector,
    Write, WriteId,
};

const HERE: Origin = Origin::new(1, 0);
const THERE: Origin = Origin { replica: 2, life: 0x9f3c };
const FAR: Origin = Origin::new(300, u64::MAX);

fn id(origin: Origin, sequence: u64) -> WriteId {
    WriteId { origin, sequence }
}

/// A type's stored value, as read from JSON and from postcard.
fn stored<T: DeserializeOwned>(name: &str) -> [T; 2] {
    let file = std::fs::read(super::fixtures().join("causal.json")).unwrap();
    let forms = &serde_json::from_slice::<Value>(&file).unwrap()[name];
    let hex = forms["postcard"].as_str().unwrap();
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    let bytes: Vec<_> = (0..hex.len()).step_by(2).map(byte).collect();
    [T::deserialize(&forms["json"]).unwrap(), postcard::from_bytes(&bytes).unwrap()]
}

#[track_caller]
fn assert_stored<T: DeserializeOwned + Debug + PartialEq + Clone>(name: &str, value: T) {
    assert_eq!(stored::<T>(name), [value.clone(), value]);
}

#[test]
fn the_stored_forms_of_causal_are_read_as_they_were_meant() {
    let (mut here, mut there) = (Log::new(HERE), Log::new(THERE));
    there.receive(here.write("a".to_string()));
    let write = there.write("b".into());
    let all: VersionVector = [id(HERE, 3), id(THERE, 1), id(FAR, 1)].into_iter().collect();
    let two = |first, second| Guarantees::NONE.with(first).with(second);
    let chosen = two(Guarantee::ReadYourWrites, Guarantee::WritesFollowReads);
    let others = two(Guarantee::MonotonicReads, Guarantee::MonotonicWrites);
    let mut session = Session::new(chosen);
    session.record(Access::Write, there.applied());
    session.record(Access::Read, &all);

    assert_stored("Origin", THERE);
    assert_stored("WriteId", id(THERE, 1));
    assert_stored("VersionVector", all);
    assert_stored("Rank", Rank { number: 2, origin: THERE });
    assert_stored("Write", write);
    assert_stored("Guarantees", vec![Guarantees::ALL, Guarantees::NONE, chosen, others]);
    assert_stored("Session", session);
}

#[test]
fn a_stored_log_goes_on_where_it_stopped() {
    for mut log in stored::<Log<String>>("Log") {
        assert_eq!(log.missing(&VersionVector::default(), 9), None, "its first write is trimmed");
        let mut peer = Log::new(Origin::new(4, 0));
        peer.skip_to(&[id(HERE, 1)].into_iter().collect());
        let kept = log.missing(peer.applied(), 9).unwrap();
        assert_eq!(kept.iter().map(Write::payload).collect::<Vec<_>>(), ["e", "c", "b", "d"]);

        // The next write comes after "e", which the log had applied since its last own write.
        let next = log.write("f".into());
        assert_eq!((next.id(), next.rank().number), (id(HERE, 4), 6));
        for write in kept[1..].iter().chain([&next]) {
            peer.receive(write.clone());
        }
        assert_eq!(peer.receive(kept[0].clone()), [kept[0].clone(), next]);
    }
}

#[test]
fn vectors_logs_and_sessions_have_their_released_methods() {
    let mut set = VersionVector::default();
    assert!(set.is_empty());
    set.insert(id(HERE, 2));
    let other: VersionVector = [id(THERE, 1)].into_iter().collect();
    assert_eq!(set.beyond(&other).collect::<Vec<WriteId>>(), [id(HERE, 2)]);
    set.merge(&other);
    assert!(set.covers(&other) && set.contains(id(HERE, 1)));
    assert_eq!((set.get(HERE), set.count(), set.iter().count()), (2_u64, 3_u64, 2));
    assert_eq!(format!("{THERE} {} {set}", id(THERE, 1)), "2.9f3c 2.9f3c:1 {1:2, 2:1}");

    let mut log = Log::new(HERE);
    let write: Write<u8> = log.write(7);
    assert_eq!(log.origin(), HERE);
    assert_eq!(log.missing(&other, 1_usize), Some(vec![write]));
    log.trim(0_usize);
    assert_eq!(log.missing(&other, 1), None);
    assert_eq!(log.skip_to(&other), Vec::new());

    let mut session = Session::default();
    session.record(Access::Write, &set);
    assert_eq!((session.write_set(), session.read_set()), (&set, &VersionVector::default()));
    assert_eq!((session.required(Access::Read), session.guarantees()), (set, Guarantees::ALL));
    assert!(!session.is_served_by(log.applied(), Access::Write));
}

#[test]
fn guarantees_have_their_released_names() {
    const READS: Guarantees =
        Guarantees::ALL.without(Guarantee::MonotonicWrites).without(Guarantee::WritesFollowReads);
    const _: &str = Guarantee::MonotonicReads.name();
    const _: () =
        assert!(READS.with(Guarantee::MonotonicWrites).contains(Guarantee::ReadYourWrites));
    // A user's match needs no wildcard, so these enums cannot grow.
    let access = |guarantee| match guarantee {
        Guarantee::ReadYourWrites | Guarantee::MonotonicReads => Access::Read,
        Guarantee::MonotonicWrites | Guarantee::WritesFollowReads => Access::Write,
    };
    assert!(READS.iter().all(|guarantee| match access(guarantee) {
        Access::Read => true,
        Access::Write => false,
    }));
    assert_eq!(
        Guarantees::default().iter().map(|guarantee| guarantee.to_string()).collect::<Vec<_>>(),
        ["read-your-writes", "monotonic-reads", "monotonic-writes", "writes-follow-reads"]
    );
    assert_eq!(Guarantees::try_from(String::from(READS)), Ok(READS));
    assert_eq!("ryw, monotonic-reads".parse(), Ok(READS));
    let unknown: UnknownGuarantee = "strong".parse::<Guarantees>().unwrap_err();
    assert!(unknown.to_string().contains("strong"));
}

// The released traits, checked by the compiler.
const _: fn() = || {
    fn value<T: Clone + Debug + Eq + Send + Sync + Unpin>() {}
    fn name<T: Copy + Debug + Ord + Hash + Display + Send + Sync>() {}
    fn key<T: Hash + Default + Display>() {}
    fn movable<T: Send>() {}
    movable::<Log<std::cell::Cell<u8>>>();
    fn stored<T: Clone + Debug + Serialize + DeserializeOwned + Send + Sync>() {}
    fn copied<T: Copy>() {}
    fn ordered<T: Copy + Ord + Hash>() {}
    fn error<T: std::error::Error>() {}
    let _ = [value::<Access>, value::<Rank>, value::<Write<u8>>, value::<Session>];
    let _ = [value::<VersionVector>, value::<Guarantees>, value::<UnknownGuarantee>];
    let _ = [name::<Origin>, name::<WriteId>, name::<Guarantee>, ordered::<Rank>];
    let _ = [key::<Origin>, key::<VersionVector>, key::<Guarantees>];
    let _ = [stored::<Origin>, stored::<WriteId>, stored::<VersionVector>, stored::<Rank>];
    let _ = [stored::<Write<u8>>, stored::<Log<u8>>, stored::<Guarantees>, stored::<Session>];
    let _ = [copied::<Access>, copied::<Guarantees>, error::<UnknownGuarantee>];
};
