//! Sending what is too large for one message.
//!
//! A parcel is encoded once, so all its pages come from one moment. The receiver asks for one page
//! after another, and opens the parcel only when it has the last.

use std::collections::BTreeMap;

use super::Branch;
use crate::bank::message::{Cargo, Message};
use crate::bank::{BranchId, Hop};

/// The largest parcel that is accepted.
const MAX_BYTES: usize = 2 << 30;
/// A parcel is dropped after this many unanswered reminders. The peer asks again when it is back.
const MAX_REMINDERS: u32 = 4;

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
    reminders: u32,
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
            let parcel = Parcel { number: self.next_serial(), bytes, ..Parcel::default() };
            self.peer(peer).parcels.sending.insert(cargo, parcel);
            self.send_page(peer, cargo);
            self.expect_answer(peer);
        }
    }

    /// Sends the page that is needed next, or ends the parcel if there is none.
    fn send_page(&mut self, peer: BranchId, cargo: Cargo) {
        let size = self.settings.sizes.page;
        let sending = &mut self.peer(peer).parcels.sending;
        let Some(parcel) = sending.get(&cargo) else { return };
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
        if let Some(parcel) = self.peer(peer).parcels.sending.get_mut(&cargo)
            && parcel.number == number
            && parcel.next != index
        {
            (parcel.next, parcel.reminders) = (index, 0);
            self.send_page(peer, cargo);
        }
    }

    pub(super) fn remind_parcels(&mut self, peer: BranchId) -> bool {
        let sending = &mut self.peer(peer).parcels.sending;
        sending.retain(|_, parcel| {
            parcel.reminders += 1;
            parcel.reminders <= MAX_REMINDERS
        });
        let cargoes: Vec<_> = sending.keys().copied().collect();
        cargoes.iter().for_each(|cargo| self.send_page(peer, *cargo));
        !cargoes.is_empty()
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
