//! A host in virtual time, whose port is a DP card or an FTDI chip behind the same model of USB.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use dpmaster::config::Plan;
use dpmaster::protocol::contract::Instant;
use dpmaster::protocol::wire::END_DELIMITER;
use dpmaster::runtime::host::Clock;
use dpmaster::sim::card::{UsbDevice, UsbModel, VirtualCard};
use dpmaster::sim::{self, Line, PortModel, TapId};
use dpmaster_driver::card::Card;
use dpmaster_driver::{Echo, Port, PortFault, PortTraits, Received};
use parking_lot::Mutex;

use crate::report::Outcome;

/// Each packet from an FTDI chip begins with so many bytes of status.
const STATUS: usize = 2;
/// High speed signals at 480 Mbit/s, and full speed at 12.
const HIGH_SPEED: u64 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Adapter {
    Card,
    Ft232H,
    Ft232R,
}

impl Adapter {
    /// As a bus file names it.
    pub fn port(self) -> &'static str {
        match self {
            Self::Card => "sim:card",
            Self::Ft232H => "usb:0403:6014",
            Self::Ft232R => "usb:0403:6001",
        }
    }
}

/// An FTDI chip as our driver sets it up. It hands over what it has heard at a frame's end delimiter,
/// which is its event character, and else when its latency timer runs out.
struct Chip {
    timer: Duration,
    now: Instant,
    flush_at: Instant,
    heard: VecDeque<u8>,
    unsent: Vec<u8>,
}

impl UsbDevice for Chip {
    fn receive_packet(&mut self, packet: &[u8]) -> bool {
        self.unsent.extend(packet);
        true
    }

    fn next_packet(&mut self, packet: &mut [u8; 64]) -> usize {
        let len = self.heard.len().min(packet.len() - STATUS);
        if len == 0 || (self.now < self.flush_at && !self.heard.contains(&END_DELIMITER)) {
            return 0;
        }
        self.flush_at = self.now + self.timer;
        packet[STATUS..].iter_mut().zip(self.heard.drain(..len)).for_each(|(to, byte)| *to = byte);
        STATUS + len
    }
}

#[expect(clippy::large_enum_variant, reason = "there is only one")]
enum Device {
    Card(VirtualCard),
    Ftdi { chip: Chip, usb: UsbModel, tap: TapId },
}

pub struct World {
    pub line: Line,
    device: Device,
}

impl World {
    fn usb(&mut self) -> &mut UsbModel {
        match &mut self.device {
            Device::Card(card) => &mut card.usb,
            Device::Ftdi { usb, .. } => usb,
        }
    }

    /// Lets time pass until `until` or, if the host `listens`, until a packet reaches it.
    fn advance(&mut self, until: Instant, listens: bool) {
        let line = &mut self.line;
        let (chip, usb, tap) = match &mut self.device {
            Device::Card(card) => return card.advance(line, until, listens),
            Device::Ftdi { chip, usb, tap } => (chip, usb, *tap),
        };
        loop {
            let end = until.min(if listens { usb.next_arrival() } else { Instant::NEVER });
            let timed = !chip.heard.is_empty() && chip.flush_at > line.now();
            let flush = if timed { chip.flush_at } else { Instant::NEVER };
            let next =
                line.next_event().min(line.next_arrival(tap)).min(usb.next_event()).min(flush);
            if next > end {
                return line.advance(end);
            }
            line.advance(next);
            chip.now = line.now();
            while let Some((bytes, _)) = line.receive(tap) {
                chip.heard.extend(bytes);
            }
            usb.run(chip.now, chip);
            if !chip.unsent.is_empty() {
                line.send(tap, chip.now, &std::mem::take(&mut chip.unsent));
            }
        }
    }
}

/// The host's clock and its end of USB. Its processor is infinitely fast, and it never stalls.
#[derive(Clone)]
pub struct Host {
    pub world: Arc<Mutex<World>>,
    latency: Duration,
}

impl Host {
    pub fn new(plan: &Plan, adapter: Adapter) -> Self {
        let mut line = sim::line_from(plan);
        let mut ftdi = |timer, speed| {
            let (now, mut usb) = (line.now(), UsbModel::new(1));
            usb.byte /= speed;
            let chip =
                Chip { timer, now, flush_at: now, heard: VecDeque::new(), unsent: Vec::new() };
            Device::Ftdi { chip, usb, tap: line.tap(PortModel::default()) }
        };
        let device = match adapter {
            Adapter::Ft232H => ftdi(Duration::from_micros(125), HIGH_SPEED),
            Adapter::Ft232R => ftdi(Duration::from_millis(1), 1),
            Adapter::Card => Device::Card(VirtualCard::new(&mut line, 0, 1)),
        };
        Self { world: Arc::new(Mutex::new(World { line, device })), latency: plan.port_latency }
    }

    /// The port that the engine gets.
    pub fn port(&self, plan: &Plan) -> Outcome<Box<dyn Port>> {
        let (usb, clock) = (Box::new(self.clone()), self.clone());
        if !plan.is_on_card() {
            return Ok(usb);
        }
        let now = Box::new(move || clock.now().as_nanos());
        Ok(Box::new(Card::new(usb, now, plan.line, plan.card.pins)?))
    }
}

impl Clock for Host {
    fn now(&self) -> Instant {
        self.world.lock().line.now()
    }

    fn spin_until(&self, time: Instant) -> Instant {
        self.world.lock().advance(time, false);
        self.now()
    }
}

impl Port for Host {
    fn traits(&self) -> PortTraits {
        PortTraits { latency: self.latency, echo: Echo::Never }
    }

    fn send(&mut self, bytes: &[u8]) -> Result<(), PortFault> {
        let now = self.now();
        self.world.lock().usb().send(now, bytes)
    }

    fn receive(&mut self, buffer: &mut [u8], timeout: Duration) -> Result<Received, PortFault> {
        let (deadline, mut world) = (self.now() + timeout, self.world.lock());
        world.advance(deadline, true);
        let now = world.line.now();
        let received = world.usb().receive(now, buffer)?;
        if matches!(world.device, Device::Card(_)) || received.len == 0 {
            return Ok(received);
        }
        buffer.copy_within(STATUS..received.len, 0);
        Ok(Received { len: received.len - STATUS, ..received })
    }
}
