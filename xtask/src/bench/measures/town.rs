use std::collections::HashMap;
use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use mesh_lab::{Echo, Host, Lab, Node, Router, Value, binary, secs, wait_within};

use super::{BABELD, MESH_CTL, ROUTERS, on_each};
use crate::bench::Target::{AtLeast, AtMost, TimesBelow};
use crate::bench::{Bench, Figure, Measure, Target};

pub const MEASURE: Measure = Measure {
    name: "town",
    about: "Cold start, delivery, control traffic and footprint on the graph given by --graph",
    repeats: 3,
    take,
};

const COLD: Figure = figure("Town: until 95% reach the outside", "s", TimesBelow(4.0, BABELD));
const ANSWERED: Figure = figure("Town: pings answered", "%", AtLeast(97.0));
const CONTROL: Figure = figure("Town: idle control per node", "kB/s", TimesBelow(1.0, BABELD));
const CPU: Figure = figure("Town: idle CPU per node", "% of a core", AtMost(0.5));
const RESIDENT: Figure = figure("Town: largest resident size", "MiB", AtMost(10.0));
const MAPS: Figure = figure("Town: largest BPF maps", "MiB", AtMost(16.0));
const BINARY: Figure = figure("Size of the binary", "MiB", AtMost(8.0));

/// A node that has not reached the outside by then counts as having taken this long.
const LONGEST_START: Duration = secs(120);
/// Lets link estimates fill, and the effects of the first pings die down.
const SETTLE: Duration = secs(60);
const IDLE: Duration = secs(32);
/// From each node, one a second.
const PINGS: usize = 30;
const MIB: f64 = (1 << 20) as f64;

const fn figure(name: &'static str, unit: &'static str, target: Target) -> Figure {
    Figure { name, unit, target: Some(target) }
}

fn take(bench: &mut Bench) {
    let Some(path) = bench.options.graph.as_ref().filter(|path| path.exists()) else {
        return bench.skip("town, because --graph names no file");
    };
    let graph = serde_json::from_slice(&fs::read(path).expect("read the graph")).expect("NetJSON");
    for (subject, router) in &ROUTERS[..2] {
        let lab = Lab::new();
        let clients = build(&lab, &graph);
        let (nodes, server) = (lab.all_nodes(), &lab.outside().server);
        lab.use_router(*router);

        bench.record(&COLD, subject, cold_start(&lab, &clients).as_secs_f64());
        sleep(SETTLE);
        let (bytes, cpu) = idle_rates(&nodes);
        bench.record(&CONTROL, subject, bytes / 1e3);
        bench.record(&CPU, subject, cpu * 100.0);
        bench.record(&ANSWERED, subject, answered_share(&clients, server) * 100.0);
        let largest = |size: fn(&Node) -> u64| nodes.iter().map(size).max().unwrap_or(0) as f64;
        bench.record(&RESIDENT, subject, largest(Node::resident_bytes) / MIB);
        if *router == Router::MeshCtl {
            bench.record(&MAPS, subject, largest(Node::map_bytes) / MIB);
        }
    }
    let size = fs::metadata(binary()).expect("the binary exists").len();
    bench.record(&BINARY, MESH_CTL, size as f64 / MIB);
}

/// Lays a NetJSON graph out on one channel, and returns the nodes that are not gateways.
fn build(lab: &Lab, graph: &Value) -> Vec<Node> {
    let list = |key: &str| graph[key].as_array().expect("a NetJSON NetworkGraph");
    let (mut by_id, mut clients) = (HashMap::new(), Vec::new());
    for (entry, node) in list("nodes").iter().zip(lab.numbered_nodes(list("nodes").len())) {
        match entry["properties"]["gateway"] == true {
            true => _ = lab.outside().uplink(&node),
            false => clients.push(node.clone()),
        }
        by_id.insert(&entry["id"], node);
    }
    assert!(clients.len() < by_id.len(), "no node of the graph has `properties.gateway`");
    for entry in list("links") {
        let (source, target) = (&by_id[&entry["source"]], &by_id[&entry["target"]]);
        let link = lab.link(source, target);
        let from_etx = entry["cost"].as_f64().expect("a link's cost").sqrt().recip();
        for (sender, key) in [(source, "delivery_forward"), (target, "delivery_reverse")] {
            link.from(sender).loss(1.0 - entry["properties"][key].as_f64().unwrap_or(from_etx));
        }
    }
    clients
}

fn cold_start(lab: &Lab, clients: &[Node]) -> Duration {
    let (start, server) = (Instant::now(), &lab.outside().server);
    lab.all_nodes().iter().for_each(Node::launch);
    let mut times = on_each(clients, |node| {
        let first_reply = || node.reaches(server).then(|| start.elapsed());
        wait_within(LONGEST_START, first_reply).unwrap_or(LONGEST_START)
    });
    times.sort();
    times[(times.len() * 95).div_ceil(100) - 1]
}

/// The bytes that the mean node sends in a second, and the share of a core that it takes.
fn idle_rates(nodes: &[Node]) -> (f64, f64) {
    let read = |node: &Node| (Instant::now(), node.counters("air0").tx_bytes, node.cpu_time());
    let before: Vec<_> = nodes.iter().map(read).collect();
    sleep(IDLE);
    let (mut span, mut bytes, mut cpu) = (Duration::ZERO, 0, Duration::ZERO);
    for (before, after) in before.into_iter().zip(nodes.iter().map(read)) {
        span += after.0 - before.0;
        bytes += after.1 - before.1;
        cpu += after.2 - before.2;
    }
    (bytes as f64 / span.as_secs_f64(), cpu.div_duration_f64(span))
}

fn answered_share(clients: &[Node], server: &Host) -> f64 {
    let echo = Echo { timeout: secs(1), ..Echo::default() };
    let answered = on_each(clients, |node| {
        sleep(echo.timeout.mul_f64(rand::random()));
        let paced_ping = |_: &usize| {
            let start = Instant::now();
            let answered = node.ping_with(server, echo).answered();
            sleep(echo.timeout.saturating_sub(start.elapsed()));
            answered
        };
        (0..PINGS).filter(paced_ping).count()
    });
    answered.iter().sum::<usize>() as f64 / (clients.len() * PINGS) as f64
}
