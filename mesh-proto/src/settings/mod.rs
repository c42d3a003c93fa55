//! The protocol's tunable values and their defaults. A field's path is its config key.

mod keys;
pub mod text;

use std::time::Duration;

use mesh_common::Dbm;

use crate::Bitrate;
pub use keys::{KEYS, Setting, Shown};

/// The most gateways in the forwarding plane.
pub const MAX_GATEWAYS: usize = 16;

/// Everything about the protocol that can be changed while it runs.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Settings {
    pub links: Links,
    pub discovery: Discovery,
    pub car: Car,
    pub preemptive: Preemptive,
    pub multipath: Multipath,
    pub ranking: Ranking,
}

/// Neighbours and the links to them.
#[derive(Clone, Debug, PartialEq)]
pub struct Links {
    /// The mean time between hellos while nothing changes.
    pub hello_interval: Duration,
    /// The longest time between echoes on a link in doubt. All watching of links scales with it.
    pub echo_interval: Duration,
    /// The bitrate of a link when neither end knows one.
    pub default_bitrate: Bitrate,
    /// How long a neighbour stays in use while its kernel forwards and its daemon is silent.
    pub grace: Duration,
}

impl Default for Links {
    fn default() -> Self {
        Self {
            hello_interval: Duration::from_secs(3),
            echo_interval: Duration::from_millis(50),
            default_bitrate: Bitrate::mbit(54),
            grace: Duration::from_secs(20),
        }
    }
}

/// Floods and the choice among their routes.
#[derive(Clone, Debug, PartialEq)]
pub struct Discovery {
    /// The time between a gateway's advertisements.
    pub advert_interval: Duration,
    /// The longest time between searches for a better route to a destination in use.
    pub refresh_interval: Duration,
    /// The share of its cost by which a route must be beaten before it is left.
    pub hysteresis: f64,
    /// The share of a link's ETT added when it uses the radio channel of the link before it.
    pub same_channel_penalty: f64,
}

impl Default for Discovery {
    fn default() -> Self {
        Self {
            advert_interval: Duration::from_secs(15),
            refresh_interval: Duration::from_secs(30),
            hysteresis: 0.03,
            same_channel_penalty: 0.5,
        }
    }
}

/// Congestion Aware Routing.
#[derive(Clone, Debug, PartialEq)]
pub struct Car {
    pub enabled: bool,
    /// How strongly congestion raises the threshold.
    pub k: f64,
    /// The failures in a row that break an uncongested link.
    pub base: u32,
}

impl Default for Car {
    fn default() -> Self {
        Self { enabled: true, k: 3.0, base: 3 }
    }
}

/// Preemptive route maintenance.
#[derive(Clone, Debug, PartialEq)]
pub struct Preemptive {
    pub enabled: bool,
    /// The signal below which the radios stop receiving.
    pub sensitivity_dbm: f64,
    /// How far above the sensitivity a link is left, or [`Self::AUTOMATIC_MARGIN_DB`].
    pub margin_db: f64,
}

impl Default for Preemptive {
    fn default() -> Self {
        Self { enabled: true, sensitivity_dbm: -88.0, margin_db: Self::AUTOMATIC_MARGIN_DB }
    }
}

impl Preemptive {
    /// Stands for a margin of 1 dB that each link widens by how much its signal varies. It lies
    /// just beside 1, so that a margin of exactly 1 dB stays fixed.
    pub const AUTOMATIC_MARGIN_DB: f64 = 1.0 + f64::EPSILON;

    pub fn is_automatic(&self) -> bool {
        self.margin_db == Self::AUTOMATIC_MARGIN_DB
    }

    /// The signal below which this node wants to leave a link.
    pub fn threshold(&self) -> Dbm {
        match self.enabled {
            true => Dbm::new(self.sensitivity_dbm + self.margin_db),
            false => Dbm::NO_THRESHOLD,
        }
    }
}

/// The use of several gateways at once.
#[derive(Clone, Debug, PartialEq)]
pub struct Multipath {
    pub mode: MultipathMode,
    /// How many of the best gateways share the traffic.
    pub gateways: usize,
}

impl Default for Multipath {
    fn default() -> Self {
        Self { mode: MultipathMode::Flow, gateways: 3 }
    }
}

/// What deficit round robin places on a gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MultipathMode {
    /// Each new flow.
    Flow,
    /// Each packet.
    Packet,
    /// Nothing: new flows all take the best gateway.
    Single,
}

/// Historic ranking, DETER and RESCUE.
#[derive(Clone, Debug, PartialEq)]
pub struct Ranking {
    pub deter: bool,
    pub rescue: bool,
    /// α, the weight of history in a rank.
    pub alpha: f64,
    /// The size of H, the set of neighbours that DETER waits for.
    pub best: usize,
    /// W, the longest wait for them.
    pub wait: Duration,
}

impl Default for Ranking {
    fn default() -> Self {
        Self { deter: true, rescue: true, alpha: 0.5, best: 1, wait: Duration::from_millis(100) }
    }
}
