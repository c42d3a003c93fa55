//! A node's Wi-Fi interfaces, as their drivers describe them.

use serde::{Deserialize, Serialize};

use crate::NodeId;

/// A mesh interface that is a Wi-Fi radio.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Radio {
    pub interface: String,
    pub mode: RadioMode,
    pub frequency_mhz: Option<u32>,
    /// The share of the last second in which the channel was busy, from 0 to 1.
    pub busy: Option<f64>,
    /// The monitor interface that the radiotap program runs on.
    pub monitor: Option<String>,
    pub stations: Vec<RadioStation>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RadioMode {
    /// 802.11s.
    Mesh,
    Ibss,
    Ap,
    Station,
    Monitor,
    #[default]
    #[serde(other)]
    Other,
}

/// A station as the driver last reported it, before any check of its figures.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RadioStation {
    pub mac: String,
    /// The node behind it, if it is a neighbour.
    pub neighbor: Option<NodeId>,
    pub signal_dbm: Option<i8>,
    pub bitrate_mbit: Option<f64>,
    pub tx_packets: Option<u32>,
    pub tx_retries: Option<u32>,
    pub tx_failed: Option<u32>,
    pub radiotap: Option<RadiotapCounts>,
}

/// The management and data frames that the radiotap program has seen of one station.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RadiotapCounts {
    /// The mean over the frames received between the last two polls that found any.
    pub signal_dbm: Option<f64>,
    pub rx_frames: u64,
    pub tx_frames: u64,
    pub tx_retries: u64,
    /// The frames in `tx_frames` that were never acknowledged.
    pub tx_failures: u64,
}
