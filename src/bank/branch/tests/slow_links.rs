//! Writes and transfers over links that take their time.

use std::collections::BTreeMap;
use std::time::Duration;

use super::network::Network;
use crate::bank::message::Message;
use crate::bank::*;

const TICK: Duration = Duration::from_millis(10);

/// Two branches, joined by a link with a latency and a rate in each direction.
struct Pair {
    network: Network,
    latency: Duration,
    bytes_per_second: u64,
    /// When the link to each branch has sent all that is queued.
    free_at: BTreeMap<BranchId, Time>,
    on_the_way: Vec<(Time, BranchId, Envelope)>,
    page_bytes: usize,
    all_bytes: usize,
}

impl Pair {
    fn new(sizes: Sizes, latency: Duration, bytes_per_second: u64) -> Self {
        let (config, settings) = Network::two_branches(sizes);
        let network = Network::new(config, settings, 0);
        Self {
            network,
            latency,
            bytes_per_second,
            free_at: BTreeMap::new(),
            on_the_way: Vec::new(),
            page_bytes: 0,
            all_bytes: 0,
        }
    }

    fn write(&mut self, id: u32, operation: Operation) {
        let request = Request::new(
            Claim::Token { token: Token::default(), list: None },
            vec![operation],
            TICK,
        );
        self.network.request(id, 0, request);
    }

    /// Lets a second pass with no link in the way.
    fn agree(&mut self) {
        let end = self.network.now + Duration::from_secs(1);
        while self.network.fire_timer(end) {
            self.network.deliver_all();
        }
    }

    fn tick(&mut self) {
        let now = self.network.now + TICK;
        while self.network.fire_timer(now) {}
        for (to, envelope) in std::mem::take(&mut self.network.in_flight) {
            let bytes = encode(&envelope).len();
            self.page_bytes += if matches!(envelope.message, Message::Page(_)) { bytes } else { 0 };
            self.all_bytes += bytes;
            let free_at = self.free_at.entry(to).or_default();
            *free_at = now.max(*free_at)
                + Duration::from_micros(bytes as u64 * 1_000_000 / self.bytes_per_second);
            self.on_the_way.push((*free_at + self.latency, to, envelope));
        }
        for (_, to, envelope) in self.on_the_way.extract_if(.., |(at, ..)| *at <= now) {
            self.network.in_flight.push_front((to, envelope));
            self.network.deliver_one();
        }
        self.network.seen.clear();
    }

    fn state(&self, id: u32) -> &State {
        self.network.hosts[&id].branch.state()
    }
}

#[test]
fn recovery_ends_while_writes_flow_although_a_report_takes_many_slow_round_trips() {
    let sizes = Sizes { page: Sizes::TINY.page, ..Sizes::NORMAL };
    let mut pair = Pair::new(sizes, Duration::from_millis(450), 1 << 30);
    let accounts: Vec<Text> = (0..6).map(|number| format!("account {number}").into()).collect();
    // What branch 1 recovers after its own wipe fills its report.
    for account in &accounts {
        pair.write(
            1,
            Operation::Deposit { account: account.clone(), money: 3.into(), reference: None },
        );
        pair.write(
            2,
            Operation::Deposit { account: account.clone(), money: 4.into(), reference: None },
        );
    }
    pair.agree();
    pair.network.wipe(1);
    pair.agree();
    pair.network.wipe(2);
    while !pair.state(2).is_recovered() {
        assert!(pair.network.now - Time(0) < Duration::from_secs(15), "recovery does not end");
        pair.write(1, Operation::Deposit { account: SHARED, money: 1.into(), reference: None });
        pair.tick();
    }
    for account in &accounts {
        assert_eq!([1, 2].map(|id| pair.state(id).spendable(account).0), [3, 4]);
    }
}

#[test]
fn a_state_crosses_a_narrow_link_at_nearly_its_rate_and_only_once() {
    const BYTES: usize = 2_000_000;
    const RATE: u64 = 48_000;
    let mut pair = Pair::new(Sizes { log: 1, ..Sizes::NORMAL }, Duration::from_millis(50), RATE);
    pair.network.cut_off.insert(2);
    for number in 0..BYTES / 1_000 {
        let (key, value) = (number.to_string().into(), "v".repeat(1_000).into());
        pair.write(1, Operation::Set { account: SHARED, key, value });
    }
    pair.agree();
    pair.network.cut_off.clear();
    let deadline = pair.network.now + Duration::from_secs(BYTES as u64 / RATE * 5 / 4);
    while pair.state(2).log.applied() != pair.state(1).log.applied() {
        assert!(pair.network.now < deadline, "the state has not arrived");
        pair.tick();
    }
    assert_eq!(pair.state(2).ledger.view(), pair.state(1).ledger.view());
    assert!((BYTES..BYTES * 21 / 20).contains(&pair.page_bytes), "{} bytes", pair.page_bytes);
}

#[test]
fn a_burst_crosses_a_narrow_link_at_nearly_its_rate_and_only_once() {
    const BYTES: usize = 2_000_000;
    for rate in [500_000, 48_000, 12_000] {
        let mut pair = Pair::new(Sizes::NORMAL, Duration::from_millis(50), rate);
        for number in 0..BYTES / 1_000 {
            let (key, value) = (number.to_string().into(), "v".repeat(1_000).into());
            pair.write(1, Operation::Set { account: SHARED, key, value });
        }
        let deadline = pair.network.now + Duration::from_secs(BYTES as u64 / rate * 5 / 4);
        while pair.state(2).log.applied() != pair.state(1).log.applied() {
            assert!(pair.network.now < deadline, "at {rate} bytes a second, the peer stays behind");
            // The load goes on beside the burst.
            if pair.network.now.0.is_multiple_of(500_000) {
                pair.write(
                    2,
                    Operation::Deposit { account: SHARED, money: 1.into(), reference: None },
                );
            }
            pair.tick();
        }
        assert!((BYTES..BYTES * 5 / 4).contains(&pair.all_bytes), "{rate}: {}", pair.all_bytes);
    }
}
