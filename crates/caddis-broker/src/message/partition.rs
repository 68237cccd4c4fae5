//! Which part of a cluster's sessions a router has.

/// A set of partitions is a bit for each.
pub(crate) const MAX_PARTITIONS: u16 = u64::BITS as u16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Partition {
    pub(crate) number: u16,
    /// How many the cluster has.
    pub(crate) count: u16,
}

impl Default for Partition {
    fn default() -> Self {
        Self { number: 0, count: 1 }
    }
}

impl Partition {
    pub(crate) fn of(client_id: &str, count: u16) -> Self {
        Self { number: (lasting_hash(client_id.as_bytes()) % u64::from(count)) as u16, count }
    }

    pub(crate) fn has(self, client_id: &str) -> bool {
        self.count == 1 || Self::of(client_id, self.count) == self
    }

    pub(crate) fn others(self) -> u64 {
        (u64::MAX >> (MAX_PARTITIONS - self.count)) & !(1 << self.number)
    }
}

/// The numbers in a set of partitions.
pub(crate) fn each_partition(mut set: u64) -> impl Iterator<Item = u16> {
    std::iter::from_fn(move || {
        let number = (set != 0).then(|| set.trailing_zeros() as u16)?;
        set &= set - 1;
        Some(number)
    })
}

/// FNV-1a, and then [`mix`]. Stores depend on it, so it never changes.
pub(crate) fn lasting_hash(bytes: &[u8]) -> u64 {
    let step = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    mix(bytes.iter().fold(0xcbf2_9ce4_8422_2325, step))
}

/// The last step of SplitMix64.
pub(crate) fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn client_ids_spread_evenly_and_never_move() {
        let mut counts = [0; 12];
        for device in 0..12_000 {
            counts[usize::from(Partition::of(&format!("sensor-{device}"), 12).number)] += 1;
        }
        assert!(counts.iter().all(|count| (900..1100).contains(count)), "{counts:?}");
        assert_eq!(lasting_hash(b"sensor"), 0x3619_8dff_15e9_e7ca);
    }
}
