//! Sending in pages what is too large for one message.
//!
//! The bytes are encoded once, so all pages come from one moment. The receiver asks for one page
//! after another, and decodes them only when it has the last.

use std::collections::BTreeMap;
use std::time::Duration;

use super::reminders::FIRST_REMINDER;
use super::replica::Replica;
use crate::bank::message::{Message, NextPage, Page, TransferKind};
use crate::bank::{BranchId, Time};

/// The largest transfer that is accepted.
const MAX_BYTES: usize = 2 << 30;
/// A transfer that has not moved for this long is dropped. The peer asks again when it is back.
const PATIENCE: Duration = Duration::from_secs(120);
/// The longest pause before a page is sent again. Pages are large, and a slow link must not fill up.
const LAST_REPEAT: Duration = Duration::from_secs(8);

/// The transfers under way: at most one of each kind to and from each peer.
#[derive(Default)]
pub(super) struct Transfers {
    sending: BTreeMap<(BranchId, TransferKind), Transfer>,
    receiving: BTreeMap<(BranchId, TransferKind), Transfer>,
}

#[derive(Default)]
struct Transfer {
    number: u64,
    bytes: Vec<u8>,
    /// The page that the receiver needs next.
    next: usize,
    /// When that page was first sent, and when last.
    begun: Time,
    sent: Time,
}

impl Transfers {
    pub fn forget(&mut self, peer: BranchId) {
        self.sending.retain(|(to, _), _| *to != peer);
        self.receiving.retain(|(from, _), _| *from != peer);
    }

    pub fn is_sending(&self, peer: BranchId, kind: TransferKind) -> bool {
        self.sending.contains_key(&(peer, kind))
    }

    pub fn send(
        &mut self,
        peer: BranchId,
        kind: TransferKind,
        bytes: Vec<u8>,
        replica: &mut Replica,
    ) {
        // Replacing a transfer that is half across at each request could keep any from arriving.
        let under_way = self.sending.get(&(peer, kind));
        if under_way.is_none_or(|transfer| transfer.next == 0 && transfer.bytes != bytes) {
            let (number, begun) = (replica.next_serial(), replica.now());
            let transfer = Transfer { number, bytes, begun, ..Transfer::default() };
            self.sending.insert((peer, kind), transfer);
            self.send_page(peer, kind, replica);
            replica.expect_answer(peer);
        }
    }

    /// Sends the page that is needed next, or ends the transfer if there is none.
    fn send_page(&mut self, peer: BranchId, kind: TransferKind, replica: &mut Replica) {
        let size = replica.settings().sizes.page;
        let Some(transfer) = self.sending.get_mut(&(peer, kind)) else { return };
        transfer.sent = replica.now();
        let Some(bytes) = transfer.bytes.chunks(size).nth(transfer.next) else {
            self.sending.remove(&(peer, kind));
            return;
        };
        let (index, last) =
            (transfer.next, transfer.next + 1 == transfer.bytes.len().div_ceil(size));
        let page = Page { kind, transfer: transfer.number, index, last, bytes: bytes.to_vec() };
        replica.send(peer, Message::Page(page));
    }

    pub fn on_next_page(&mut self, peer: BranchId, next: NextPage, replica: &mut Replica) {
        if let Some(transfer) = self.sending.get_mut(&(peer, next.kind))
            && transfer.number == next.transfer
            && transfer.next != next.index
        {
            (transfer.next, transfer.begun) = (next.index, replica.now());
            self.send_page(peer, next.kind, replica);
        }
    }

    pub fn remind(&mut self, peer: BranchId, replica: &mut Replica) -> bool {
        let (now, mut is_waiting) = (replica.now(), false);
        for kind in [TransferKind::State, TransferKind::Report] {
            let Some(&Transfer { begun, sent, .. }) = self.sending.get(&(peer, kind)) else {
                continue;
            };
            if now - begun >= PATIENCE {
                self.sending.remove(&(peer, kind));
                continue;
            }
            is_waiting = true;
            // Each pause is as long as all before it.
            if now - sent >= (sent - begun).clamp(FIRST_REMINDER, LAST_REPEAT) {
                self.send_page(peer, kind, replica);
            }
        }
        is_waiting
    }

    /// Asks for the next page, and returns all the bytes if this was the last.
    pub fn on_page(
        &mut self,
        peer: BranchId,
        page: &Page,
        replica: &mut Replica,
    ) -> Option<Vec<u8>> {
        let transfer = self.receiving.entry((peer, page.kind)).or_default();
        if transfer.number != page.transfer && page.index == 0 {
            *transfer = Transfer { number: page.transfer, ..Transfer::default() };
        }
        let is_next = (transfer.number, transfer.next) == (page.transfer, page.index)
            && transfer.bytes.len() + page.bytes.len() <= MAX_BYTES;
        if is_next {
            transfer.bytes.extend_from_slice(&page.bytes);
            transfer.next += 1;
        }
        let index = if transfer.number == page.transfer { transfer.next } else { 0 };
        let next = NextPage { kind: page.kind, transfer: page.transfer, index };
        replica.send(peer, Message::NextPage(next));
        (is_next && page.last).then(|| std::mem::take(&mut transfer.bytes))
    }
}
