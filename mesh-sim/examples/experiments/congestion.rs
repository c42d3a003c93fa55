//! A congested chain with CAR off and on.

use anyhow::{Context, Result};

use crate::{Options, figure, percent, row, table};

pub fn chain(options: &Options) -> Result<()> {
    let mut scenario = options.shipped("congested-chain.yaml")?;
    let headings =
        ["CAR", "False breaks per run", "Working route", "Throughput, Mbit/s", "Mean delay, ms"];
    table(&scenario.title, &headings);
    for (name, enabled) in [("off", false), ("on", true)] {
        scenario.network.settings.car.enabled = enabled;
        let report = options.measure(&scenario, 5);
        let traffic = report.traffic.context("the scenario has no flows")?;
        row(&[
            name.into(),
            figure(report.false_breaks, 1),
            percent(report.shares.reachable_share),
            figure(traffic.throughput_mbit, 2),
            figure(traffic.mean_delay_ms, 0),
        ]);
    }
    Ok(())
}
