//! Route quality with DETER and RESCUE off and on.

use anyhow::Result;
use mesh_sim::Scenario;
use mesh_sim::plot::Chart;
use mesh_sim::report::Report;

use crate::{Options, figure, percent, row, shipped, table};

/// Each with its switches for DETER and RESCUE.
const VARIANTS: [(&str, bool, bool); 4] = [
    ("off", false, false),
    ("DETER only", true, false),
    ("RESCUE only", false, true),
    ("both", true, true),
];

pub fn roofs(options: &Options) -> Result<()> {
    let reports = compare(options, shipped("eighteen-roofs.yaml")?, 50);
    let named = VARIANTS.iter().map(|(name, ..)| *name).zip(&reports);
    options.draw("repairs.svg", &Chart::repairs("Eighteen roofs (simulated)", named))
}

pub fn towns(options: &Options) -> Result<()> {
    if options.town.is_empty() {
        println!("\nTowns: skipped, since no --town FILE was given");
    }
    for path in &options.town {
        compare(options, Scenario::read(path)?, 3);
    }
    Ok(())
}

fn compare(options: &Options, mut scenario: Scenario, runs: u64) -> [Report; 4] {
    let headings = [
        "Mechanisms",
        "Working route",
        "Within 5%",
        "Inferior routes per run",
        "Repaired within 1 s",
        "Left longer, per run",
        "DETER packets per discovery",
        "Control B/s per node",
    ];
    table(&scenario.title, &headings);
    VARIANTS.map(|(name, deter, rescue)| {
        let ranking = &mut scenario.network.settings.ranking;
        (ranking.deter, ranking.rescue) = (deter, rescue);
        let report = options.measure(&scenario, runs);
        row(&[
            name.into(),
            percent(report.shares.reachable_share),
            format!("{:.2}%", report.shares.optimal_share * 100.0),
            figure(report.inferior_routes, 2),
            percent(report.repaired_within_1s_share),
            figure(
                report.inferior_routes * (1.0 - report.repaired_within_1s_share.unwrap_or(0.0)),
                2,
            ),
            figure(report.deter_packets_per_discovery, 1),
            figure(report.control_bytes_per_node_per_s, 0),
        ]);
        report
    })
}
