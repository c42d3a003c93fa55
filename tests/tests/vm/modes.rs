//! Two radio hops in each mode that can carry a mesh.

use mesh_lab::vm::{Hwsim, Radio, RadioLink};
use mesh_lab::{Echo, Lab, Node, wait_until};

use crate::{CHANNEL_1, queues, readings, warns};

/// Gives each node a radio. The middle one hears both others, which do not hear each other.
fn radio_chain(hwsim: &Hwsim, nodes: [&Node; 3]) -> ([Radio; 3], [RadioLink; 2]) {
    let radios = nodes.map(|node| hwsim.radio(node));
    let links = [0, 1].map(|i| hwsim.link(&radios[i], &radios[i + 1]));
    (radios, links)
}

#[track_caller]
fn carries_ping_and_tcp(from: &Node, to: &Node, path: &str) {
    from.wait_reaches(to);
    assert_eq!(from.path_to(to), path);
    let whole = Echo { size: 1500, dont_fragment: true, ..Echo::default() };
    assert!(from.ping_with(&to.v6(), whole).answered());
    from.upload(to, 200_000);
    from.download(&to.v6(), 200_000);
}

#[track_caller]
fn assert_mode(node: &Node, mode: &str) {
    let radio = &node.rows("radios")[0];
    assert_eq!((&radio["mode"], &radio["frequency_mhz"]), (&mode.into(), &CHANNEL_1.into()));
}

/// `x` relays in native XDP, `a` between a wire and a radio, and `b` on one radio.
pub fn wires_and_802_11s_carry_traffic_and_give_readings(hwsim: &Hwsim) {
    let lab = Lab::new();
    let [w, x, a, b, c] = lab.nodes(["w", "x", "a", "b", "c"]);
    let (radios, links) = radio_chain(hwsim, [&a, &b, &c]);
    radios.iter().for_each(|radio| radio.join_mesh(CHANNEL_1));
    lab.wire_chain([&w, &x, &a]);
    a.run("ethtool -K wire0 gro on");
    [&w, &x].iter().for_each(|node| node.configure("datapath", "xdp"));
    b.configure("interfaces.0.monitor", "monitor0");
    lab.start();

    carries_ping_and_tcp(&w, &c, "w-x-a-b-c");
    assert_eq!(x.json("status")["interfaces"][0]["datapath"], "xdp");
    assert_mode(&b, "mesh");
    assert_eq!(x.rows("radios").len(), 0);
    queues::voice_stays_voice(&w, &c, &radios);
    queues::flows_keep_their_own_hashes(&w, &b, &c);
    readings::neighbors_agree_with_iw([&a, &b], [&radios[0], &radios[1]]);
    forwarding_underneath_draws_a_warning(&a, &radios[0]);
    readings::radiotap_agrees_with_iw([&b, &c], [&radios[1], &radios[2]], &links[1]);
}

fn forwarding_underneath_draws_a_warning(node: &Node, radio: &Radio) {
    let fix = "set mesh_param mesh_fwding=0 mesh_nolearn=1";
    assert!(!warns(node, fix));
    for fault in ["mesh_fwding=1", "mesh_nolearn=0"] {
        radio.iw(&format!("set mesh_param {fault}"));
        wait_until("status gives the fix", || warns(node, fix));
        radio.iw(fix);
        wait_until("the fix ends the warning", || !warns(node, fix));
    }
    node.wait_for_log(fix);
}

pub fn ibss_carries_traffic(hwsim: &Hwsim) {
    let lab = Lab::new();
    let [a, b, c] = lab.nodes(["a", "b", "c"]);
    let (radios, _) = radio_chain(hwsim, [&a, &b, &c]);
    radios.iter().for_each(|radio| radio.join_ibss(CHANNEL_1));
    lab.start();

    readings::only_a_busy_link_is_polled_fast(&a, &b);
    carries_ping_and_tcp(&a, &c, "a-b-c");
    assert_mode(&b, "ibss");
    readings::neighbors_agree_with_iw([&a, &b], [&radios[0], &radios[1]]);
    readings::a_monitor_follows_the_config(&c, &radios[2]);
}

pub fn an_access_point_relays_between_its_stations(hwsim: &Hwsim) {
    let lab = Lab::new();
    let [a, ap, c] = lab.nodes(["a", "ap", "c"]);
    let ([radio_a, radio_ap, radio_c], _) = radio_chain(hwsim, [&a, &ap, &c]);
    let stations = [&radio_a, &radio_c];
    let hostapd = radio_ap.serve(true);
    stations.into_iter().for_each(Radio::associate);
    lab.start();

    let fix = "set power_save off";
    radio_a.iw("set power_save on");
    wait_until("status gives the fix", || warns(&a, fix));
    stations.iter().for_each(|radio| _ = radio.iw(fix));
    wait_until("the fix ends the warning", || !warns(&a, fix));

    carries_ping_and_tcp(&a, &c, "a-ap-c");
    assert_mode(&ap, "ap");
    assert_mode(&a, "station");
    readings::neighbors_agree_with_iw([&a, &ap], [&radio_a, &radio_ap]);

    // An access point that bridges makes its stations neighbours, and echoes their broadcasts.
    stations.iter().for_each(|radio| _ = radio.iw("disconnect"));
    ap.stop();
    ap.down();
    drop(hostapd);
    let _hostapd = radio_ap.serve(false);
    stations.into_iter().for_each(Radio::associate);
    a.wait_for_path(&c, "a-c");
    carries_ping_and_tcp(&a, &c, "a-c");
    radio_ap.set_power(7);
    wait_until("the far station has the access point's signal", || {
        a.reaches(&c) && a.neighbor(&c)["signal_dbm"] == radio_a.station_figure(&radio_ap, "signal")
    });
    assert!(a.neighbor(&a).is_null());
    assert!(!a.log().contains("duplicate_address"));
}
