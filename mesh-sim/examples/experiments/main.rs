//! Reruns the experiments of `docs/simulation.md`, prints their tables and draws their plots.

mod congestion;
mod preemption;
mod ranking;
mod rules;
mod scale;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};
use mesh_sim::Scenario;
use mesh_sim::plot::Chart;
use mesh_sim::report::Report;

#[derive(Clone, Copy, ValueEnum)]
enum Experiment {
    Ranking,
    Towns,
    Preemption,
    Congestion,
    Rules,
    Scale,
    Speed,
}

/// Rerun the simulated experiments
#[derive(Parser)]
struct Options {
    /// The experiments to run [default: all]
    experiments: Vec<Experiment>,
    /// A NetJSON graph for the towns and rules experiments, which are skipped without one
    #[arg(long, value_name = "FILE")]
    town: Vec<PathBuf>,
    /// Runs for each row, in place of the experiment's own number
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    runs: Option<u64>,
    /// Where the plots go
    #[arg(long, value_name = "DIR", default_value = "target/experiments")]
    plots: PathBuf,
}

fn main() -> Result<()> {
    let options = Options::parse();
    let chosen = match options.experiments.is_empty() {
        true => Experiment::value_variants(),
        false => &options.experiments,
    };
    chosen.iter().try_for_each(|experiment| match experiment {
        Experiment::Ranking => ranking::roofs(&options),
        Experiment::Towns => ranking::towns(&options),
        Experiment::Preemption => preemption::sweep(&options),
        Experiment::Congestion => congestion::chain(&options),
        Experiment::Rules => rules::floods(&options),
        Experiment::Scale => scale::control_traffic(),
        Experiment::Speed => scale::speed(),
    })
}

impl Options {
    /// Pools runs of a scenario with the seeds from 1 up.
    fn measure(&self, scenario: &Scenario, runs: u64) -> Report {
        let seeds = 1..=self.runs.unwrap_or(runs);
        Report::new(scenario, &seeds.map(|seed| scenario.run(seed, drop)).collect::<Vec<_>>())
    }

    fn draw(&self, name: &str, chart: &Chart) -> Result<()> {
        let path = self.plots.join(name);
        fs::create_dir_all(&self.plots)
            .and_then(|()| fs::write(&path, chart.svg()?))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

fn shipped(name: &str) -> Result<Scenario> {
    Ok(Scenario::read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../scenarios").join(name))?)
}

/// Starts a Markdown table.
fn table(title: &str, headings: &[&str]) {
    println!("\n{title}\n\n| {} |\n|{}", headings.join(" | "), " --- |".repeat(headings.len()));
}

fn row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}

fn figure(value: impl Into<Option<f64>>, decimals: usize) -> String {
    value.into().map_or_else(|| "-".into(), |value| format!("{value:.decimals$}"))
}

fn percent(share: impl Into<Option<f64>>) -> String {
    share.into().map_or_else(|| "-".into(), |share| format!("{:.1}%", share * 100.0))
}
