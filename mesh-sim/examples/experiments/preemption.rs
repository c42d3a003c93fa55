//! Broken paths among moving nodes, against the preemptive ratio δ.

use anyhow::{Context, Result};
use mesh_proto::Bitrate;
use mesh_sim::Scenario;
use mesh_sim::plot::Chart;
use mesh_sim::report::Report;

use crate::Target::AtLeast;
use crate::{Options, figure, percent, row, table};

/// The warning threshold as a multiple of the sensitivity. At 1 nothing is left early.
const RATIOS: [f64; 6] = [1.0, 1.2, 1.5, 2.0, 4.0, 8.0];
const SPEEDS_M_S: [f64; 2] = [10.0, 20.0];
const SLOW_MBIT: [u32; 2] = [2, 6];

pub fn sweep(options: &Options) -> Result<()> {
    let mut lines = Vec::new();
    for speed in SPEEDS_M_S {
        let mut scenario = options.shipped("moving-nodes.yaml")?;
        scenario.network.field.as_mut().context("the scenario has no field")?.max_speed_m_s = speed;
        let (fixed, default) = compare(options, &scenario, &format!("up to {speed} m/s"), &RATIOS);
        let avoided = |report: &Report| 1.0 - report.broken_paths / fixed[0].broken_paths;
        let best = fixed.iter().map(avoided).reduce(f64::max);
        AtLeast(75.0).judge_share("broken paths avoided at the best δ", best);
        AtLeast(85.0).judge_share("broken paths avoided by default", avoided(&default));
        let points = RATIOS.into_iter().zip(fixed.iter().map(|report| report.broken_paths));
        lines.push((format!("up to {speed} m/s"), points.collect()));
    }
    let title = "Moving nodes (simulated)".into();
    let chart = Chart { title, x_label: "δ", y_label: "Broken paths per run", lines };
    options.draw("preemption.svg", &chart)
}

/// On a slow channel, where control traffic competes with the flows.
pub fn slow(options: &Options) -> Result<()> {
    for mbit in SLOW_MBIT {
        let mut scenario = options.shipped("moving-nodes.yaml")?;
        scenario.network.bitrate = Bitrate::mbit(mbit);
        let (fixed, default) = compare(options, &scenario, &format!("at {mbit} Mbit/s"), &[1.0]);
        let without = delivered(&fixed[0]).unwrap_or_default();
        AtLeast(100.0 * without).judge_share("delivered by default", delivered(&default));
    }
    Ok(())
}

fn delivered(report: &Report) -> Option<f64> {
    report.traffic?.delivered_share
}

/// Prints a row for each ratio and one for the shipped default, and returns their reports.
fn compare(
    options: &Options,
    scenario: &Scenario,
    how: &str,
    ratios: &[f64],
) -> (Vec<Report>, Report) {
    let headings = [
        "δ",
        "Broken paths per run",
        "Fewer than at δ = 1",
        "Delivered",
        "Mean latency, ms",
        "Control B/s per node",
        "Probe B/s per node",
    ];
    table(&format!("{}, {how}", scenario.title), &headings);
    let mut without = None;
    let mut measure = |name: String, scenario: &Scenario| {
        let report = options.measure(scenario, 3);
        row(&[
            name,
            figure(report.broken_paths, 1),
            percent(without.map(|without: f64| 1.0 - report.broken_paths / without)),
            percent(delivered(&report)),
            figure(report.traffic.and_then(|traffic| traffic.mean_delay_ms), 1),
            figure(report.control_bytes_per_node_per_s, 0),
            figure(report.probe_bytes_per_node_per_s, 0),
        ]);
        without.get_or_insert(report.broken_paths);
        report
    };
    let at_ratio = |ratio: &f64| {
        let mut scenario = scenario.clone();
        let settings = &mut scenario.network.settings;
        settings.preemptive.enabled = *ratio > 1.0;
        let margin_db = (10.0 * ratio.log10()).to_string();
        settings.set("preemptive.margin_db", &margin_db).expect("a margin in range");
        measure(ratio.to_string(), &scenario)
    };
    let fixed = ratios.iter().map(at_ratio).collect();
    let default = measure("**the default**".into(), scenario);
    println!();
    (fixed, default)
}
