//! Buffers of large messages, kept for the next ones. The allocator would hand their pages back to
//! the system, and to fault them in again costs more than all else that is done with a message.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::RangeInclusive;

pub(super) const SMALLEST: usize = 16 * 1024;
const KEPT_SIZES: RangeInclusive<usize> = SMALLEST..=1024 * 1024;
const MAX_KEPT_BYTES: usize = 4 * 1024 * 1024;

thread_local! {
    /// The newest first, and their bytes.
    static SPARES: RefCell<(VecDeque<Vec<u8>>, usize)> = RefCell::default();
}

/// An empty buffer with room for `length` bytes, and for at most an eighth more.
#[inline]
pub(super) fn take(length: usize) -> Vec<u8> {
    let find = |(spares, bytes): &mut (VecDeque<Vec<u8>>, usize)| {
        let fitting = length..=length + length / 8;
        let index = spares.iter().position(|spare| fitting.contains(&spare.capacity()))?;
        spares.remove(index).inspect(|spare| *bytes -= spare.capacity())
    };
    let spare = KEPT_SIZES.contains(&length).then(|| SPARES.with_borrow_mut(find));
    spare.flatten().unwrap_or_else(|| Vec::with_capacity(length))
}

#[inline]
pub(super) fn give(mut buffer: Vec<u8>) {
    if !KEPT_SIZES.contains(&buffer.capacity()) {
        return;
    }
    buffer.clear();
    // A message may be dropped while its thread ends.
    let _ = SPARES.try_with(|spares| {
        let (spares, bytes) = &mut *spares.borrow_mut();
        *bytes += buffer.capacity();
        spares.push_front(buffer);
        while *bytes > MAX_KEPT_BYTES {
            *bytes -= spares.pop_back().map_or(*bytes, |oldest| oldest.capacity());
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_buffer_that_fits_closely_is_used_again_and_few_are_kept() {
        (0..100).for_each(|_| give(vec![1; 100_000]));
        assert!(SPARES.with_borrow(|(_, bytes)| *bytes) <= MAX_KEPT_BYTES);
        let taken = [95_000, 50_000, 100_001].map(take);
        assert_eq!(taken.each_ref().map(Vec::capacity), [100_000, 50_000, 100_001]);
        assert!(taken[0].is_empty());
    }
}
