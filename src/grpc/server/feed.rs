//! Answering with a page of the feed, and the text of its cursors.

use std::fmt;

use tonic::Status;

use super::access::Caller;
use super::node::Node;
use crate::bank::journal::{Bookmark, Reading, Stop};
use crate::bank::state::Place;
use crate::bank::{BankConfig, ProblemKind};
use crate::causal::{Origin, VersionVector, WriteId};
use crate::grpc::proto;
use crate::wire;

/// About what the writes of a page take up, and the most that their cursors may.
const PAGE_BYTES: usize = 128 << 10;
const CURSOR_BYTES: usize = 1 << 20;

pub(super) async fn page(
    node: &Node,
    config: &BankConfig,
    caller: &Caller,
    text: &str,
) -> Result<proto::FeedReply, Status> {
    let invalid = |why: &str| Status::from(ProblemKind::Invalid.because(why));
    if !node.journal.has_disk {
        return Err(invalid("it runs without --data-dir, and keeps no past payments"));
    }
    let (origin, doubt) = (node.origin(), node.why_not_ready());
    let filling = node.gap_being_filled().map(|why| Status::from(ProblemKind::Behind.because(why)));
    let snapshot = node.snapshot(config).await?;
    let (cluster_id, end) = (snapshot.cluster_id, snapshot.contents.applied);
    let mut cursor = match (text, &filling) {
        ("", Some(status)) => return Err(status.clone()),
        ("", None) => Cursor {
            cluster_id,
            next: (origin, 0),
            has: node.journal.beginning(end.clone()).await?,
        },
        _ => Cursor::parse(text).ok_or_else(|| invalid("the cursor is cut short, or is none"))?,
    };
    if cursor.cluster_id.zip(cluster_id).is_some_and(|(theirs, ours)| theirs != ours) {
        return Err(invalid("the cursor is of another bank, or from before a restore"));
    }
    cursor.cluster_id = cursor.cluster_id.or(cluster_id);

    let (before, (reader, place)) = (wire::vector(&cursor.has), cursor.next);
    let bookmark = (reader == origin && place > 0).then_some(Bookmark::From(place));
    let mut reading = Reading { has: cursor.has.clone(), end, bookmark, bytes: PAGE_BYTES };
    let (writes, stop) = loop {
        match node.journal.read(reading.clone()).await? {
            (writes, Stop::Full(at)) if writes.is_empty() => reading.bookmark = Some(at),
            page => break page,
        }
    };
    match (stop, doubt) {
        _ if !writes.is_empty() => {}
        (Stop::Gap(write), _) => {
            let why = format!(
                "its journal lacks the write {}, which comes next: the cursor is from before \
                 what it keeps, or before a gap",
                wire::write_name(write)
            );
            return Err(filling.unwrap_or_else(|| ProblemKind::Lost.because(why).into()));
        }
        (_, Some(why)) => return Err(ProblemKind::Elsewhere.because(why).into()),
        _ => {}
    }

    let (mut payments, mut bytes) = (Vec::new(), 0);
    for (write, entry) in writes {
        cursor.has.insert(write.id);
        cursor.next = (origin, entry.place + 1);
        let mut legs =
            write.payload.operation.legs().iter().filter(|leg| caller.sees(leg)).peekable();
        if legs.peek().is_some() {
            let text = cursor.to_string();
            bytes += text.len();
            let id =
                write.payload.operation.payment_id().filter(|id| caller.sees_ids_of(id.holder()));
            payments.push(wire::feed_payment((&write, &entry), legs, id, text));
        }
        if bytes >= CURSOR_BYTES {
            break;
        }
    }
    Ok(proto::FeedReply {
        payments,
        cursor: cursor.to_string(),
        is_last: cursor.has.covers(&reading.end),
        before,
        bank: wire::bank(config.id),
    })
}

/// Users store it, so its text must stay readable. The parts are joined by dots: the format, which
/// is 1; the cluster id in hexadecimal, if the branch knew it; `next`; the last write read of each
/// origin; and a CRC-32 of all that.
#[derive(Debug, PartialEq)]
struct Cursor {
    cluster_id: Option<u64>,
    /// Where to look next, in the journal of this life.
    next: (Origin, Place),
    has: VersionVector,
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let next = WriteId { origin: self.next.0, sequence: self.next.1 };
        let mut text =
            format!("1.{}", self.cluster_id.map_or(String::new(), |id| format!("{id:x}")));
        for write in [next].into_iter().chain(self.has.iter()) {
            text += &format!(".{}", wire::write_name(write));
        }
        write!(f, "{text}.{:08x}", crc32fast::hash(text.as_bytes()))
    }
}

impl Cursor {
    fn parse(text: &str) -> Option<Self> {
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let (text, checksum) = text.trim().rsplit_once('.')?;
        let mut parts = text.strip_prefix("1.")?.split('.');
        let cluster_id = hex(parts.next()?);
        let mut writes = parts.map(|name| {
            let [branch, life, sequence] = name.split('-').collect::<Vec<_>>().try_into().ok()?;
            // No branch has so many, and their sum must not overflow.
            let sequence = sequence.parse().ok().filter(|it| *it < 1 << 44)?;
            Some(WriteId { origin: Origin::new(branch.parse().ok()?, hex(life)?), sequence })
        });
        let (next, has) = (writes.next()??, writes.collect::<Option<_>>()?);
        let is_whole = hex(checksum)? == u64::from(crc32fast::hash(text.as_bytes()));
        is_whole.then_some(Self { cluster_id, next: (next.origin, next.sequence), has })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_keeps_its_format_and_no_part_of_one_is_another() {
        let text = "1.ab.2-1f-9.1-c0ffee-3.2-1f-5.7c01348d";
        let cursor = Cursor::parse(text).unwrap();
        assert_eq!((cursor.cluster_id, cursor.next.1, cursor.has.count()), (Some(0xab), 9, 8));
        assert_eq!(cursor.to_string(), text);
        assert_eq!((0..text.len()).find_map(|end| Cursor::parse(&text[..end])), None);
    }
}
