//! A table by packet id, for a sender that chooses its ids.
//!
//! An id's low bits are its slot. Ids whose slot is taken are passed over, so nothing collides, and
//! messages that are answered in order walk through memory in order.

/// One for every id.
const MOST_SLOTS: usize = 1 << u16::BITS;

pub(super) struct IdTable<V> {
    /// None, or a power of two. At most half are taken, until there is one for every id.
    slots: Box<[Option<(u16, V)>]>,
    len: u32,
    /// Whether it was found too tight to halve, and nothing has left since.
    is_tight: bool,
}

impl<V> Default for IdTable<V> {
    fn default() -> Self {
        Self { slots: Box::default(), len: 0, is_tight: false }
    }
}

impl<V> IdTable<V> {
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    pub(super) fn capacity(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn memory(&self) -> usize {
        size_of_val(&*self.slots)
    }

    #[inline]
    pub(super) fn must_grow(&self) -> bool {
        self.capacity() < MOST_SLOTS && self.len() * 2 >= self.capacity()
    }

    #[inline]
    fn index(&self, id: u16) -> usize {
        usize::from(id) & self.slots.len().wrapping_sub(1)
    }

    #[inline]
    fn is_taken(&self, id: u16) -> bool {
        self.slots.get(self.index(id)).is_some_and(Option::is_some)
    }

    /// The first id after `last` that is in nobody's way. It is never 0.
    #[inline]
    pub(super) fn free_id(&self, last: u16) -> Option<u16> {
        let ids = (1..=u16::MAX).map(|step| last.wrapping_add(step)).chain([last]);
        ids.into_iter().find(|&id| id != 0 && !self.is_taken(id))
    }

    #[inline]
    pub(super) fn get(&self, id: u16) -> Option<&V> {
        let (key, value) = self.slots.get(self.index(id))?.as_ref()?;
        (*key == id).then_some(value)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: u16) -> Option<&mut V> {
        let (key, value) = self.slots.get_mut(self.index(id))?.as_mut()?;
        (*key == id).then_some(value)
    }

    /// Any id will do, but one that `free_id` did not give may make the table grow.
    #[inline(always)]
    pub(super) fn insert(&mut self, id: u16, value: V) {
        while self.must_grow() || (self.capacity() < MOST_SLOTS && self.is_taken(id)) {
            self.resize((self.capacity() * 2).max(2));
        }
        let index = self.index(id);
        self.len += u32::from(self.slots[index].replace((id, value)).is_none());
    }

    #[inline]
    pub(super) fn remove(&mut self, id: u16) -> Option<V> {
        let (_, value) = self.slots.get_mut(self.index(id))?.take_if(|(key, _)| *key == id)?;
        (self.len, self.is_tight) = (self.len - 1, false);
        Some(value)
    }

    pub(super) fn into_values(self) -> impl Iterator<Item = V> {
        self.slots.into_iter().flatten().map(|(_, value)| value)
    }

    /// Halves the table for as long as it is mostly empty and no two ids would meet.
    pub(super) fn shrink(&mut self) {
        if self.len == 0 {
            self.slots = Box::default();
        }
        while !self.is_tight && self.capacity() > self.len() * 4 {
            let (low, high) = self.slots.split_at(self.capacity() / 2);
            self.is_tight =
                low.iter().zip(high).any(|(one, other)| one.is_some() && other.is_some());
            if !self.is_tight {
                self.resize(low.len());
            }
        }
    }

    #[cold]
    fn resize(&mut self, capacity: usize) {
        let slots = std::iter::repeat_with(|| None).take(capacity).collect();
        for (id, value) in std::mem::replace(&mut self.slots, slots).into_iter().flatten() {
            self.slots[usize::from(id) & (capacity - 1)] = Some((id, value));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn table_agrees_with_a_plain_map() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut table, mut model) = (IdTable::default(), BTreeMap::new());
            let mut last = random.u16(65_000..);
            for step in 0..2000 {
                match random.u8(..) {
                    0..110 => {
                        last = table.free_id(last).unwrap();
                        assert!(last != 0 && model.insert(last, step).is_none(), "seed {seed}");
                        table.insert(last, step);
                    }
                    110 if seed % 2 == 0 => {
                        let id = random.u16(1..);
                        model.insert(id, step);
                        table.insert(id, step);
                    }
                    110..120 => table.shrink(),
                    _ => {
                        let id = random.choice(model.keys().copied()).unwrap_or(1);
                        assert_eq!(
                            table.get(id ^ 0x4000),
                            model.get(&(id ^ 0x4000)),
                            "seed {seed}"
                        );
                        assert_eq!(table.remove(id), model.remove(&id), "seed {seed}");
                    }
                }
                assert_eq!(table.len(), model.len(), "seed {seed}");
            }
            assert!(model.iter().all(|(id, step)| table.get(*id) == Some(step)), "seed {seed}");
        }
    }

    #[test]
    fn every_id_can_be_in_use_and_the_memory_goes_back() {
        let mut table = IdTable::default();
        for last in 0..u16::MAX {
            assert_eq!(table.free_id(last), Some(last + 1));
            table.insert(last + 1, ());
        }
        assert_eq!(table.free_id(7), None);
        table.remove(7);
        assert_eq!(table.free_id(7), Some(7));
        (3..=u16::MAX).for_each(|id| _ = table.remove(id));
        table.shrink();
        assert_eq!((table.len(), table.capacity()), (2, 8));
    }
}
