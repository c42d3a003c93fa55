//! The size of a flood under a rule, beside an ordinary one.

use anyhow::Result;
use mesh_proto::event::Counter;
use mesh_proto::rule::{Rule, Variables};
use mesh_sim::{Scenario, Sim};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::{Options, figure, percent, row, table};

const SEARCHES: u64 = 50;
const RULES: [&str; 6] = [
    "MIN HOP-COUNT",
    "MIN DELAY && BANDWIDTH-USED < 2",
    "BATTERY-LEVEL > 50 && DELAY < 30 && HOP-COUNT < 10",
    "2 MIN HOP-COUNT && OVERLAP < 40",
    "ALL MAX BATTERY-LEVEL",
    "MAX HOP-COUNT",
];

pub fn floods(options: &Options) -> Result<()> {
    for scenario in options.towns("Rules")? {
        let headings = ["Rule", "Frames per node per query", "In the largest flood", "Found"];
        table(&format!("Floods on {}", scenario.title), &headings);
        measure(options, &scenario, None)?;
        RULES.iter().try_for_each(|rule| measure(options, &scenario, Some(rule)))?;
    }
    Ok(())
}

/// Searches between random pairs of nodes, whose batteries are random too.
fn measure(options: &Options, scenario: &Scenario, text: Option<&str>) -> Result<()> {
    let rule = text.map(|text| Rule::parse(text, &Variables::new())).transpose()?;
    let counters = match rule {
        Some(_) => [Counter::RuleCopiesForwarded, Counter::RuleQueriesSent],
        None => [Counter::FloodsForwarded, Counter::QueriesSent],
    };
    let mut network = scenario.network.clone();
    for member in scenario.network.members() {
        // Advertisements would be counted among the ordinary floods.
        network.member(&member.name).uplink = None;
    }
    let (mut sim, mut random) = (network.start(1), Pcg64Mcg::seed_from_u64(1));
    let names = sim.names();
    for name in &names {
        sim.with_node(name, |node, _| node.set_battery(random.random_range(10.0..100.0)));
    }
    sim.run(60.0);
    let counts = |sim: &Sim| counters.map(|counter| sim.total(counter) as f64);
    let (mut sizes, mut found) = (Vec::new(), 0);
    for _ in 0..options.runs.unwrap_or(SEARCHES) {
        let (before, ends) =
            (counts(&sim), names.choose_multiple(&mut random, 2).collect::<Vec<_>>());
        let routes = match &rule {
            Some(rule) => sim.search_by_rule(ends[0], sim.id(ends[1]).0, rule),
            None => sim.search(ends[0], ends[1]),
        };
        sim.run(2.0);
        let after = counts(&sim);
        sizes.push((after[0] - before[0]) / (after[1] - before[1]) / names.len() as f64);
        found += u32::from(!routes.is_empty());
    }
    row(&[
        text.map_or("none".into(), |text| format!("`{text}`")),
        figure(sizes.iter().sum::<f64>() / sizes.len() as f64, 1),
        figure(sizes.iter().copied().reduce(f64::max), 1),
        percent(f64::from(found) / sizes.len() as f64),
    ]);
    Ok(())
}
