//! A session as the bytes that its customer carries.

use crate::bank::{Token, encode, limits};

const TOKEN_FORMAT: u8 = 1;

/// A format version, the token, and a checksum of both.
pub(super) fn encode_token(token: &Token) -> Vec<u8> {
    let mut bytes = encode(&(TOKEN_FORMAT, token));
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

pub(super) fn decode_token(bytes: &[u8]) -> Result<Token, String> {
    if bytes.len() > limits::TOKEN_BYTES {
        return Err(format!(
            "the token has {} bytes, and the most is {}",
            bytes.len(),
            limits::TOKEN_BYTES
        ));
    }
    let sound = bytes
        .split_last_chunk()
        .filter(|(body, sum)| crc32fast::hash(body) == u32::from_le_bytes(**sum));
    match sound.and_then(|(body, _)| body.split_first()) {
        Some((&TOKEN_FORMAT, body)) => {
            postcard::from_bytes(body).map_err(|error| format!("the token is malformed: {error}"))
        }
        Some((format, _)) => {
            Err(format!("the token has format {format}, and this branch knows only {TOKEN_FORMAT}"))
        }
        None => Err("the token is malformed: send the bytes of the last receipt unchanged".into()),
    }
}
