//! Measuring mesh-ctl beside its peers, in one run.

mod figure;
mod measures;
mod plot;
mod table;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::setup::Purpose;
use crate::shell::{enter_lab, step};
use figure::{Figure, Row, Target};
use measures::MEASURES;

#[derive(clap::Args)]
pub struct Options {
    /// The measures to take [default: all]
    #[arg(value_parser = PossibleValuesParser::new(
        MEASURES.iter().map(|measure| PossibleValue::new(measure.name).help(measure.about))
    ))]
    measures: Vec<String>,
    /// How often to take each measure [default: its own choice]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: Option<u32>,
    /// A NetJSON graph with gateways, for `town`, `pairs`, `fan-out` and `idle`
    #[arg(long, value_name = "FILE")]
    graph: Option<PathBuf>,
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Also draw the results
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

/// An experiment that gives some figures.
pub struct Measure {
    name: &'static str,
    about: &'static str,
    repeats: u32,
    /// Runs it once, on mesh-ctl and on each peer, so that a drift in the machine hits all alike.
    take: fn(&mut Bench),
}

/// What a measure gets its options from and gives its results to.
pub struct Bench<'a> {
    options: &'a Options,
    rows: Vec<Row>,
    skipped: Vec<String>,
}

impl Bench<'_> {
    /// Adds one sample. A figure's target applies to the first subject that is recorded for it.
    fn record(&mut self, figure: &Figure, subject: &str, value: f64) {
        eprintln!("    {}, {subject}: {} {}", figure.name, table::number(value), figure.unit);
        let known = self.rows.iter().position(|row| row.figure.name == figure.name);
        let index = known.unwrap_or_else(|| {
            self.rows.push(Row::new(*figure));
            self.rows.len() - 1
        });
        self.rows[index].add(subject, value);
    }

    /// Says what was not measured, and why.
    fn skip(&mut self, why: &str) {
        if !self.skipped.iter().any(|known| known == why) {
            self.skipped.push(why.to_owned());
        }
    }

    fn report(&self) -> Result<()> {
        if self.options.json {
            let figures: Vec<_> = self.rows.iter().map(Row::json).collect();
            println!("{:#}", serde_json::json!({ "figures": figures, "skipped": self.skipped }));
        } else {
            print!("{}", table::render(&self.rows));
            self.skipped.iter().for_each(|why| println!("Skipped {why}."));
        }
        self.options.plot.iter().try_for_each(|path| plot::draw(&self.rows, path))
    }
}

pub fn run(options: &Options) -> Result<()> {
    enter_lab(Purpose::Bench)?;
    let mut bench = Bench { options, rows: Vec::new(), skipped: Vec::new() };
    let mut failed = Vec::new();
    let chosen = |name| options.measures.is_empty() || options.measures.iter().any(|m| m == name);
    for measure in MEASURES.iter().filter(|measure| chosen(measure.name)) {
        let repeats = options.repeats.unwrap_or(measure.repeats);
        for repeat in 1..=repeats {
            step(&format!("{}, {repeat} of {repeats}", measure.name));
            if catch_unwind(AssertUnwindSafe(|| (measure.take)(&mut bench))).is_err() {
                failed.push(format!("{} (repeat {repeat})", measure.name));
            }
        }
    }
    bench.report()?;
    ensure!(failed.is_empty(), "these did not finish: {}", failed.join(", "));
    Ok(())
}
