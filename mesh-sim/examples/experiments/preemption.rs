//! Broken paths among moving nodes, against the preemptive ratio δ.

use anyhow::{Context, Result};
use mesh_sim::plot::Chart;

use crate::{Options, figure, percent, row, shipped, table};

/// The warning threshold as a multiple of the sensitivity. At 1 nothing is left early.
const RATIOS: [f64; 6] = [1.0, 1.2, 1.5, 2.0, 4.0, 8.0];
const SPEEDS_M_S: [f64; 2] = [10.0, 20.0];

pub fn sweep(options: &Options) -> Result<()> {
    let lines =
        SPEEDS_M_S.map(|speed| Ok((format!("up to {speed} m/s"), at_speed(options, speed)?)));
    let chart = Chart {
        title: "Moving nodes (simulated)".into(),
        x_label: "δ",
        y_label: "Broken paths per run",
        lines: lines.into_iter().collect::<Result<_>>()?,
    };
    options.draw("preemption.svg", &chart)
}

fn at_speed(options: &Options, speed: f64) -> Result<Vec<(f64, f64)>> {
    let mut scenario = shipped("moving-nodes.yaml")?;
    scenario.network.field.as_mut().context("the scenario has no field")?.max_speed_m_s = speed;
    let headings = [
        "δ",
        "Broken paths per run",
        "Fewer than at δ = 1",
        "Delivered",
        "Mean latency, ms",
        "Control B/s per node",
        "Probe B/s per node",
    ];
    table(&format!("{}, up to {speed} m/s", scenario.title), &headings);
    let mut points: Vec<(f64, f64)> = Vec::new();
    for ratio in RATIOS {
        let preemptive = &mut scenario.network.settings.preemptive;
        (preemptive.enabled, preemptive.margin_db) = (ratio > 1.0, 10.0 * ratio.log10());
        let report = options.measure(&scenario, 3);
        let traffic = report.traffic.context("the scenario has no flows")?;
        row(&[
            ratio.to_string(),
            figure(report.broken_paths, 1),
            percent(points.first().map(|(_, without)| 1.0 - report.broken_paths / without)),
            percent(traffic.delivered_share),
            figure(traffic.mean_delay_ms, 1),
            figure(report.control_bytes_per_node_per_s, 0),
            figure(report.probe_bytes_per_node_per_s, 0),
        ]);
        points.push((ratio, report.broken_paths));
    }
    Ok(points)
}
