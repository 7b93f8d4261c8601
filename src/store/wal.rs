//! Finds damage in SQLite's write-ahead log.
//!
//! SQLite reads its log up to the first frame with a wrong checksum, and takes the rest for a commit
//! that a power cut tore. After a flipped bit that would silently drop acknowledged writes. But a
//! commit begins only when the one before is on the disk, so a bad frame is no torn commit if a
//! later commit follows it. Only damage to the last commit, or to the mark that ends the one before
//! it, cannot be told from a tear.
//!
//! The layout is that of <https://www.sqlite.org/fileformat2.html#walformat>.

const HEADER: usize = 32;
const FRAME_HEADER: usize = 24;

/// Says what is damaged, if anything is.
pub(super) fn find_damage(log: &[u8]) -> Option<String> {
    let (header, frames) = log.split_at_checked(HEADER).filter(|(_, frames)| !frames.is_empty())?;
    let big_endian = header[3] & 1 == 1;
    let mut sum = add([0, 0], &header[..24], big_endian);
    if sum != stored_sum(&header[24..]) {
        return Some("the header of its write-ahead log does not match its checksum".into());
    }
    let salt = &header[16..24];
    let frames: Vec<_> =
        frames.chunks_exact(FRAME_HEADER + number(&header[8..]) as usize).collect();
    let bad = frames.iter().position(|frame| {
        sum = add(add(sum, &frame[..8], big_endian), &frame[FRAME_HEADER..], big_endian);
        &frame[8..16] != salt || sum != stored_sum(&frame[16..])
    })?;
    // Frames with another salt are left over from before the log last started again.
    let commits =
        frames[bad..].iter().filter(|frame| &frame[8..16] == salt && number(&frame[4..]) != 0);
    (commits.count() > 1)
        .then(|| format!("frame {} of its write-ahead log does not match its checksum", bad + 1))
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
