//! What a cycle costs on the USB of a DP card, and how far ahead its list must therefore be sent.

use std::time::Duration;

use dpmaster_card::message::{
    EMPTY_LIST, EMPTY_REPORT, Entry, FULL_REPORT, Record, Reply, Try, When,
};
use dpmaster_card::{Ticks, frame};
use dpmaster_driver::card::Session;

use super::Parameters;
use crate::protocol::contract::{CardTimes, Pipeline};
use crate::protocol::fdl::Timing;
use crate::protocol::wire::{BitTimes, MAX_DATA, frame_len};

// All times are in nanoseconds.

/// What USB takes for each byte, in either direction: together they carry 500 bytes a millisecond.
const BYTE: u64 = 2_000;
/// The most that it adds to a message.
const LATENCY: u64 = 250_000;
/// The most by which the host's idea of the card's clock lags, and the least.
const CLOCK_LAG: (u64, u64) = (150_000, 90_000);
/// What it may lag by beyond that, however short the reports, if none of them is ever quick.
const LEAST_BUSY_LAG: u64 = 150_000;
/// The most for which the card holds a report back: the end of a USB frame (erratum E15), and its
/// own work on the packets.
const HOLD: u64 = 250_000;
/// What the host may take to make a list, and the card to get its first frame ready.
const HANDLING: u64 = 100_000;
/// From the host's deciding on a short list until the card can send it.
pub(super) const TRANSIT: u64 = HANDLING + LATENCY + CLOCK_LAG.0;
/// What the entry and the record of any request add to its data and to that of its reply.
const REQUEST: usize = 35;
/// What an exchange can gain by each of its parts taking whole ticks.
const ROUNDING: u64 = 25;
/// The thousandths by which a slave's rate may be off.
const RATE_ERROR: u64 = 3;
/// No cycle is shorter.
const LEAST_CYCLE: u64 = 250_000;
/// Of the time that a cycle has to spare, no more than this goes into the lead.
const MOST_SPARE_LEAD: u64 = 4_000_000;
/// The most lists that are sent before the first one's inputs are published.
const MOST_DEPTH: u64 = 15;

/// The bytes that one cycle of a bus sends over USB.
#[derive(Clone, Copy, Debug)]
pub struct UsbBudget {
    /// Those to the card.
    pub list: usize,
    /// Those from it.
    pub reports: usize,
    /// The reports' way over USB if they have it to themselves, and if they share it with a list.
    alone: Stream,
    sharing: Stream,
    wire: u64,
    /// The shortest cycle on the wire.
    wire_cycle: u64,
    /// The cyclic exchange and one Global_Control.
    reminded: u64,
}

/// One cycle's reports on their way over USB, without its latency.
#[derive(Clone, Copy, Debug)]
struct Stream {
    /// From the start on the wire until the last has crossed.
    end: u64,
    /// The least time from the card's finishing one until it has crossed.
    quickest: u64,
}

impl Stream {
    /// Each report is given by when it is finished, and its bytes. Any of them may have to take turns
    /// with a `list` of so many bytes.
    fn of(reports: &[(u64, usize)], list: usize) -> Self {
        let (mut alone, mut halved, mut stream) = (0, 0, Self { end: 0, quickest: u64::MAX });
        for &(finished, bytes) in reports {
            alone = finished.max(alone) + transfer(bytes);
            halved = finished.max(halved) + 2 * transfer(bytes);
            stream.end = halved.min(alone + transfer(list));
            stream.quickest = stream.quickest.min(stream.end - finished);
        }
        stream
    }
}

fn transfer(bytes: usize) -> u64 {
    bytes as u64 * BYTE
}

impl UsbBudget {
    /// The longest lead that a bus file may ask for, or a master come to by itself.
    pub const LONGEST_LEAD: Duration = Duration::from_millis(500);

    /// That of a bus whose slaves all run, and answer as late as they may.
    pub fn of(parameters: &Parameters) -> Self {
        let (fdl, zeros) = (&parameters.fdl, [0; MAX_DATA]);
        let after =
            |bytes, bits| Session::ticks(fdl.baud.duration(BitTimes::of_bytes(bytes) + bits));
        let timed = [Entry::When(When::At(Ticks(0))), Entry::Fill(Ticks(0))];
        let mut list = EMPTY_LIST + timed.iter().map(Entry::size).sum::<usize>();
        // The first report begins with a token.
        let (mut reports, mut records, mut last) = (Vec::new(), 5, Ticks(0));
        let (mut now, mut on_wire) = (last, 0);
        for slave in &parameters.slaves {
            let [outputs, inputs] =
                [slave.output_len, slave.input_len].map(|len| &zeros[..len.min(MAX_DATA)]);
            list += Entry::Exchange { station: 0, wants_data: false, data: outputs }.size();
            if records >= FULL_REPORT {
                reports.push((on_wire, EMPTY_REPORT + std::mem::take(&mut records)));
            }
            let request = Try { at: now, fcb: frame::Fcb::Low };
            let at = now + after(frame_len(outputs.len()), fdl.max_tsdr);
            let record = Record::Answered { request, at, reply: Reply::Usual(inputs) };
            records += record.write(&mut last, &mut [0; Record::MAX_SIZE]);
            now = at + after(frame_len(inputs.len()), fdl.tid1());
            let reply = if inputs.is_empty() { 1 } else { frame_len(inputs.len()) };
            on_wire += fdl.baud.nanos(fdl.message_cycle(frame_len(outputs.len()), reply));
        }
        reports.push((on_wire, EMPTY_REPORT + records));
        let wire = Timing::nanos(parameters.wire_time());
        let reminder =
            fdl.baud.nanos(BitTimes::of_bytes(frame_len(4)) + fdl.tid2().max(fdl.tid1()));
        Self {
            reminded: wire
                + wire * RATE_ERROR / 1000
                + reminder
                + ROUNDING * (parameters.slaves.len() as u64 + 1),
            list,
            reports: reports.iter().map(|&(_, bytes)| bytes).sum(),
            alone: Stream::of(&reports, 0),
            sharing: Stream::of(&reports, list),
            wire,
            wire_cycle: Timing::nanos(parameters.shortest_cycle()),
        }
    }

