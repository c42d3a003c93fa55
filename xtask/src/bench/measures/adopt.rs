use std::time::Instant;

use mesh_lab::{Echo, LINK_MTU, Lab, json, millis, wait_until};

use super::MESH_CTL;
use crate::bench::{Bench, Figure, Measure, Target};

pub const MEASURE: Measure = Measure {
    name: "adopt",
    about: "Time from making an interface under running daemons until pings cross it",
    repeats: 5,
    take,
};

const LATE: Figure =
    Figure { name: "Adopting a late interface", unit: "s", target: Some(Target::AtMost(2.0)) };
const REMADE: Figure = Figure { name: "Adopting an interface made again", ..LATE };

fn take(bench: &mut Bench) {
    let lab = Lab::new();
    let [a, b] = lab.nodes(["a", "b"]);
    lab.configure("interfaces", json!([{"name": "late0"}]));
    lab.start();
    let echo = Echo { timeout: millis(50), ..Echo::default() };
    for figure in [LATE, REMADE] {
        let start = Instant::now();
        a.veth("late0", &b, "late0", LINK_MTU);
        wait_until("a ping is answered", || a.ping_with(&b, echo).answered());
        bench.record(&figure, MESH_CTL, start.elapsed().as_secs_f64());
        a.ip("link delete late0");
    }
}
