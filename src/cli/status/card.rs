//! What `status`, `top`, `bench` and `check` say of a DP card.

use dpmaster::{CardStatus, SlaveCounters};

use super::{counted, time};

/// What the card's times can and cannot show.
pub const CLOCK_NOTE: &str = "\
The card releases each start by hardware and stamps it by its own clock, so the start latency is under
a tick of 8 ns unless a start is missed, and the crystal's error is not in it. Times have three digits.";

pub fn output_delay(cycles: u64) -> String {
    format!("those that answer the inputs of cycle n reach the wire in cycle n + {cycles}")
}

/// How far the master works ahead, in few words.
pub fn pipeline(card: CardStatus) -> String {
    let delay = format!("outputs follow inputs by {}", counted(card.output_delay_cycles, "cycle"));
    if card.lead_ns == 0 { delay } else { format!("lead {}, {delay}", time(card.lead_ns)) }
}

/// A slave's shortest, latest and longest Tsdr, once the card has measured it.
pub fn reply_delay_ns(counters: &SlaveCounters) -> Option<[u64; 3]> {
    let delays = [counters.delay_min_ns, counters.delay_last_ns, counters.delay_max_ns];
    (counters.delay_max_ns > 0).then_some(delays)
}

/// The same as text.
pub fn reply_delay(counters: &SlaveCounters) -> Option<[String; 3]> {
    Some(reply_delay_ns(counters)?.map(time))
}

/// What to do about late lists and lost results.
pub fn advice(card: CardStatus, late_lists: u64, lost_results: u64) -> Vec<String> {
    let late = (late_lists > 0).then(|| {
        format!(
            "{} reached the card too late to run; set `lead` in [card] above {}, which can delay the \
             outputs, or tune the host with `dpmaster doctor`",
            counted(late_lists, "cycle"),
            time(card.lead_ns)
        )
    });
    let lost = (lost_results > 0).then(|| {
        format!(
            "USB lost the result of {}; check the cable, and plug the card in without a hub",
            counted(lost_results, "frame")
        )
    });
    late.into_iter().chain(lost).collect()
}
