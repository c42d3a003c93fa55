//! What a node takes on Linux 6.1, which does not account for a map's memory exactly.

use std::fs;
use std::thread::sleep;

use mesh_lab::{Lab, Node, secs};

use super::{MESH_CTL, MIB, in_vm};
use crate::bench::Target::AtMost;
use crate::bench::{Bench, Figure, Measure};

pub const MEASURE: Measure = Measure {
    name: "memory",
    about: "The memory of a daemon and of its maps and programs, on Linux 6.1",
    repeats: 1,
    take,
};

const FIGURES: [Figure; 3] = [
    Figure { name: "Linux 6.1: largest resident size", unit: "MiB", target: None },
    Figure { name: "Linux 6.1: kernel memory per node", unit: "MiB", target: None },
    Figure::new("Linux 6.1: both together", "MiB", AtMost(10.0)),
];

fn take(bench: &mut Bench) {
    let Some([resident, kernel]) = in_vm(bench, MEASURE.name, measure) else { return };
    for (figure, bytes) in FIGURES.iter().zip([resident, kernel, resident + kernel]) {
        bench.record(figure, MESH_CTL, bytes as f64 / MIB);
    }
}

/// A chain whose gateway runs already, so that the kernel has loaded its modules.
fn measure() -> [u64; 2] {
    let lab = Lab::new();
    let nodes = lab.numbered_nodes(5);
    lab.chain(&nodes);
    let (gateway, others) = nodes.split_first().expect("there are nodes");
    lab.outside().uplink(gateway);
    gateway.start();
    let before = kernel_bytes();
    others.iter().for_each(Node::start);
    others.iter().for_each(|node| node.wait_reaches(&lab.outside().server));
    sleep(secs(30));
    let resident = others.iter().map(Node::resident_bytes).max().unwrap_or(0);
    [resident, (kernel_bytes() - before) / others.len() as u64]
}

/// All that the kernel holds of the kinds of memory that maps, programs and interfaces use.
fn kernel_bytes() -> u64 {
    let info = fs::read_to_string("/proc/meminfo").expect("read /proc/meminfo");
    let kib = |label| mesh_lab::proc_field(&info, label).expect("the kernel counts it");
    ["SUnreclaim:", "VmallocUsed:", "Percpu:"].map(kib).iter().sum::<u64>() * 1024
}
