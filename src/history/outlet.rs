//! Where log lines go when someone else reads them: a terminal or a pipe.
//!
//! The processes of a run share one such stream. Lines stay whole and in causal order because each
//! process writes whole lines, and waits until they are out before it sends the message that they
//! tell of. But a reader that stops must not stop the bank. So a thread does the writing, a caller
//! waits for it only briefly, and when the buffer is full lines are dropped and counted.

use std::io::{self, ErrorKind, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// How long a caller waits for a reader that was keeping up.
const PATIENCE: Duration = Duration::from_millis(250);
const BUFFER_BYTES: usize = 4 << 20;
/// A pipe keeps a write of up to this size in one piece. POSIX promises 512 bytes, which is what
/// macOS gives.
const ATOMIC_BYTES: usize = if cfg!(target_os = "linux") { 4_096 } else { 512 };

#[derive(Clone)]
pub(crate) struct Outlet(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    writing: bool,
    /// The reader has made a caller wait in vain. Nobody waits again until it has caught up.
    stalled: bool,
    dropped: usize,
    failure: Option<String>,
}

impl Queue {
    fn is_busy(&self) -> bool {
        self.writing || !self.bytes.is_empty()
    }
}

impl Outlet {
    /// `describe_gap` makes the line that stands for so many dropped ones.
    pub fn new(
        mut stream: impl Write + Send + 'static,
        describe_gap: impl Fn(usize) -> String + Send + 'static,
    ) -> Self {
        let outlet = Self(Arc::default());
        let writer = outlet.clone();
        std::thread::spawn(move || {
            loop {
                let queue =
                    writer.0.changed.wait_while(writer.queue(), |queue| queue.bytes.is_empty());
                let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
                let mut bytes = std::mem::take(&mut queue.bytes);
                if queue.dropped > 0 {
                    bytes.extend(describe_gap(std::mem::take(&mut queue.dropped)).bytes());
                }
                queue.writing = true;
                drop(queue);
                let written = write_whole_lines(&mut stream, &bytes);
                let mut queue = writer.queue();
                // A reader that has gone away wants no more lines, and that is no fault of the run.
                if let Some(error) = written.err().filter(|it| it.kind() != ErrorKind::BrokenPipe) {
                    queue.failure.get_or_insert_with(|| error.to_string());
                }
                queue.writing = false;
                queue.stalled &= queue.is_busy();
                writer.0.changed.notify_all();
            }
        });
        outlet
    }

    /// Writes whole lines.
    pub fn write(&self, lines: &[u8]) {
        let mut queue = self.queue();
        if queue.stalled && queue.bytes.len() >= BUFFER_BYTES {
            queue.dropped += lines.iter().filter(|byte| **byte == b'\n').count();
            return;
        }
        queue.bytes.extend_from_slice(lines);
        self.0.changed.notify_all();
        if !queue.stalled {
            let mut queue = self.wait(queue, PATIENCE);
            queue.stalled = queue.is_busy();
        }
    }

    /// Waits until every line is out, or for `longest`.
    pub fn flush(&self, longest: Duration) {
        drop(self.wait(self.queue(), longest));
    }

    /// Why some lines could not be written, if that has happened.
    pub fn failure(&self) -> Option<String> {
        self.queue().failure.clone()
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.0.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait<'a>(&self, queue: MutexGuard<'a, Queue>, longest: Duration) -> MutexGuard<'a, Queue> {
        let waited = self.0.changed.wait_timeout_while(queue, longest, |queue| queue.is_busy());
        waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

fn write_whole_lines(stream: &mut impl Write, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        let is_end = |byte: &u8| *byte == b'\n';
        let fitting = bytes[..bytes.len().min(ATOMIC_BYTES)].iter().rposition(is_end);
        let end =
            fitting.or_else(|| bytes.iter().position(is_end)).map_or(bytes.len(), |at| at + 1);
        match stream.write(&bytes[..end]) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => bytes = &bytes[written..],
            // Whoever shares the stream can make it one that does not block.
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                std::thread::sleep(Duration::from_millis(5));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn a_reader_that_stops_costs_lines_and_is_told_how_many() {
        let (reader, writer) = io::pipe().unwrap();
        let outlet = Outlet::new(writer, |count| format!("gap {count}\n"));
        let line = format!("{}\n", "x".repeat(1_023));
        let sent = 3 * BUFFER_BYTES / line.len();
        (0..sent).for_each(|_| outlet.write(line.as_bytes()));

        let mut lines = BufReader::new(reader).lines().map(Result::unwrap).enumerate();
        let (arrived, gap) = lines.find(|(_, text)| *text != line.trim_end()).unwrap();
        assert_eq!(gap, format!("gap {}", sent - arrived));
    }
}
