//! The daemon's figures against those of `iw`.

use std::thread::sleep;

use mesh_lab::vm::{Radio, RadioLink};
use mesh_lab::{Node, Value, secs, wait_for, wait_until};

const PINGS: u32 = 50;

/// Checks each end's view of the link between two nodes.
pub fn neighbors_agree_with_iw([a, b]: [&Node; 2], [radio_a, radio_b]: [&Radio; 2]) {
    // Two different signals show that neither is a constant, nor the other end's.
    radio_a.set_power(15);
    radio_b.set_power(10);
    for (node, radio, peer, peer_radio, dbm) in
        [(a, radio_a, b, radio_b, -40.0), (b, radio_b, a, radio_a, -35.0)]
    {
        wait_until(&format!("{} and iw both say {dbm} dBm", node.name), || {
            a.reaches(b)
                && radio.station_figure(peer_radio, "signal") == dbm
                && node.neighbor(peer)["signal_dbm"] == dbm
        });
    }
    // A link has the bitrate of its slower direction.
    radio_a.iw("set bitrates ht-mcs-2.4 1 lgi-2.4");
    radio_b.iw("set bitrates ht-mcs-2.4 4 lgi-2.4");
    wait_until("both ends have the slower bitrate", || {
        let slower = radio_a.station_figure(radio_b, "tx bitrate");
        a.reaches(b)
            && slower < radio_b.station_figure(radio_a, "tx bitrate")
            && [a.neighbor(b), b.neighbor(a)].iter().all(|row| row["bitrate_mbit"] == slower)
    });
}

/// `node` runs the radiotap program. This ends with its link to `peer` cut.
pub fn radiotap_agrees_with_iw(
    [node, peer]: [&Node; 2],
    [radio, peer_radio]: [&Radio; 2],
    link: &RadioLink,
) {
    let radiotap = || -> Value {
        let stations = node.rows("radios")[0]["stations"].as_array().cloned().unwrap_or_default();
        let station = stations.into_iter().find(|row| row["neighbor"] == peer.to_string());
        station.expect("the neighbour is a station")["radiotap"].clone()
    };
    let by_iw = || ["tx packets", "tx failed"].map(|name| radio.station_figure(peer_radio, name));
    // Echoes go on for a while after traffic, so the two are compared once they have stopped.
    let settled = || {
        wait_for("the link falls quiet", || {
            let before = by_iw();
            sleep(secs(2));
            let counts = radiotap();
            let frames = ["tx_frames", "tx_failures", "rx_frames"];
            (by_iw() == before).then(|| (before, frames.map(|name| counts[name].as_f64().unwrap())))
        })
    };

    peer_radio.set_power(12);
    let (iw_before, before) = settled();
    for _ in 0..PINGS {
        assert!(node.ping(peer).answered());
    }
    assert_eq!(radiotap()["signal_dbm"], radio.station_figure(peer_radio, "signal"));
    link.cut();
    assert!(!node.reaches(peer));
    let (iw_after, after) = settled();

    let [sent, failed, received] = [0, 1, 2].map(|i| after[i] - before[i]);
    assert_eq!([sent, failed], [0, 1].map(|i| iw_after[i] - iw_before[i]));
    assert!(sent > f64::from(PINGS) && received >= f64::from(PINGS) && failed > 0.0, "{after:?}");

    node.kill();
    wait_until("the monitor goes with the daemon", || !node.run("iw dev").contains("monitor"));
}
