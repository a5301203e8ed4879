//! What crosses USB.
//!
//! A message is a [`Header`], a body and a CRC. It begins at the start of a USB packet, and a packet
//! of less than [`PACKET`] bytes ends it. So junk or a lost packet costs at most the next message too.
//! Numbers are little-endian, except the CRC. The header and the CRC are the same in every version.
//!
//! ```text
//! host                                   card
//!   Setup ───────────────────────────────▶    begins a session
//!   ◀───────────────── Accepted or Refused
//!   List, List, Ping ────────────────────▶    each frame in a list has a number
//!   ◀────────────────────── Report, Report    each number has one result, in order
//!   Close ───────────────────────────────▶
//!   ◀───────────────────────────── Stopped    the answer to anything outside a session
//! ```
//!
//! No message builds on an earlier one except the [`Setup`], so a lost message damages no other.

mod list;
mod report;
mod setup;

use bytemuck::{Pod, Zeroable};
use crc::{CRC_32_MPEG_2, Crc};

pub use list::{Count, Entry, ListHead, Request, When};
pub(crate) use report::SHORT_RECORD;
pub use report::{Record, Reply, ReportHead, Skip, Try};
pub use setup::{Setup, Stop};

#[cfg(target_endian = "big")]
compile_error!("the layouts of the card's messages are little-endian");

/// The version of everything in a message's body.
pub const VERSION: u8 = 1;
/// The bytes in a full USB packet.
pub const PACKET: usize = 64;
/// The most bytes in a message to the card.
pub const MAX_MESSAGE: usize = 40 * 1024;
/// The most bytes in a message from it.
pub const MAX_ANSWER: usize = 512;
/// The most bytes in the safe list of a [`Setup`].
pub const MAX_SAFE_LIST: usize = 33 * 1024;
/// A report is sent once it has this many bytes of records.
pub const FULL_REPORT: usize = 140;
/// The bytes of a header.
pub const HEADER: usize = size_of::<Header>();
/// The bytes of a CRC.
pub const TRAILER: usize = 4;
/// The bytes of a list that has no entries.
pub const EMPTY_LIST: usize = HEADER + size_of::<ListHead>() + TRAILER;
/// The bytes of a report that has no records.
pub const EMPTY_REPORT: usize = HEADER + size_of::<ReportHead>() + TRAILER;

/// The bytes whose CRC is worked out in one step ahead of time.
pub(crate) const CHECK_STEP: usize = 32;
/// No character of text, so that a program which probes for a modem begins no message.
const MAGIC: u8 = 0xd9;
static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_MPEG_2);

/// What a message is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// A [`Setup`], and the entries of its safe list.
    Setup = 0x01,
    /// A [`ListHead`] and its entries. The number is that of its first frame.
    List = 0x02,
    /// Shows that the host lives, and asks for a report. The number is that of the host's next frame.
    Ping = 0x03,
    /// Ends the session once its lists are done, without the safe list.
    Close = 0x04,
    /// The `nonce` of the Setup that is now in force, and the card's time.
    Accepted = 0x81,
    /// The Setup is of another version, or is not valid.
    Refused = 0x82,
    /// A [`ReportHead`] and its records. The number is that of the first frame without a result so far.
    Report = 0x83,
    /// A [`Stop`].
    Stopped = 0x84,
}

/// How every message begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(4))]
pub struct Header {
    magic: u8,
    /// The sender's [`VERSION`].
    pub version: u8,
    kind: u8,
    /// The host's name for the session.
    pub session: u8,
    /// The bytes of the whole message.
    len: u16,
    /// The number of a frame. It wraps.
    pub number: u16,
}

impl Header {
    /// The header of a message with so many bytes in its body.
    pub fn new(kind: Kind, session: u8, number: u16, body: usize) -> Self {
        let len = (HEADER + body + TRAILER) as u16;
        Self { magic: MAGIC, version: VERSION, kind: kind as u8, session, len, number }
    }

    /// The header at the start of these bytes, if they begin a message.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let header: Self = read(bytes)?.0;
        (header.magic == MAGIC && header.size() >= HEADER + TRAILER).then_some(header)
    }

    /// What the message is, if this version knows.
    pub fn kind(&self) -> Option<Kind> {
        use Kind::*;
        let all = [List, Report, Ping, Setup, Close, Accepted, Refused, Stopped];
        all.iter().copied().find(|&kind| kind as u8 == self.kind)
    }

    /// The bytes of the whole message.
    pub fn size(&self) -> usize {
        self.len.into()
    }

    /// Its body, in a buffer that begins with the whole message.
    pub fn body<'a>(&self, message: &'a [u8]) -> &'a [u8] {
        message.get(HEADER..self.size() - TRAILER).unwrap_or_default()
    }
}

