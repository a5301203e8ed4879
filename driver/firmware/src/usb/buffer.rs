//! An endpoint's buffer in the USB controller's memory, and the word that hands it over.

pub use dpmaster_card::message::PACKET;
use rp2040_pac::USBCTRL_DPRAM;
use rp2040_pac::usbctrl_dpram::EP_BUFFER_CONTROL;

use crate::chip::{pause, registers, set};

const FULL: u32 = 1 << 15;
const DATA1: u32 = 1 << 13;
const STALL: u32 = 1 << 11;
const AVAILABLE: u32 = 1 << 10;
const LENGTH: u32 = 0x3ff;

/// A packet, aligned so that it is copied by words.
#[repr(align(4))]
pub struct Packet(pub [u8; PACKET]);

impl Packet {
    pub const EMPTY: Self = Self([0; PACKET]);
}

#[derive(Clone, Copy)]
pub struct Buffer {
    /// Twice the endpoint's number, and one more for OUT. The controller orders all by this.
    index: usize,
    /// Where its bytes are in the controller's memory.
    offset: usize,
}

impl Buffer {
    pub const CONTROL_IN: Self = Self { index: 0, offset: 0x100 };
    pub const CONTROL_OUT: Self = Self { index: 1, offset: 0x100 };
    pub const NOTIFICATION: Self = Self { index: 2, offset: 0x180 };
    pub const DATA_IN: Self = Self { index: 4, offset: 0x1c0 };
    pub const DATA_OUT: Self = Self { index: 5, offset: 0x200 };

    #[inline(always)]
    fn control(self) -> &'static EP_BUFFER_CONTROL {
        // SAFETY: the controller's memory is always there.
        unsafe { &*USBCTRL_DPRAM::PTR }.ep_buffer_control(self.index)
    }

    #[inline(always)]
    fn words(self) -> *mut u32 {
        (USBCTRL_DPRAM::PTR as usize + self.offset) as *mut u32
    }

    /// Its bit in BUFF_STATUS, which is set when a packet has gone or come.
    #[inline(always)]
    pub const fn flag(self) -> u32 {
        1 << self.index
    }

    #[inline(always)]
    pub fn clear_flag(self) {
        set!(registers().USBCTRL_REGS.buff_status(), self.flag());
    }

    /// Turns an endpoint other than 0 on or off, with one buffer.
    pub fn enable(self, on: bool) {
        self.withdraw();
        // SAFETY: the address is that of this endpoint's own buffer.
        registers().USBCTRL_DPRAM.ep_control(self.index - 2).write(|w| unsafe {
            w.enable().bit(on).interrupt_per_buff().set_bit();
            w.buffer_address().bits(self.offset as u16);
            if self.index == Self::NOTIFICATION.index {
                w.endpoint_type().interrupt()
            } else {
                w.endpoint_type().bulk()
            }
        });
    }

    /// Takes the buffer back, and ends a stall. The host gets NAK.
    pub fn withdraw(self) {
        set!(self.control(), 0);
    }

    pub fn stall(self) {
        set!(self.control(), STALL);
    }

    /// Offers the host the first bytes of the buffer.
    #[inline(always)]
    pub fn send(self, length: usize, data1: bool) {
        self.hand_over(FULL | length as u32, data1);
    }

    /// Lets the host fill the buffer.
    #[inline(always)]
    pub fn listen(self, data1: bool) {
        self.hand_over(PACKET as u32, data1);
    }

    /// The controller runs on a slower clock, and must find the rest of the word settled when it
    /// sees AVAILABLE. Three cycles would do; the Pico SDK waits for 12.
    #[inline(always)]
    fn hand_over(self, word: u32, data1: bool) {
        let word = word | if data1 { DATA1 } else { 0 };
        set!(self.control(), word);
        pause(12);
        set!(self.control(), word | AVAILABLE);
    }

    /// Whether the host has yet to take what was offered.
    #[inline(always)]
    pub fn is_sending(self) -> bool {
        self.control().read().bits() & AVAILABLE != 0
    }

    /// The length of the packet that the host has sent, if it has.
    #[inline(always)]
    pub fn received(self) -> Option<usize> {
        let word = self.control().read().bits();
        (word & (FULL | AVAILABLE) == FULL).then(|| ((word & LENGTH) as usize).min(PACKET))
    }

    #[inline(always)]
    pub fn read(self, packet: &mut Packet) {
        // SAFETY: both are aligned and a packet long, and the controller has handed the buffer back.
        unsafe { copy(self.words(), (&raw mut *packet).cast()) }
    }

    #[inline(always)]
    pub fn write(self, packet: &Packet) {
        // SAFETY: both are aligned and a packet long, and the controller does not have the buffer.
        unsafe { copy((&raw const *packet).cast(), self.words()) }
    }
}

/// Copies a packet.
///
/// # Safety
/// Both must point to [`PACKET`] bytes that are aligned to a word.
#[inline(never)]
unsafe fn copy(from: *const u32, to: *mut u32) {
    for word in 0..PACKET / 4 {
        // SAFETY: the caller vouches for both.
        unsafe { to.add(word).write_volatile(from.add(word).read_volatile()) }
    }
}
