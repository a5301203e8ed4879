//! The card's clock, as the host follows it.

use dpmaster_card::message::EMPTY_REPORT;
use dpmaster_card::{Ticks, nanos_in, ticks_in};

/// The drift rises by one part in so many of the time that passes: 400 ppm, which is more than the
/// two crystals can differ by.
const LEAK: u64 = 2_500;

/// The nanoseconds that USB takes for a byte.
const BYTE: u64 = 2_000;

/// When a report would have come if it had no records, given its first packet of `len` bytes. A bus
/// whose reports are all long would otherwise see the card's clock lag by the time that they take.
pub(super) fn arrival(now: u64, len: usize) -> u64 {
    let records = len.saturating_sub(EMPTY_REPORT);
    now.saturating_sub(records as u64 * BYTE)
}

/// Turns card time into ticks, for one session.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Origin {
    ticks: Ticks,
    nanos: u64,
}

impl Origin {
    pub fn ticks(self, time: u64) -> Ticks {
        match time.checked_sub(self.nanos) {
            Some(after) => self.ticks + ticks_in(after) as u32,
            None => self.ticks.less(ticks_in(self.nanos - time) as u32),
        }
    }
}

/// Turns ticks into card time, as long as they come in order and less than 17 s apart.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Timeline {
    origin: Origin,
    /// The ticks from the origin to the last reading.
    elapsed: u64,
}

impl Timeline {
    pub fn origin(&self) -> Origin {
        self.origin
    }

    pub fn time(&mut self, ticks: Ticks) -> u64 {
        let last = self.origin.ticks + self.elapsed as u32;
        self.elapsed = self.elapsed.saturating_add_signed((ticks - last).into());
        self.origin.nanos.saturating_add(nanos_in(self.elapsed))
    }
}

/// How far the host's clock is ahead of card time.
///
/// Each report says when it was finished, and arrives some time later. The one that took least time
/// shows the difference best. So the drift drops at once to a lower reading, and otherwise rises slowly.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct CardClock {
    pub drift: i64,
    /// The host's time up to which the drift has risen.
    risen_at: u64,
    pub timeline: Timeline,
}

impl CardClock {
    /// Begins a session at this reading of both clocks. Card time goes on from where it is.
    pub fn restart(&mut self, host: u64, ticks: Ticks) {
        let origin = Origin { ticks, nanos: host.saturating_add_signed(-self.drift) };
        (self.timeline, self.risen_at) = (Timeline { origin, elapsed: 0 }, host);
    }

    /// Learns from a report that was finished at `sealed`, and has arrived at the host's time `host`.
    pub fn observe(&mut self, host: u64, sealed: Ticks) {
        let rise = host.saturating_sub(self.risen_at) / LEAK;
        self.risen_at += rise * LEAK;
        let reading = host.wrapping_sub(self.timeline.time(sealed)) as i64;
        self.drift = reading.min(self.drift.saturating_add_unsigned(rise)).max(-i64::MAX);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_comes_back_from_its_ticks_through_many_wraps() {
        let mut clock = CardClock::default();
        clock.restart(5_000, Ticks(u32::MAX - 7));
        let mut timeline = clock.timeline;
        for time in (5_000..400_000_000_000).step_by(999_999_937) {
            let ticks = timeline.origin().ticks(time);
            assert!(timeline.time(ticks).abs_diff(time) <= 4, "{time}");
        }
    }

    #[test]
    fn the_drift_follows_a_crystal_that_is_off_either_way() {
        for ppm in [-200_i64, 200] {
            let mut clock = CardClock::default();
            clock.restart(0, Ticks(0));
            for step in 1..100_000_u64 {
                let card = step * 1_000_000;
                let apart = card as i64 / 1_000_000 * ppm;
                let delay = if step % 50 == 0 { 50_000 } else { 50_000 + step * 7919 % 4_000_000 };
                let ticks = Ticks(ticks_in(card) as u32);
                clock.observe(card.saturating_add_signed(apart) + delay, ticks);
                let error = clock.drift - apart;
                assert!(step < 200 || (0..=85_000).contains(&error), "{ppm} {step} {error}");
            }
        }
    }
}
