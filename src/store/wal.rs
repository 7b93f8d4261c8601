//! Finds damage in SQLite's write-ahead log.
//!
//! SQLite ignores a log whose header is wrong. Otherwise it reads up to the first frame with a wrong
//! checksum, and takes the rest for a commit that a power cut tore. After damage, both would silently
//! drop acknowledged writes. But the header is synced before any frame is written, and a commit
//! begins only when the one before is on the disk. So a bad frame is no torn commit if, at or after
//! it, a commit ends and the next frame's checksum goes on from there. What several power cuts leave
//! over each other never does that, because each torn commit began at the same place.
//!
//! The layout is that of <https://www.sqlite.org/fileformat2.html#walformat>.

use std::io::{self, ErrorKind, Read};

const HEADER: usize = 32;
const FRAME_HEADER: usize = 24;
/// Its last bit says whether checksums read the bytes as big-endian.
const MAGIC: u32 = 0x377f_0682;
const VERSION: u32 = 3_007_000;

/// Says what is damaged, if anything is, in a log of this many bytes.
pub(super) fn find_damage(mut log: impl Read, bytes: u64) -> io::Result<Option<String>> {
    let mut header = [0; HEADER];
    if bytes <= HEADER as u64 {
        return Ok(None);
    }
    log.read_exact(&mut header)?;
    let (big_endian, page, salt) = (header[3] & 1 == 1, number(&header[8..]), &header[16..24]);
    let mut sum = stored_sum(&header[24..]);
    let is_sound = (number(&header) & !1, number(&header[4..])) == (MAGIC, VERSION)
        && page.is_power_of_two()
        && (512..=65_536).contains(&page)
        && add([0, 0], &header[..24], big_endian) == sum;
    if !is_sound {
        return Ok(Some("the header of its write-ahead log does not match its checksum".into()));
    }

    let mut frame = vec![0; FRAME_HEADER + page as usize];
    let (mut first_bad, mut follows_commit) = (None, false);
    for index in 1_u64.. {
        match log.read_exact(&mut frame) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => break,
            read => read?,
        }
        // Frames with another salt are left over from before the log last started again.
        let is_current = &frame[8..16] == salt;
        let expected = add(add(sum, &frame[..8], big_endian), &frame[FRAME_HEADER..], big_endian);
        sum = stored_sum(&frame[16..]);
        if !is_current || sum != expected {
            first_bad.get_or_insert(index);
        } else if let Some(bad) = first_bad.filter(|_| follows_commit) {
            return Ok(Some(format!(
                "frame {bad} of its write-ahead log does not match its checksum"
            )));
        }
        follows_commit = is_current && number(&frame[4..]) != 0;
    }
    Ok(None)
}

fn number(bytes: &[u8]) -> u32 {
    u32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]])
}

fn stored_sum(bytes: &[u8]) -> [u32; 2] {
    [number(bytes), number(&bytes[4..])]
}

fn add(sum: [u32; 2], bytes: &[u8], big_endian: bool) -> [u32; 2] {
    let word = |bytes: &[u8]| if big_endian { number(bytes) } else { number(bytes).swap_bytes() };
    bytes.chunks_exact(8).fold(sum, |[first, second], pair| {
        let first = first.wrapping_add(word(pair)).wrapping_add(second);
        [first, second.wrapping_add(word(&pair[4..])).wrapping_add(first)]
    })
}
