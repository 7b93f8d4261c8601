//! Sending what is too large for one message.
//!
//! A parcel is encoded once, so all its pages come from one moment. The receiver asks for one page
//! after another, and opens the parcel only when it has the last.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Branch, FIRST_REMINDER};
use crate::bank::message::{Cargo, Message};
use crate::bank::{BranchId, Hop, Time};

/// The largest parcel that is accepted.
const MAX_BYTES: usize = 2 << 30;
/// A parcel that has not moved for this long is dropped. The peer asks again when it is back.
const PATIENCE: Duration = Duration::from_secs(120);
/// The longest pause before a page is sent again. Pages are large, and a slow link must not fill up.
const LAST_REPEAT: Duration = Duration::from_secs(8);

/// The parcels under way to and from one peer: at most one of each cargo in each direction.
#[derive(Default)]
pub(super) struct Parcels {
    sending: BTreeMap<Cargo, Parcel>,
    receiving: BTreeMap<Cargo, Parcel>,
}

#[derive(Default)]
struct Parcel {
    number: u64,
    bytes: Vec<u8>,
    /// The page that the receiver needs next.
    next: usize,
    /// When that page was first sent, and when last.
    begun: Time,
    sent: Time,
}

impl Parcels {
    pub fn is_sending(&self, cargo: Cargo) -> bool {
        self.sending.contains_key(&cargo)
    }
}

impl Branch {
    pub(super) fn send_parcel(&mut self, peer: BranchId, cargo: Cargo, bytes: Vec<u8>) {
        let sending = &self.peer(peer).parcels.sending;
        // Replacing a parcel that is half across at each request could keep any from arriving.
        if sending.get(&cargo).is_none_or(|parcel| parcel.next == 0 && parcel.bytes != bytes) {
            let parcel =
                Parcel { number: self.next_serial(), bytes, begun: self.now, ..Parcel::default() };
            self.peer(peer).parcels.sending.insert(cargo, parcel);
            self.send_page(peer, cargo);
            self.expect_answer(peer);
        }
    }

    /// Sends the page that is needed next, or ends the parcel if there is none.
    fn send_page(&mut self, peer: BranchId, cargo: Cargo) {
        let (size, now) = (self.settings.sizes.page, self.now);
        let sending = &mut self.peer(peer).parcels.sending;
        let Some(parcel) = sending.get_mut(&cargo) else { return };
        parcel.sent = now;
        let Some(bytes) = parcel.bytes.chunks(size).nth(parcel.next) else {
            sending.remove(&cargo);
            return;
        };
        let (index, last) = (parcel.next, parcel.next + 1 == parcel.bytes.len().div_ceil(size));
        let page =
            Message::Page { cargo, parcel: parcel.number, index, last, bytes: bytes.to_vec() };
        self.send(peer, page);
    }

    pub(super) fn on_next_page(&mut self, peer: BranchId, cargo: Cargo, number: u64, index: usize) {
        let now = self.now;
        if let Some(parcel) = self.peer(peer).parcels.sending.get_mut(&cargo)
            && parcel.number == number
            && parcel.next != index
        {
            (parcel.next, parcel.begun) = (index, now);
            self.send_page(peer, cargo);
        }
    }

    pub(super) fn remind_parcels(&mut self, peer: BranchId) -> bool {
        let now = self.now;
        let sending = &mut self.peer(peer).parcels.sending;
        sending.retain(|_, parcel| now - parcel.begun < PATIENCE);
        let waiting = !sending.is_empty();
        // Each pause is as long as all before it.
        let is_due = |parcel: &Parcel| {
            now - parcel.sent >= (parcel.sent - parcel.begun).clamp(FIRST_REMINDER, LAST_REPEAT)
        };
        let due: Vec<_> =
            sending.iter().filter(|(_, parcel)| is_due(parcel)).map(|(cargo, _)| *cargo).collect();
        due.into_iter().for_each(|cargo| self.send_page(peer, cargo));
        waiting
    }

    pub(super) fn on_page(
        &mut self,
        via: Hop,
        cargo: Cargo,
        number: u64,
        index: usize,
        last: bool,
        bytes: &[u8],
    ) {
        let parcel = self.peer(via.from).parcels.receiving.entry(cargo).or_default();
        if parcel.number != number && index == 0 {
            *parcel = Parcel { number, ..Parcel::default() };
        }
        let mut whole = None;
        if parcel.number == number
            && parcel.next == index
            && parcel.bytes.len() + bytes.len() <= MAX_BYTES
        {
            parcel.bytes.extend_from_slice(bytes);
            parcel.next += 1;
            whole = last.then(|| std::mem::take(&mut parcel.bytes));
        }
        let index = if parcel.number == number { parcel.next } else { 0 };
        self.send(via.from, Message::NextPage { cargo, parcel: number, index });

        let Some(bytes) = whole else { return };
        let opened = match cargo {
            Cargo::State => postcard::from_bytes(&bytes).map(|state| self.on_state(via, state)),
            Cargo::Report => {
                postcard::from_bytes(&bytes).map(|report| self.on_report(via.from, report))
            }
        };
        if let Err(error) = opened {
            self.warn(format!("Cannot read a parcel from Branch({}): {error}", via.from));
        }
    }
}
