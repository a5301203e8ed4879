//! What `check` shows, in the shape of its JSON.

use std::ops::Range;
use std::time::Duration;

use dpmaster::Signal;
use dpmaster::config::{Plan, Protocol};
use dpmaster::device::gsd;
use dpmaster::protocol::contract::SlaveRecord;
use dpmaster::protocol::wire::Watchdog;
use dpmaster::protocol::{dp, serial};
use dpmaster::text::printable;
use dpmaster_card::Pins;
use serde::Serialize;

#[derive(Serialize)]
pub struct Report<'a> {
    pub port: Option<String>,
    pub protocol: &'static str,
    pub baud: u32,
    #[serde(flatten)]
    pub master: Option<Master>,
    pub cycle_ns: Option<u64>,
    pub shortest_cycle_ns: u64,
    /// What the port may add to each exchange.
    pub port_latency_ns: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub card: Option<Card>,
    pub lease_ns: u64,
    pub input_bytes: usize,
    pub output_bytes: usize,
    pub slaves: Vec<Slave<'a>>,
    pub warnings: &'a [String],
}

/// What counts on a DP card.
#[derive(Serialize)]
pub struct Card {
    pub tx_pin: u8,
    pub rx_pin: u8,
    pub enable_pin: Option<u8>,
    pub enable_level: &'static str,
    pub host_timeout_ns: u64,
    #[serde(flatten)]
    pub lists: Option<Lists>,
}

/// How PROFIBUS runs on it.
#[derive(Serialize)]
pub struct Lists {
    /// The shortest cycles that the wire and USB would each allow.
    pub wire_cycle_ns: u64,
    pub usb_cycle_ns: u64,
    pub usb_bytes_out: usize,
    pub usb_bytes_in: usize,
    pub lead_ns: u64,
    pub output_delay_cycles: u64,
}

/// What only a PROFIBUS master has.
#[derive(Serialize)]
pub struct Master {
    pub address: u8,
    pub slot_time_ns: u64,
    pub retries: u8,
    /// In bit times.
    pub min_tsdr: u32,
    pub max_tsdr: u32,
    pub tset: u32,
    pub tid1: u32,
}

#[derive(Serialize)]
pub struct Slave<'a> {
    pub name: &'a str,
    pub address: u8,
    pub active: bool,
    pub device: Option<String>,
    pub drive: Option<&'a str>,
    pub telegram: Option<&'a str>,
    #[serde(flatten)]
    pub telegrams: Option<Telegrams>,
    pub watchdog_ns: Option<u64>,
    #[serde(flatten)]
    pub data: ImageRange,
    #[serde(with = "hex")]
    pub safe_outputs: &'a [u8],
    pub modules: Vec<Module<'a>>,
    pub signals: &'a [Signal],
    pub gsd_warnings: &'a [gsd::Warning],
}

#[derive(Serialize)]
pub struct Telegrams {
    pub ident_number: u16,
    #[serde(with = "hex")]
    pub set_prm: Vec<u8>,
    #[serde(with = "hex")]
    pub user_prm: Vec<u8>,
    #[serde(with = "hex")]
    pub ext_prm: Vec<u8>,
    #[serde(with = "hex")]
    pub cfg: Vec<u8>,
    pub dpv1: bool,
    pub fail_safe: bool,
}

#[derive(Serialize)]
pub struct Module<'a> {
    pub module: &'a str,
    pub name: Option<&'a str>,
    #[serde(flatten)]
    pub data: ImageRange,
}

/// Where a slave's bytes are in the image, or a module's in its slave.
#[derive(Serialize)]
pub struct ImageRange {
    pub input_offset: usize,
    pub input_bytes: usize,
    pub output_offset: usize,
    pub output_bytes: usize,
}

impl ImageRange {
    fn new(inputs: &Range<usize>, outputs: &Range<usize>) -> Self {
        Self {
            input_offset: inputs.start,
            input_bytes: inputs.len(),
            output_offset: outputs.start,
            output_bytes: outputs.len(),
        }
    }
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos() as u64
}

