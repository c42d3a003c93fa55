//! The metrics that rules can name. A new one is one more row of the table below.

use std::ops::RangeInclusive;
use std::time::Duration;

use mesh_common::Dbm;
use serde::{Deserialize, Serialize};

use crate::Ett;

/// A metric's value in thousandths of its unit. Whole numbers add up the same on every node.
pub type Milli = i64;

pub fn milli(value: f64) -> Milli {
    (value * 1000.0).round() as Milli
}

pub fn units(value: Milli) -> f64 {
    value as f64 / 1000.0
}

/// What a node knows about a link that a route arrives on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LinkFacts {
    pub ett: Ett,
    pub etx: f64,
    pub delay: Duration,
    pub stability: f64,
    pub signal: Dbm,
    /// It is drained or weak, and so is used only where no other route fits.
    pub shunned: bool,
}

/// What a node knows about itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct NodeFacts {
    pub battery_percent: f64,
    /// What its links carry, in and out together.
    pub bytes_per_second: f64,
    /// What they could carry.
    pub capacity_bytes_per_second: f64,
}

/// Where a metric's samples come from.
#[derive(Clone, Copy)]
pub enum Source {
    Link(fn(&LinkFacts) -> f64),
    /// Both ends of a route count among its nodes.
    Node(fn(&NodeFacts) -> f64),
}

/// How a route's samples make one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fold {
    Sum,
    Mean,
    Min,
    Max,
}

pub struct Definition {
    pub name: &'static str,
    /// Its field in the JSON of a route.
    pub field: &'static str,
    pub unit: &'static str,
    pub fold: Fold,
    /// Samples are clamped to this, which lets a relay tell what a route can still become.
    pub range: RangeInclusive<f64>,
    /// A difference too small to move traffic for.
    pub noise: f64,
    pub source: Source,
}

/// The signal of a link without readings, such as a cable. No radio link is as strong.
const NO_SIGNAL_DBM: f64 = 0.0;

macro_rules! metrics {
    ($($variant:ident: $name:literal, $field:literal, $unit:literal, $fold:ident, $range:expr,
        $noise:literal, $source:expr;)*) => {
        /// A metric. Its position is its number on the wire, so new ones go last.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Metric {
            $($variant),*
        }

        impl Metric {
            pub const ALL: &[Self] = &[$(Self::$variant),*];
        }

        const DEFINITIONS: &[Definition] = &[$(Definition {
            name: $name,
            field: $field,
            unit: $unit,
            fold: Fold::$fold,
            range: $range,
            noise: $noise,
            source: $source,
        }),*];
    };
}

metrics! {
    HopCount: "HOP-COUNT", "hop_count", "", Sum, 1.0..=1.0, 0.0, Source::Link(|_| 1.0);
    Ett: "ETT", "ett_us", "us", Sum, 0.0..=1e9, 0.0, Source::Link(|link| link.ett.micros());
    Etx: "ETX", "etx", "", Sum, 1.0..=1e4, 0.1, Source::Link(|link| link.etx);
    Delay: "DELAY", "delay_ms", "ms", Sum, 0.0..=6e4, 1.0,
        Source::Link(|link| link.delay.as_secs_f64() * 1e3);
    Stability: "STABILITY", "stability", "", Mean, 0.0..=1.0, 0.02, Source::Link(|link| link.stability);
    Signal: "SIGNAL", "signal_dbm", "dBm", Min, -128.0..=NO_SIGNAL_DBM, 2.0,
        Source::Link(|link| link.signal.get().unwrap_or(NO_SIGNAL_DBM));
    BatteryLevel: "BATTERY-LEVEL", "battery_level", "%", Mean, 0.0..=100.0, 2.0,
        Source::Node(|node| node.battery_percent);
    Load: "LOAD", "load", "%", Mean, 0.0..=100.0, 2.0,
        Source::Node(|node| 100.0 * node.bytes_per_second / node.capacity_bytes_per_second.max(1.0));
    BandwidthUsed: "BANDWIDTH-USED", "bandwidth_used", "MB/s", Mean, 0.0..=1e5, 0.1,
        Source::Node(|node| node.bytes_per_second / 1e6);
}

impl Metric {
    pub fn definition(self) -> &'static Definition {
        &DEFINITIONS[self as usize]
    }

    /// The least and the greatest sample.
    pub(super) fn bounds(self) -> (Milli, Milli) {
        let range = &self.definition().range;
        ((range.start() * 1000.0) as Milli, (range.end() * 1000.0) as Milli)
    }

    /// The number of samples on a route of so many links.
    pub(super) fn samples(self, links: u8) -> i64 {
        i64::from(links) + i64::from(matches!(self.definition().source, Source::Node(_)))
    }

    /// A route's value as it is shown. A route without radio links has no signal.
    pub(super) fn shown(self, value: Milli) -> Option<f64> {
        Some(units(value)).filter(|value| self != Self::Signal || *value != NO_SIGNAL_DBM)
    }
}
