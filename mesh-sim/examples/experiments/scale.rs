//! Control traffic as a town grows at one density, and the simulator's own speed.

use std::time::{Duration, Instant};

use anyhow::Result;
use mesh_sim::report::Report;
use mesh_sim::{Link, Network, Scenario};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{figure, percent, row, table};

/// Nodes and gateways.
const TOWNS: [(usize, usize); 5] = [(100, 5), (100, 20), (1000, 5), (1000, 20), (5000, 5)];
/// The chance of a link to each of the eight blocks round a node. It gives 4.5 neighbours.
const LINKED: f64 = 0.56;

pub fn control_traffic() -> Result<()> {
    let headings = [
        "Nodes",
        "Gateways",
        "Control B/s per node",
        "A path exists",
        "Working route",
        "Within 5%",
    ];
    table("Scale, from 75 s to 105 s after a cold start", &headings);
    for (nodes, gateways) in TOWNS {
        let mut scenario = town(nodes, gateways);
        scenario.duration = Duration::from_secs(105);
        scenario.warm_up = Some(Duration::from_secs(75));
        let report = Report::new(&scenario, &[scenario.run(1, drop)]);
        row(&[
            nodes.to_string(),
            gateways.to_string(),
            figure(report.control_bytes_per_node_per_s, 0),
            percent(report.shares.connected_share),
            percent(report.shares.reachable_share),
            percent(report.shares.optimal_share),
        ]);
    }
    Ok(())
}

pub fn speed() -> Result<()> {
    let (started, scenario) = (Instant::now(), town(1000, 5));
    let report = Report::new(&scenario, &[scenario.run(1, drop)]);
    println!(
        "\n1,000 nodes and 5 gateways for 300 s took {:.0} s: {} within 5%, {:.0} B/s per node",
        started.elapsed().as_secs_f64(),
        percent(report.shares.optimal_share),
        report.control_bytes_per_node_per_s
    );
    Ok(())
}

/// A square of blocks with a node in each. Half of the links lose up to half of their frames.
fn town(nodes: usize, gateways: usize) -> Scenario {
    let mut random = Pcg64Mcg::seed_from_u64(1);
    let (side, name) = (nodes.isqrt(), |node: usize| format!("n{node}"));
    let mut network = Network::default().radio();
    for node in 0..nodes {
        network.member(&name(node));
        let around = [node + 1, node + side - 1, node + side, node + side + 1];
        let beside = |other: &usize| *other < nodes && (other % side).abs_diff(node % side) <= 1;
        for other in around.into_iter().filter(beside) {
            let worst = if random.random() { 1.0 } else { 0.5 };
            let [forward, back] = [(); 2].map(|()| random.random_range(worst..=1.0));
            if random.random_bool(LINKED) {
                network =
                    network.link(Link::new(&name(node), &name(other)).delivery(forward, back));
            }
        }
    }
    for node in rand::seq::index::sample(&mut random, nodes, gateways) {
        network = network.gateway(&name(node));
    }
    Scenario::new("Town", network)
}