pub fn report(plan: &Plan) -> Report<'_> {
    let state = plan.bus_state();
    let latency = plan.port_latency;
    let serial = |protocol: &serial::Parameters| {
        serial::Protocol::NAMES.iter().find(|(_, named)| *named == protocol.protocol)
    };
    Report {
        port: plan.port.as_ref().map(ToString::to_string),
        protocol: match &plan.protocol {
            Protocol::Dp(_) => "dp",
            Protocol::Serial(protocol) => serial(protocol).map_or("", |(name, _)| name),
        },
        baud: plan.line.baud,
        master: plan.dp().map(|protocol| Master {
            address: protocol.fdl.address.get(),
            slot_time_ns: nanos(protocol.fdl.slot_time_with(latency)),
            retries: protocol.fdl.retries,
            min_tsdr: protocol.fdl.min_tsdr.0,
            max_tsdr: protocol.fdl.max_tsdr.0,
            tset: protocol.fdl.tset().0,
            tid1: protocol.fdl.tid1().0,
        }),
        cycle_ns: plan.cycle.map(nanos),
        shortest_cycle_ns: nanos(plan.least_cycle()),
        port_latency_ns: nanos(latency),
        card: plan.is_on_card().then(|| card(plan)),
        lease_ns: nanos(plan.lease),
        input_bytes: state.inputs.len(),
        output_bytes: state.outputs.len(),
        slaves: state
            .slaves
            .iter()
            .enumerate()
            .map(|(at, record)| slave(plan, at, record))
            .collect(),
        warnings: &plan.warnings,
    }
}

fn card(plan: &Plan) -> Card {
    let Pins { tx, rx, enable, enable_low } = plan.card.pins;
    let lists = plan.usb_budget().zip(plan.pipeline()).map(|(budget, pipeline)| Lists {
        wire_cycle_ns: nanos(budget.least_wire_cycle()),
        usb_cycle_ns: nanos(budget.shortest_cycle()),
        usb_bytes_out: budget.list,
        usb_bytes_in: budget.reports,
        lead_ns: nanos(pipeline.lead),
        output_delay_cycles: pipeline.depth + 1,
    });
    Card {
        tx_pin: tx,
        rx_pin: rx,
        enable_pin: (enable != Pins::NONE).then_some(enable),
        enable_level: if enable_low == 0 { "high" } else { "low" },
        host_timeout_ns: nanos(plan.card.times.host_timeout),
        lists,
    }
}

fn slave<'a>(plan: &'a Plan, index: usize, record: &SlaveRecord) -> Slave<'a> {
    let slave = &plan.slaves[index];
    let (active, watchdog) = match &plan.protocol {
        Protocol::Dp(protocol) => {
            (protocol.slaves[index].active, protocol.slaves[index].watchdog.map(Watchdog::time))
        }
        Protocol::Serial(protocol) => {
            (protocol.slaves[index].active, protocol.watchdog(&protocol.slaves[index]))
        }
    };
    let device = slave.gsd.as_ref().map(|gsd| &*gsd.device);
    let modules = slave.modules.iter().map(|module| Module {
        module: &module.title,
        name: module.name.as_deref(),
        data: ImageRange::new(&module.inputs, &module.outputs),
    });
    Slave {
        name: &slave.name,
        address: slave.address,
        active,
        device: device.map(|d| printable(&format!("{} {}", d.vendor.trim(), d.model.trim()))),
        drive: slave.drive.as_ref().map(|drive| &*drive.spec.drive),
        telegram: slave.drive.as_ref().map(|drive| &*drive.telegram).filter(|t| !t.is_empty()),
        telegrams: plan.dp().map(|protocol| telegrams(protocol, &protocol.slaves[index])),
        watchdog_ns: watchdog.map(nanos),
        data: ImageRange::new(&record.inputs, &record.outputs),
        safe_outputs: &slave.safe_outputs,
        modules: modules.collect(),
        signals: &slave.signals,
        gsd_warnings: device.map_or(&[], |device| &device.warnings),
    }
}

fn telegrams(protocol: &dp::Parameters, slave: &dp::SlaveParameters) -> Telegrams {
    Telegrams {
        ident_number: slave.ident,
        set_prm: slave.set_prm(protocol.fdl.min_tsdr),
        user_prm: slave.user_prm.clone(),
        ext_prm: slave.ext_prm.clone(),
        cfg: slave.cfg.clone(),
        dpv1: slave.dpv1.is_some(),
        fail_safe: slave.fail_safe,
    }
}
