//! A session as the bytes that its customer carries.

use crate::bank::{Extent, Token, encode, limits};

const TOKEN_FORMAT: u8 = 1;

/// A format version, the token, and a checksum of both. The extents come last, so a reader that
/// does not know them can leave them off.
pub(crate) fn encode_token(token: &Token) -> Vec<u8> {
    let Token { session, has_concurrent, written, read } = token;
    let mut bytes = encode(&(TOKEN_FORMAT, session, has_concurrent, written, read));
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

pub(crate) fn decode_token(bytes: &[u8]) -> Result<Token, String> {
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
            read_fields(body).map_err(|error| format!("the token is malformed: {error}"))
        }
        Some((format, _)) => Err(format!(
            "the token has format {format}, and this program knows only {TOKEN_FORMAT}"
        )),
        None => Err("the token is malformed: send the bytes of the last receipt unchanged".into()),
    }
}

fn read_fields(bytes: &[u8]) -> postcard::Result<Token> {
    let ((session, has_concurrent), rest) = postcard::take_from_bytes(bytes)?;
    let (written, read): (Extent, Extent) =
        if rest.is_empty() { Default::default() } else { postcard::from_bytes(rest)? };
    Ok(Token { session, has_concurrent, written, read })
}