    /// The shortest cycle that USB carries, in whole 10 µs. A tenth is kept for other requests.
    pub fn shortest_cycle(&self) -> Duration {
        let nanos = transfer(self.list + self.reports) * 11 / 10;
        Duration::from_nanos(nanos.max(LEAST_CYCLE).next_multiple_of(10_000))
    }

    /// The shortest fixed cycle that the wire and the slaves allow, in whole microseconds. A card never
    /// starts late, so the Global_Control that repeats the mode must fit too, or it would cost a cycle.
    pub fn least_wire_cycle(&self) -> Duration {
        Duration::from_nanos(self.wire_cycle.max(self.reminded.next_multiple_of(1000)))
    }

    /// The shortest fixed cycle that both the wire and USB carry.
    pub fn least_cycle(&self) -> Duration {
        self.shortest_cycle().max(self.least_wire_cycle())
    }

    /// How long the cyclic exchange takes on the wire.
    pub(super) fn wire_time(&self) -> u64 {
        self.wire
    }

    /// The bytes that other requests may take in a cycle of this length.
    pub(super) fn spare_bytes(&self, period: u64) -> usize {
        ((period / BYTE) as usize).saturating_sub(self.list + self.reports)
    }

    /// The bytes that a request and its reply take, with so many SAP and data bytes in both.
    pub(super) fn request_bytes(units: usize) -> usize {
        units + REQUEST + EMPTY_REPORT
    }

    /// The least lead with which a list is in time, if it has USB to itself.
    pub fn least_lead(&self) -> Duration {
        Duration::from_nanos(TRANSIT + transfer(self.list))
    }

    /// How far ahead the host works for a bus with these times.
    pub fn pipeline(&self, times: &CardTimes) -> Pipeline {
        // From the start on the wire until the host has the last input.
        let way_back = |stream: Stream| stream.end + HOLD + LATENCY - CLOCK_LAG.1;
        let (least, back) = (Timing::nanos(self.least_lead()), way_back(self.alone));
        let Some(period) = times.cycle.map(|cycle| Timing::nanos(cycle).max(1)) else {
            // Running ahead delays every output, which is not worth a gain of 5 %.
            let (period, round) =
                (self.wire_cycle.max(Timing::nanos(self.shortest_cycle())), least + back);
            let depth = if round <= period + period / 20 { 0 } else { round.div_ceil(period) - 1 };
            return Pipeline { lead: Duration::ZERO, depth: depth.min(MOST_DEPTH) };
        };
        // The clients get this much between a cycle's inputs and the next list.
        let clients = (period / 8).min(500_000);
        // Where cycles overlap, a list shares USB with the reports of an earlier one.
        let shared = transfer(self.list.min(self.reports));
        // The host sets its clock by the quickest report, and on a full bus none may be short. It then
        // sends its lists later, and its clients gain as much.
        let lag = (self.alone.quickest - transfer(EMPTY_REPORT)).max(LEAST_BUSY_LAG);
        let (lead, after) = match (period.checked_sub(least + back + clients), times.lead) {
            (Some(spare), None) => {
                let margin = (spare / 3).min(MOST_SPARE_LEAD).max(lag.min(spare + clients));
                (least + margin, back + clients.saturating_sub(margin.saturating_sub(spare)))
            }
            (Some(spare), Some(lead)) if Timing::nanos(lead) <= least + spare => {
                (Timing::nanos(lead), back + clients)
            }
            (_, lead) => {
                let (needed, back) = (least + shared, way_back(self.sharing));
                let after = back + clients.saturating_sub(lag);
                // What the last whole period leaves over makes the lead safer.
                let spare =
                    (needed + lag + after).next_multiple_of(period) - (needed + back + clients);
                let margin = (spare / 3).min(MOST_SPARE_LEAD).max(lag);
                (lead.map_or(needed + margin, Timing::nanos), after)
            }
        };
        let lead = lead.min((MOST_DEPTH + 1).saturating_mul(period).saturating_sub(after));
        Pipeline { lead: Duration::from_nanos(lead), depth: (lead + after).div_ceil(period) - 1 }
    }
}
