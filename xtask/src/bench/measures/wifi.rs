//! mesh-ctl, batman-adv and babeld on the kernel's Wi-Fi stack, in one boot of the VM.

use std::thread::sleep;
use std::time::{Duration, Instant};

use mesh_lab::vm::{Hwsim, Radio, RadioLink};
use mesh_lab::{Lab, Node, Router, millis, secs};

use super::failover::{lost, lost_until_recovery};
use super::{ROUTERS, in_vm};
use crate::bench::{Bench, Figure, Measure};

pub const MEASURE: Measure = Measure {
    name: "wifi",
    about: "Cold start, control bytes and a silent break beside batman-adv, on simulated Wi-Fi",
    repeats: 3,
    take,
};

const FIGURES: [Figure; 3] = [
    Figure { name: "VM: cold start of 5 nodes", unit: "s", target: None },
    Figure { name: "VM: idle control per node", unit: "B/s", target: None },
    lost("VM: lost on a silent break", 250.0),
];

const NODES: [&str; 5] = ["s", "a", "b", "c", "d"];
/// The paths s-a-d and s-b-c-d, as indices of [`NODES`]. Each ends with the link that may be cut.
const LINKS: [(usize, usize); 5] = [(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)];
/// Longer than the history of links that any of the routers keeps.
const SETTLE: Duration = secs(70);
const IDLE: Duration = secs(60);

#[derive(Clone, Copy)]
enum Subject {
    Daemon(Router),
    /// The kernel's batman-adv, with its algorithm and its time between originator messages.
    Batman(&'static str, Option<Duration>),
}

fn subjects() -> Vec<(&'static str, Subject)> {
    let batman = [
        ("batman-adv IV", Subject::Batman("BATMAN_IV", None)),
        ("batman-adv IV, 100 ms", Subject::Batman("BATMAN_IV", Some(millis(100)))),
        ("batman-adv V", Subject::Batman("BATMAN_V", None)),
    ];
    ROUTERS
        .map(|(name, router)| (name, Subject::Daemon(router)))
        .into_iter()
        .chain(batman)
        .collect()
}

fn take(bench: &mut Bench) {
    let subjects = subjects();
    let results = in_vm(bench, MEASURE.name, || {
        let hwsim = Hwsim::load((subjects.len() * NODES.len()) as u32);
        subjects.iter().map(|&(_, subject)| measure(&hwsim, subject)).collect::<Vec<_>>()
    });
    for ((name, _), values) in subjects.iter().zip(results.unwrap_or_default()) {
        FIGURES.iter().zip(values).for_each(|(figure, value)| bench.record(figure, name, value));
    }
}

/// The values of [`FIGURES`] for one router.
fn measure(hwsim: &Hwsim, subject: Subject) -> [f64; 3] {
    let lab = Lab::new();
    let nodes = lab.nodes(NODES);
    let radios = nodes.each_ref().map(|node| hwsim.radio(node));
    let links = LINKS.map(|(one, other)| hwsim.link(&radios[one], &radios[other]));
    for (node, radio) in nodes.iter().zip(&radios) {
        node.sysctl(&format!("ipv6/conf/{}/router_solicitations", radio.interface), 0);
        radio.join_mesh(2412);
    }
    // The radios peer, and babeld's link-local addresses become usable, before the clock starts.
    sleep(secs(5));

    let cold_start = cold_start(&lab, &nodes, subject);
    sleep(SETTLE);
    let sent =
        || nodes.iter().zip(&radios).map(|(n, r)| n.counters(&r.interface).tx_bytes).sum::<u64>();
    let before = sent();
    sleep(IDLE);
    let control = (sent() - before) as f64 / IDLE.as_secs_f64() / nodes.len() as f64;
    [cold_start, control, silent_break(&nodes, &radios, &links)]
}

fn cold_start(lab: &Lab, nodes: &[Node; 5], subject: Subject) -> f64 {
    let start = match subject {
        Subject::Daemon(router) => {
            lab.use_router(router);
            let start = Instant::now();
            lab.launch();
            start
        }
        Subject::Batman(algorithm, interval) => {
            nodes.iter().for_each(|node| prepare_batman(node, algorithm, interval));
            let start = Instant::now();
            for node in nodes {
                node.ip(&format!("link set {} master bat0", node.interfaces()[0]));
            }
            start
        }
    };
    nodes[0].wait_reaches(&nodes[4]);
    start.elapsed().as_secs_f64()
}

fn prepare_batman(node: &Node, algorithm: &str, interval: Option<Duration>) {
    // Otherwise the host's own IPv6 chatter would count as batman-adv's.
    node.sysctl("ipv6/conf/default/disable_ipv6", 1);
    node.ip(&format!(
        "link add bat0 type batadv ra {algorithm}
         address add {node}/16 dev bat0
         link set bat0 up"
    ));
    // It would hold back ARP for the first 30 s, and there is no bridge here.
    node.run("batctl meshif bat0 bridge_loop_avoidance 0");
    if let Some(interval) = interval {
        node.run(&format!("batctl meshif bat0 orig_interval {}", interval.as_millis()));
    }
}

/// Cuts the last link of whichever path the router has chosen.
fn silent_break([s, a, _, c, d]: &[Node; 5], radios: &[Radio; 5], links: &[RadioLink; 5]) -> f64 {
    let stream = s.stream(d).start();
    stream.wait_for_run(500);
    sleep(secs(1) + secs(4).mul_f64(rand::random()));
    let relayed = || [a, c].map(|node| node.counters(&radios[0].interface).tx_packets);
    let before = relayed();
    stream.wait_for_run(250);
    let after = relayed();
    links[if after[0] - before[0] > after[1] - before[1] { 1 } else { 4 }].cut();
    lost_until_recovery(stream)
}
