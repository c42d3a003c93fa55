//! The penalty for relaying on the channel that a frame arrived on.

use mesh_lab::vm::Hwsim;
use mesh_lab::{Lab, Node, Value, wait_until};

use crate::{CHANNEL_1, CHANNEL_6};

pub fn a_relay_with_two_radios_changes_channel(hwsim: &Hwsim) {
    let lab = Lab::new();
    let [s, r, d] = &lab.nodes(["s", "r", "d"]);
    // Link for link, channel 1 is the faster.
    let radio = |node: &Node, mhz, mbit| {
        let radio = hwsim.radio(node);
        radio.join_mesh(mhz);
        node.configure_bitrate(&radio.interface, mbit);
        radio
    };
    let [s1, r1, d1] = [s, r, d].map(|node| radio(node, CHANNEL_1, 54.0));
    let [r6, d6] = [r, d].map(|node| radio(node, CHANNEL_6, 45.0));
    for (one, other) in [(&s1, &r1), (&r1, &d1), (&r6, &d6)] {
        hwsim.link(one, other);
    }
    lab.start();

    let sent_on = |interface: &str| {
        let is_it = |row: &Value| row["address"] == d.to_string() && row["interface"] == interface;
        r.rows("neighbors").into_iter().find(is_it).unwrap()["tx_packets"].as_u64().unwrap()
    };
    let relays_on = |used: &str, unused: &str| {
        wait_until(&format!("the relay sends on {used}"), || {
            s.ctl(&format!("route get {d}"));
            let before = (sent_on(used), sent_on(unused));
            s.upload(d, 20_000);
            sent_on(used) > before.0 && sent_on(unused) == before.1
        });
    };
    relays_on(&r6.interface, &r1.interface);
    for node in [s, r, d] {
        node.ctl("set discovery.same_channel_penalty 0");
    }
    relays_on(&r1.interface, &r6.interface);
}
