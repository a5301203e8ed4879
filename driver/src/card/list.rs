//! A list in the making.

use dpmaster_card::message::{EMPTY_LIST, Entry, MAX_MESSAGE};
use dpmaster_card::{MAX_FRAME, Ticks};

use super::clock::Origin;

const CAPACITY: usize = MAX_MESSAGE - EMPTY_LIST;
/// The longest entry, and those that say when it is to be sent.
const LONGEST_FRAME: usize = MAX_FRAME + 32;

/// Entries for the card. It never allocates once it exists.
#[derive(Debug)]
pub struct List {
    pub(super) bytes: Vec<u8>,
    pub(super) origin: Origin,
    /// How often an [`Entry::Exchange`] is repeated.
    pub retries: u8,
}

impl Default for List {
    fn default() -> Self {
        Self { bytes: touched(CAPACITY), origin: Origin::default(), retries: 0 }
    }
}

/// Room for so many bytes, with every page touched, also where memory cannot be locked.
pub(super) fn touched(capacity: usize) -> Vec<u8> {
    let mut bytes = std::hint::black_box(vec![0xff; capacity]);
    bytes.clear();
    bytes
}

impl List {
    /// The tick at this card time.
    pub fn ticks(&self, time: u64) -> Ticks {
        self.origin.ticks(time)
    }

    /// Whether any one more frame fits.
    pub fn has_room(&self) -> bool {
        self.bytes.len() + LONGEST_FRAME <= CAPACITY
    }

    /// Whether it has no entries.
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Adds an entry. Ask [`has_room`](Self::has_room) first.
    #[inline]
    pub fn push(&mut self, entry: Entry<'_>) {
        entry.write(|bytes| self.bytes.extend_from_slice(bytes));
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut rest = &self.bytes[..];
        std::iter::from_fn(move || {
            let (entry, after) = Entry::read(rest)?;
            rest = after;
            Some(entry)
        })
    }
}
