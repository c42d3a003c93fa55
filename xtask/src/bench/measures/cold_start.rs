use std::time::Instant;

use mesh_lab::Lab;

use super::{MESH_CTL, ROUTERS};
use crate::bench::{Bench, Figure, Measure, Target};

pub const MEASURE: Measure = Measure {
    name: "cold-start",
    about: "Time from starting a chain of four nodes until its ends answer each other",
    repeats: 5,
    take,
};

const TIME: Figure =
    Figure { name: "Cold start of 4 nodes", unit: "s", target: Some(Target::AtMost(3.0)) };
const TIME_IN_XDP: Figure = Figure { name: "Cold start of 4 nodes in XDP", ..TIME };

fn take(bench: &mut Bench) {
    for (subject, router) in ROUTERS {
        bench.record(&TIME, subject, seconds(|lab| lab.use_router(router)));
    }
    bench.record(&TIME_IN_XDP, MESH_CTL, seconds(|lab| lab.configure("datapath", "xdp")));
}

fn seconds(prepare: impl FnOnce(&Lab)) -> f64 {
    let lab = Lab::new();
    let nodes = lab.numbered_nodes(4);
    lab.chain(&nodes);
    prepare(&lab);
    let start = Instant::now();
    lab.launch();
    nodes[0].wait_reaches(&nodes[3]);
    nodes[0].wait_reaches(&nodes[3].v6());
    start.elapsed().as_secs_f64()
}
