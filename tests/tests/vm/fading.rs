//! Leaving a radio link: before it breaks, and when it does.

use mesh_lab::vm::Hwsim;
use mesh_lab::{Lab, wait_until};

use crate::CHANNEL_1;

pub fn traffic_leaves_a_fading_relay_and_then_a_cut_link(hwsim: &Hwsim) {
    let lab = Lab::new();
    let nodes @ [s, _, b, d] = &lab.nodes(["s", "a", "b", "d"]);
    let radios = nodes.each_ref().map(|node| hwsim.radio(node));
    let [radio_s, radio_a, radio_b, radio_d] = &radios;
    let [_, _, sb, _] =
        [(radio_s, radio_a), (radio_a, radio_d), (radio_s, radio_b), (radio_b, radio_d)]
            .map(|(one, other)| hwsim.link(one, other));
    radios.iter().for_each(|radio| radio.join_mesh(CHANNEL_1));
    // hwsim's signals go from −30 to −49 dBm, so the threshold is put at −42 dBm.
    lab.configure("preemptive.sensitivity_dbm", -48);
    lab.configure("preemptive.margin_db", 6);
    // Whatever rate control does, the way through `a` is the better one until it is weak.
    for ((node, radio), mbit) in nodes.iter().zip(&radios).zip([54.0, 54.0, 30.0, 54.0]) {
        node.configure_bitrate(&radio.interface, mbit);
    }
    lab.start();
    s.wait_reaches(d);
    let stream = s.stream(d).per_second(50).start();
    s.wait_for_path(d, "s-a-d");
    let events = s.events();

    for dbm in [15, 5] {
        stream.wait_for_run(25);
        assert_eq!(s.path_to(d), "s-a-d");
        radio_a.set_power(dbm);
    }
    s.wait_for_path(d, "s-b-d");
    events.wait_for("link_weak");
    stream.wait_for_run(25);
    assert_eq!((stream.stop().lost, events.count("link_broken")), (0, 0));

    // A weak link is still better than none.
    let stream = s.stream(d).per_second(50).start();
    stream.wait_for_run(25);
    assert_eq!(s.neighbor_count(b, "tx_failures"), 0);
    sb.cut();
    s.wait_for_path(d, "s-a-d");
    stream.wait_for_run(25);
    assert!(radio_s.station_figure(radio_b, "tx failed") > 0.0);
    wait_until("the failures are counted", || s.neighbor_count(b, "tx_failures") > 0);
    assert_eq!(s.neighbor_count(b, "breaks"), 1);
}
