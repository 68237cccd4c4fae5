//! Lines go to standard error from a thread of their own, so that a reader who is slow, or never
//! reads, cannot hold the broker up. Past a limit they are lost, and the log says how many.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const MAX_WAITING: usize = 4 * 1024 * 1024;
const FINISH_TIME: Duration = Duration::from_secs(1);

struct Queue {
    text: String,
    lost: u64,
    is_writing: bool,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue { text: String::new(), lost: 0, is_writing: false });
static CHANGED: Condvar = Condvar::new();

fn queue() -> MutexGuard<'static, Queue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes one whole line in each write.
pub(super) struct Lines;

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = queue();
        if queue.text.len() >= MAX_WAITING {
            queue.lost += 1;
            return Ok(line.len());
        }
        for character in String::from_utf8_lossy(line).chars() {
            // JSON allows these raw, but they break lines for some readers or drive a terminal.
            if matches!(character, '\u{7F}'..='\u{9F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
            {
                let _ = write!(queue.text, "\\u{:04x}", character as u32);
            } else {
                queue.text.push(character);
            }
        }
        CHANGED.notify_all();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn start() {
    std::thread::spawn(|| {
        loop {
            let mut waiting = CHANGED
                .wait_while(queue(), |queue| queue.text.is_empty())
                .unwrap_or_else(PoisonError::into_inner);
            let (text, lost) =
                (std::mem::take(&mut waiting.text), std::mem::take(&mut waiting.lost));
            waiting.is_writing = true;
            drop(waiting);
            if lost > 0 {
                tracing::error!(
                    "{lost} log lines were lost, since standard error was not read fast enough"
                );
            }
            let _ = io::stderr().write_all(text.as_bytes());
            queue().is_writing = false;
            CHANGED.notify_all();
        }
    });
}

/// Gives the last lines a moment to be written. False if standard error is stuck.
pub(crate) fn finish() -> bool {
    let waited = CHANGED.wait_timeout_while(queue(), FINISH_TIME, |queue| {
        queue.is_writing || !queue.text.is_empty()
    });
    waited.is_ok_and(|(_queue, timeout)| !timeout.timed_out())
}
