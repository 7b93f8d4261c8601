//! Protobuf fields, written straight into bytes.
//!
//! A branch stores records for every payment, and to fill a generated message for each would take
//! longer than to apply the payment. So the commonest are written here, by their field numbers in
//! `proto/store.proto`. Generated code reads them back, so a wrong number fails a round trip.

use prost::Message;
use prost::encoding::{WireType, message};

/// A message so far. A field that has its default is left out.
#[derive(Default)]
pub(super) struct Fields(pub Vec<u8>);

impl Fields {
    pub fn uint64(&mut self, field: u8, number: u64) {
        if number != 0 {
            self.key(field, WireType::Varint);
            self.varint(number);
        }
    }

    pub fn sint64(&mut self, field: u8, number: i64) {
        self.uint64(field, (number << 1 ^ number >> 63) as u64);
    }

    pub fn fixed32(&mut self, field: u8, number: u32) {
        if number != 0 {
            self.key(field, WireType::ThirtyTwoBit);
            self.0.extend_from_slice(&number.to_le_bytes());
        }
    }

    pub fn fixed64(&mut self, field: u8, number: u64) {
        if number != 0 {
            self.key(field, WireType::SixtyFourBit);
            self.0.extend_from_slice(&number.to_le_bytes());
        }
    }

    pub fn string(&mut self, field: u8, text: &str) {
        if !text.is_empty() {
            self.nested(field, |to| to.0.extend_from_slice(text.as_bytes()));
        }
    }

    pub fn message(&mut self, field: u8, generated: &impl Message) {
        message::encode(field.into(), generated, &mut self.0);
    }

    /// A message whose fields `fill` writes.
    pub fn nested(&mut self, field: u8, fill: impl FnOnce(&mut Self)) {
        self.key(field, WireType::LengthDelimited);
        // Most lengths fit one byte.
        self.0.push(0);
        let start = self.0.len();
        fill(self);
        match self.0.len() - start {
            length @ ..0x80 => self.0[start - 1] = length as u8,
            length => {
                let mut longer = Self::default();
                longer.varint(length as u64);
                self.0.splice(start - 1..start, longer.0);
            }
        }
    }

    fn key(&mut self, field: u8, kind: WireType) {
        self.varint(u64::from(field) << 3 | kind as u64);
    }

    fn varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
    }
}

#[cfg(test)]
mod tests {
    use super::super::proto;
    use super::*;

    #[test]
    fn the_bytes_are_those_of_the_generated_code_at_every_length() {
        for length in [0, 1, 100, 127, 128, 16_383, 16_384] {
            for number in [0, 1, -1, 63, 64, i64::MAX, i64::MIN] {
                let account = "a".repeat(length);
                let run = proto::Run { start: number as u32, ..Default::default() };
                let mut fields = Fields::default();
                fields.nested(20, |to| {
                    to.nested(1, |to| to.fixed32(2, number as u32));
                    to.string(5, &account);
                    to.sint64(8, number);
                    to.uint64(12, number as u64);
                    to.fixed64(23, number as u64);
                });
                let leg = proto::Write {
                    run: Some(run),
                    account,
                    money_low: number,
                    debit_back: number as u64,
                    holder: number as u64,
                    ..Default::default()
                };
                let generated = proto::Write { legs: vec![leg], ..Default::default() };
                assert_eq!(fields.0, generated.encode_to_vec(), "{length} bytes, {number}");
            }
        }
    }
}
