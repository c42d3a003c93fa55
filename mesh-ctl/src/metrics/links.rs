//! Interfaces, radios and links.

use mesh_proto::view::{LinkState, Neighbor};

use super::page::{Page, bytes_per_second};
use crate::snapshot::Snapshot;

/// The MAC address tells apart two radios of a neighbour that one interface hears.
const LINK: [&str; 3] = ["interface", "neighbor", "mac"];

fn link_labels(link: &&Neighbor) -> [String; 3] {
    [link.interface.clone(), link.address.to_string(), link.mac.clone()]
}

pub fn add(page: &mut Page, snapshot: &Snapshot) {
    page.each(["interface"], &snapshot.interfaces, |port| [port.name.clone()])
        .gauge("mesh_interface_carrier", "1 if the interface has a carrier.", |port| port.carrier)
        .gauge("mesh_interface_xdp", "1 if it relays in native XDP, and 0 in TC.", |port| {
            port.datapath == "xdp"
        });
    quality(page, &snapshot.neighbors);
    traffic(page, &snapshot.neighbors);
    failures(page, &snapshot.neighbors);
    radios(page, snapshot);
}

fn quality(page: &mut Page, links: &[Neighbor]) {
    page.each(LINK, links, link_labels)
        .gauge("mesh_link_up", "1 if the link works, even if it is drained.", |link| {
            matches!(link.state, LinkState::Up | LinkState::Drained)
        })
        .gauge("mesh_link_drained", "1 if it is drained.", |link| link.state == LinkState::Drained)
        .gauge("mesh_link_etx", "Expected transmissions per packet.", |link| link.etx)
        .gauge("mesh_link_ett_seconds", "Expected time to send 1500 bytes.", |link| {
            link.ett_us.map(|us| us / 1e6)
        })
        .gauge("mesh_link_delay_seconds", "Half of the echo time.", |link| {
            link.delay_ms.map(|ms| ms / 1e3)
        })
        .gauge("mesh_link_speed_bytes_per_second", "The bitrate behind its ETT.", |link| {
            bytes_per_second(link.bitrate_mbit)
        })
        .gauge("mesh_link_mtu_bytes", "The largest frame that it carries.", |link| link.mtu)
        .gauge("mesh_link_signal_dbm", "From the radio or a link report.", |link| link.signal_dbm);
}

fn traffic(page: &mut Page, links: &[Neighbor]) {
    page.each(LINK, links, link_labels)
        .counter("mesh_link_tx_packets_total", "Data frames sent.", |link| link.tx_packets)
        .counter("mesh_link_tx_bytes_total", "Bytes of data frames sent.", |link| link.tx_bytes)
        .counter("mesh_link_rx_packets_total", "Data frames received.", |link| link.rx_packets)
        .counter("mesh_link_rx_bytes_total", "Bytes of data frames received.", |link| {
            link.rx_bytes
        });
}

fn failures(page: &mut Page, links: &[Neighbor]) {
    page.each(LINK, links, link_labels)
        .counter("mesh_link_tx_failures_total", "Frames that did not arrive.", |link| {
            link.tx_failures
        })
        .counter("mesh_link_breaks_total", "Times that it was declared broken.", |link| link.breaks)
        .gauge("mesh_car_congestion_ratio", "The share of time that the medium is busy.", |link| {
            link.congestion
        })
        .gauge("mesh_car_failures", "The link's failures in a row.", |link| link.failure_streak)
        .gauge("mesh_car_threshold", "The failures in a row that would break it now.", |link| {
            link.failure_threshold
        });
}

fn radios(page: &mut Page, snapshot: &Snapshot) {
    page.each(["interface"], &snapshot.radios, |radio| [radio.interface.clone()])
        .gauge("mesh_radio_frequency_hertz", "A Wi-Fi interface's channel.", |radio| {
            radio.frequency_mhz.map(|mhz| f64::from(mhz) * 1e6)
        })
        .gauge("mesh_radio_busy_ratio", "The share of time that it was busy.", |radio| radio.busy);

    // Any stranger can become a station, so only neighbours get a series.
    let stations = snapshot.neighbors.iter().filter_map(|link| {
        let radio = snapshot.radios.iter().find(|radio| radio.interface == link.interface)?;
        Some((link, radio.stations.iter().find(|station| station.mac == link.mac)?))
    });
    page.each(LINK, stations, |(link, _)| link_labels(link))
        .counter("mesh_radio_tx_retries_total", "Retries, as the driver counts.", |(_, station)| {
            station.tx_retries
        })
        .counter(
            "mesh_radio_tx_failed_total",
            "Failures, as the driver counts.",
            |(_, station)| station.tx_failed,
        );
}
