//! Control traffic as a town grows at one density.

use std::time::Instant;

use anyhow::Result;
use mesh_sim::Scenario;
use mesh_sim::report::Report;

use crate::{figure, percent, row};

/// Nodes and gateways.
const TOWNS: [(usize, usize); 5] = [(100, 2), (1000, 2), (1000, 20), (5000, 2), (5000, 100)];
/// Gives a node about eight neighbours.
const SQUARE_METRES_PER_NODE: f64 = 24_000.0;

pub fn table() -> Result<()> {
    let headings = [
        "Nodes",
        "Gateways",
        "Control B/s per node",
        "A path exists",
        "Working route",
        "Within 5%",
        "Wall time, s",
    ];
    crate::table("Scale, one run of 300 s", &headings);
    for (nodes, gateways) in TOWNS {
        let started = Instant::now();
        let scenario = town(nodes, gateways)?;
        let report = Report::new(&scenario, &[scenario.run(1, drop)]);
        row(&[
            nodes.to_string(),
            gateways.to_string(),
            figure(report.control_bytes_per_node_per_s, 0),
            percent(report.shares.connected_share),
            percent(report.shares.reachable_share),
            percent(report.shares.optimal_share),
            figure(started.elapsed().as_secs_f64(), 0),
        ]);
    }
    Ok(())
}

/// Nodes at random places on a square, of which the first are gateways.
fn town(nodes: usize, gateways: usize) -> Result<Scenario> {
    let side = (nodes as f64 * SQUARE_METRES_PER_NODE).sqrt();
    let gateways: Vec<_> = (1..=gateways).map(|number| format!("n{number}")).collect();
    let text = format!(
        "{{ random_nodes: {nodes}, gateways: {gateways:?}, \
         field: {{ size_m: [{side}, {side}], range_m: 250, grey_zone_db: 3 }} }}"
    );
    Ok(Scenario::parse("Town", &text)?)
}
