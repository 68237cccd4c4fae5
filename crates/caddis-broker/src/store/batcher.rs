//! Filling a store that no broker is using.

use super::{Change, CommitLog, Header, Record, Store, StoreError};

const BATCH_BYTES: usize = 4 << 20;
/// What a change counts for in a batch, beside its message.
const CHANGE_SIZE: usize = 128;

pub(crate) struct Batcher<'a> {
    store: &'a Store,
    /// That of the last commit, with what the next is to say.
    pub(crate) header: Header,
    changes: Vec<Change>,
    bytes: usize,
    /// A message for many queues counts once.
    last_message: usize,
}

impl<'a> Batcher<'a> {
    pub(crate) fn new(store: &'a Store, header: Header) -> Self {
        Self { store, header, changes: Vec::new(), bytes: 0, last_message: 0 }
    }

    pub(crate) fn add(&mut self, change: Change) {
        let new = change
            .message()
            .filter(|it| std::mem::replace(&mut self.last_message, it.address()) != it.address());
        self.bytes += CHANGE_SIZE + change.heap_size() + new.map_or(0, |message| message.size());
        self.changes.push(change);
    }

    pub(crate) fn is_full(&self) -> bool {
        self.bytes >= BATCH_BYTES
    }

    pub(crate) fn commit(&mut self) -> Result<(), StoreError> {
        let header = Header { commit: self.header.commit + 1, ..self.header };
        let record = Record::encode(header, &self.changes.iter().collect::<Vec<_>>());
        let record = record.unwrap_or_else(|| Record::empty(header));
        self.store.append(&record)?;
        *self = Self::new(self.store, record.header);
        self.store.begin_checkpoint();
        while self.store.has_folding_to_do() {
            self.store.fold()?;
        }
        Ok(())
    }
}