/// The layout at the start of `bytes`, and what follows it.
#[inline]
pub fn read<T: Pod>(bytes: &[u8]) -> Option<(T, &[u8])> {
    let (head, rest) = bytes.split_at_checked(size_of::<T>())?;
    Some((bytemuck::pod_read_unaligned(head), rest))
}

/// Hands a whole message to `put`, in pieces. Its body is the `parts` one after the other.
pub fn write(kind: Kind, session: u8, number: u16, parts: &[&[u8]], mut put: impl FnMut(&[u8])) {
    let header = Header::new(kind, session, number, parts.iter().map(|part| part.len()).sum());
    let mut check = Check::NEW;
    for part in core::iter::once(&bytemuck::bytes_of(&header)).chain(parts) {
        check.add(part);
        put(part);
    }
    put(&check.trailer());
}

/// A CRC-32/MPEG-2 so far. Over a message with its trailer it comes to 0.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Check(u32);

impl Check {
    pub const NEW: Self = Self(u32::MAX);
    pub const UNUSED: Self = Self(0);

    /// Adds bytes, by words if they begin on one. A Cortex-M0+ does that faster.
    #[inline(never)]
    pub fn add(&mut self, bytes: &[u8]) {
        let table = &CRC.table()[0];
        let shift = |check: u32| check << 8 ^ table[(check >> 24) as usize];
        let words: &[u32] =
            bytemuck::try_cast_slice(&bytes[..bytes.len() & !3]).unwrap_or_default();
        let mut check = self.0;
        for &word in words {
            check = shift(shift(shift(shift(check ^ u32::from_be(word)))));
        }
        for &byte in &bytes[size_of_val(words)..] {
            check = shift(check ^ u32::from(byte) << 24);
        }
        self.0 = check;
    }

    pub fn trailer(self) -> [u8; TRAILER] {
        self.0.to_be_bytes()
    }
}

/// Puts messages together from USB packets, in a buffer of the caller's.
#[derive(Clone, Copy, Debug)]
pub struct Reader {
    /// That of the message under way, of which `taken` bytes have come. With none, it means nothing.
    header: Header,
    taken: usize,
    check: Check,
    /// The bytes of the next packet that are in `check` already.
    ahead: usize,
}

/// What a packet has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Read {
    /// The message with this header goes on.
    Partial(Header),
    /// The buffer begins with a whole and sound message.
    Whole(Header),
    /// It begins no message, or ends one that is damaged, or the message has no room.
    Junk,
}

impl Default for Reader {
    fn default() -> Self {
        Self::new()
    }
}

impl Reader {
    /// One that is between two messages.
    pub const fn new() -> Self {
        let header = Header { magic: 0, version: 0, kind: 0, session: 0, len: 0, number: 0 };
        Self { header, taken: 0, check: Check::UNUSED, ahead: 0 }
    }

    /// Does a step of the work on the packet that will be pushed next, and says whether there was one.
    #[inline]
    pub(crate) fn prepare(&mut self, packet: &[u8]) -> bool {
        let Some(step) = packet.get(self.ahead..self.ahead + CHECK_STEP) else { return false };
        if self.taken == 0 && self.ahead == 0 {
            self.check = Check::NEW;
        }
        self.check.add(step);
        self.ahead += CHECK_STEP;
        true
    }

    /// Takes a packet. `room` gives the buffer for a message of so many bytes, and is told whether
    /// this packet begins it. For the rest of that message it must give the same buffer.
    pub fn push<'a>(
        &mut self,
        packet: &[u8],
        room: impl FnOnce(usize, bool) -> Option<&'a mut [u8]>,
    ) -> Read {
        let (from, ahead) = (core::mem::take(&mut self.taken), core::mem::take(&mut self.ahead));
        if from == 0 {
            let Some(header) = Header::read(packet) else { return Read::Junk };
            (self.header, self.check) = (header, if ahead == 0 { Check::NEW } else { self.check });
        }
        let (size, to) = (self.header.size(), from + packet.len());
        if to > size || (to < size && packet.len() != PACKET) {
            return Read::Junk;
        }
        let Some(part) = room(size, from == 0).and_then(|buffer| buffer.get_mut(from..to)) else {
            return Read::Junk;
        };
        part.copy_from_slice(packet);
        if let Some(rest @ [_, ..]) = packet.get(ahead..) {
            self.check.add(rest);
        }
        if to < size {
            self.taken = to;
            Read::Partial(self.header)
        } else if self.check.0 == 0 {
            Read::Whole(self.header)
        } else {
            Read::Junk
        }
    }
}
