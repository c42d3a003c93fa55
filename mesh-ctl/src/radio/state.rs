//! What is known about one radio, and what each poll of it tells the node.

use std::collections::BTreeMap;

use mesh_client::{RadioMode, RadioStation, RadiotapCounts};
use mesh_common::Dbm;
use mesh_common::radiotap::PeerCounters;
use mesh_proto::io::RadioReading;
use mesh_proto::{Bitrate, Mac, NodeId, Time};

use super::setup::Setup;
use super::station::{Station, StationFilter, mean_signal};
use super::survey::{BusyMeter, Survey};

/// What one poll of a radio found.
#[derive(Debug)]
pub struct Poll {
    /// Present in a full poll, which also lists every station.
    pub full: Option<(Setup, Option<Survey>)>,
    pub stations: Vec<(Mac, Station)>,
}

#[derive(Default)]
pub struct RadioState {
    pub setup: Setup,
    meter: BusyMeter,
    busy: Option<f64>,
    peers: BTreeMap<Mac, Peer>,
}

#[derive(Default)]
struct Peer {
    filter: StationFilter,
    latest: Station,
    /// The mean signal of the latest frames that the monitor saw.
    frame_signal: Option<f64>,
}

impl RadioState {
    /// Takes in a poll, and returns a reading for each of `links` that it says something about.
    pub fn update(
        &mut self,
        now: Time,
        poll: Poll,
        links: &[Mac],
        threshold: Dbm,
    ) -> Vec<(Mac, RadioReading)> {
        if let Some((setup, survey)) = poll.full {
            self.setup = setup;
            self.busy = self.meter.update(now, survey);
            self.peers.retain(|mac, _| poll.stations.iter().any(|(listed, _)| listed == mac));
        }
        let mut readings = BTreeMap::new();
        for (mac, station) in poll.stations {
            let reading = self.peers.entry(mac).or_default().update(now, station, threshold);
            readings.insert(mac, RadioReading { busy: self.busy, ..reading });
        }
        let is_station = self.setup.mode == RadioMode::Station;
        let beyond = readings.values().next().filter(|_| is_station).map(beyond_access_point);
        let reading_of = |mac| readings.get(mac).copied().or(beyond);
        links.iter().filter_map(|mac| Some((*mac, reading_of(mac)?))).collect()
    }

    /// The radio as operators see it. `neighbor` names the node behind a station.
    pub fn view(&self, neighbor: impl Fn(Mac) -> Option<NodeId>) -> mesh_client::Radio {
        mesh_client::Radio {
            interface: self.setup.name.clone(),
            mode: self.setup.mode,
            frequency_mhz: self.setup.frequency_mhz,
            busy: self.busy,
            monitor: self.setup.monitor.clone().and_then(Result::ok),
            stations: self.peers.iter().map(|(&mac, peer)| peer.view(mac, neighbor(mac))).collect(),
        }
    }
}

/// A station's reading of a neighbour that it hears through its access point. The first of the two
/// hops is all that it can measure, and each frame crosses the channel twice.
fn beyond_access_point(first_hop: &RadioReading) -> RadioReading {
    let bitrate = first_hop.bitrate.map(|rate| Bitrate(rate.0 / 2));
    RadioReading { bitrate, failures: None, ..*first_hop }
}

impl Peer {
    fn update(&mut self, now: Time, station: Station, threshold: Dbm) -> RadioReading {
        let before = std::mem::replace(&mut self.latest, station).frames.unwrap_or_default();
        let signal = station.frames.and_then(|after| mean_signal(&before, &after));
        self.frame_signal = signal.or(self.frame_signal);
        self.filter.update(now, station, threshold)
    }

    fn view(&self, mac: Mac, neighbor: Option<NodeId>) -> RadioStation {
        let counts = |frames: PeerCounters| RadiotapCounts {
            signal_dbm: self.frame_signal,
            rx_frames: frames.rx_frames,
            tx_frames: frames.tx_frames,
            tx_retries: frames.tx_retries,
            tx_failures: frames.tx_failures,
        };
        RadioStation {
            mac: mac.to_string(),
            neighbor,
            signal_dbm: self.latest.signal_dbm,
            bitrate_mbit: self.latest.bitrate.map(|rate| rate.bits_per_second() / 1e6),
            tx_packets: self.latest.tx_packets,
            tx_retries: self.latest.tx_retries,
            tx_failed: self.latest.tx_failed,
            radiotap: self.latest.frames.map(counts),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEAR: Mac = Mac([2; 6]);
    const FAR: Mac = Mac([4; 6]);

    /// A full poll at `second`, which lists only [`NEAR`], on a channel that is 40% busy.
    fn poll(state: &mut RadioState, mode: RadioMode, second: u64) -> Vec<(Mac, RadioReading)> {
        let survey = Survey { active_ms: second * 1000, busy_ms: second * 400 };
        let station = Station {
            signal_dbm: Some(-60),
            bitrate: Some(Bitrate::mbit(100)),
            tx_failed: Some(second as u32),
            ..Station::default()
        };
        let full = Some((Setup { mode, ..Setup::default() }, Some(survey)));
        let poll = Poll { full, stations: vec![(NEAR, station)] };
        state.update(Time(second as i64 * 1_000_000), poll, &[NEAR, FAR], Dbm::new(-82.0))
    }

    fn second_poll(mode: RadioMode) -> Vec<(Mac, RadioReading)> {
        let mut state = RadioState::default();
        poll(&mut state, mode, 7);
        poll(&mut state, mode, 8)
    }

    fn reading(mbit: u32, failures: Option<u32>) -> RadioReading {
        let (signal, bitrate) = (Some(Dbm::new(-60.0)), Some(Bitrate::mbit(mbit)));
        RadioReading { signal, busy: Some(0.4), bitrate, failures }
    }

    #[test]
    fn a_link_gets_its_station_s_figures_and_the_channel_s_busy_share() {
        assert_eq!(second_poll(RadioMode::Mesh), [(NEAR, reading(100, Some(1)))]);
    }

    #[test]
    fn a_neighbour_beyond_the_access_point_gets_its_signal_and_half_its_bitrate() {
        let expected = [(NEAR, reading(100, Some(1))), (FAR, reading(50, None))];
        assert_eq!(second_poll(RadioMode::Station), expected);
    }

    #[test]
    fn only_a_full_poll_forgets_a_station() {
        let mut state = RadioState::default();
        poll(&mut state, RadioMode::Ibss, 1);
        let mut stations_after = |full| {
            state.update(Time(0), Poll { full, stations: Vec::new() }, &[], Dbm::NO_THRESHOLD);
            state.view(|_| None).stations.len()
        };
        assert_eq!(stations_after(None), 1);
        assert_eq!(stations_after(Some(Default::default())), 0);
    }
}
