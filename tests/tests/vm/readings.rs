//! The daemon's figures against those of `iw`.

use std::fs;
use std::thread::sleep;

use mesh_lab::vm::{Radio, RadioLink};
use mesh_lab::{Node, Value, secs, wait_for, wait_until};

use crate::warns;

const PINGS: u64 = 50;
/// The frames that may pass while one poll reads first the driver and then the monitor.
const IN_FLIGHT: u64 = 2;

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

/// `node` runs the radiotap program. This ends with its link to `peer` cut, and its daemon killed.
pub fn radiotap_agrees_with_iw(
    [node, peer]: [&Node; 2],
    [radio, peer_radio]: [&Radio; 2],
    link: &RadioLink,
) {
    // Frames never stop, so iw is read on both sides of the poll that is compared with it.
    let station = || -> Value {
        let by_iw =
            || ["tx packets", "tx failed"].map(|name| radio.station_figure(peer_radio, name));
        let earlier = by_iw();
        wait_for("a poll between two readings of iw", || {
            let stations = node.rows("radios")[0]["stations"].as_array()?.clone();
            let row = stations.into_iter().find(|row| row["neighbor"] == peer.to_string())?;
            let (polled, later) =
                ([row["tx_packets"].as_f64()?, row["tx_failed"].as_f64()?], by_iw());
            (0..2).all(|i| (earlier[i]..=later[i]).contains(&polled[i])).then_some(row)
        })
    };

    peer_radio.set_power(12);
    let before = station();
    for _ in 0..PINGS {
        assert!(node.ping(peer).answered());
    }
    wait_until("radiotap and iw both say -38 dBm", || {
        station()["radiotap"]["signal_dbm"] == -38.0
            && radio.station_figure(peer_radio, "signal") == -38.0
    });
    let _stream = node.stream(peer).per_second(100).start();
    link.cut();
    wait_until("frames fail", || {
        radio.station_figure(peer_radio, "tx failed") > 2.0 * IN_FLIGHT as f64
    });
    let after = station();

    let count = |row: &Value, field| row.pointer(field).and_then(Value::as_u64).expect("a count");
    let step = |field| count(&after, field) - count(&before, field);
    for (driver, radiotap) in
        [("/tx_packets", "/radiotap/tx_frames"), ("/tx_failed", "/radiotap/tx_failures")]
    {
        assert!(step(driver).abs_diff(step(radiotap)) <= IN_FLIGHT, "{before}\n{after}");
    }
    assert!(step("/radiotap/tx_frames").min(step("/radiotap/rx_frames")) >= PINGS, "{after}");
    assert!(node.ctl("radios").contains("radio0: 802.11s, 2412 MHz, monitored on monitor0"));

    node.kill();
    wait_until("the monitor goes with the daemon", || !has_monitor(node));
}

fn has_monitor(node: &Node) -> bool {
    node.run("iw dev").contains("type monitor")
}

pub fn a_monitor_follows_the_config(node: &Node, radio: &Radio) {
    let set = |monitor: &str| {
        node.ctl(&format!("set interfaces '[{{name: {}, monitor: {monitor}}}]'", radio.interface));
    };
    let counts =
        || node.rows("radios")[0]["stations"][0]["radiotap"]["rx_frames"].as_u64() > Some(0);
    assert!(!has_monitor(node));
    set("ours");
    wait_until("the daemon's monitor counts", counts);
    set("lo");
    wait_until("status names a wrong monitor", || warns(node, "lo is not a monitor"));
    assert!(!has_monitor(node) && !counts());

    radio.iw("interface add theirs type monitor");
    set("theirs");
    wait_until("the operator's monitor counts", counts);
    set("null");
    wait_until("counting ends", || !counts());
    assert!(has_monitor(node), "the operator's interface was removed");
}

/// No traffic may have passed yet.
pub fn only_a_busy_link_is_polled_fast(node: &Node, peer: &Node) {
    let threads = fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap();
    let mut statuses = threads.map(|thread| thread.unwrap().path().join("status"));
    let poller =
        statuses.find(|file| fs::read_to_string(file).unwrap().contains("\tradios\n")).unwrap();
    let sleeps = || -> u64 {
        let status = fs::read_to_string(&poller).unwrap();
        let count = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
        count.unwrap().trim().parse().unwrap()
    };
    let polls = || {
        let before = sleeps();
        sleep(secs(3));
        sleeps() - before
    };
    let idle = polls();
    let _stream = node.stream(peer).per_second(5).start();
    let busy = polls();
    assert!(busy > 2 * idle && idle > 0, "{idle} polls when idle, and {busy} when busy");
}
