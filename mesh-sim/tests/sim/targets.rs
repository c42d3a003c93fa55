//! The targets of `cargo experiments`, on runs that are short enough for every build.

use std::time::Duration;

use mesh_proto::event::Counter;
use mesh_proto::rule::{MAX_COPIES, Rule, Variables};
use mesh_sim::Scenario;
use mesh_sim::report::Report;

use crate::scenario::shipped;

/// Names further NetJSON graphs to test on, separated as in `PATH`.
const TOWNS: &str = "MESH_TOWNS";

fn towns() -> Vec<Scenario> {
    let given = std::env::var_os(TOWNS);
    if given.is_none() {
        eprintln!("skipped real towns, since {TOWNS} names none");
    }
    let real = given.iter().flat_map(std::env::split_paths);
    real.map(|path| Scenario::read(&path).unwrap()).chain([shipped("dense-29.json")]).collect()
}

fn pooled(scenario: &Scenario, runs: u64) -> Report {
    Report::new(scenario, &(1..=runs).map(|seed| scenario.run(seed, drop)).collect::<Vec<_>>())
}

#[test]
fn deter_and_rescue_keep_eighteen_roofs_on_their_best_routes_for_a_few_packets() {
    let mut scenario = shipped("eighteen-roofs.yaml");
    let with = pooled(&scenario, 5);
    assert!(with.shares.optimal_share >= 0.99, "{:?}", with.shares);
    let packets = with.deter_packets_per_discovery.unwrap();
    assert!(packets > 0.0 && packets <= 7.0, "{packets}");
    assert!(with.control_bytes_per_node_per_s < 450.0);
    let ranking = &mut scenario.network.settings.ranking;
    (ranking.deter, ranking.rescue) = (false, false);
    let without = pooled(&scenario, 1);
    assert!(without.shares.optimal_share < 0.92, "{:?}", without.shares);
}

#[test]
fn a_town_is_on_its_best_routes_95_percent_of_the_time() {
    for town in towns() {
        // One node on a worse route costs a single run 3.6%, so five are pooled.
        let shares = pooled(&town, 5).shares;
        assert!(shares.optimal_share >= 0.95, "{}: {shares:?}", town.title);
    }
}

#[test]
fn no_rule_floods_a_town_beyond_each_node_s_allowance() {
    for town in towns() {
        let mut sim = town.network.start(1);
        sim.run(15.0);
        let names = sim.names();
        let counts = |sim: &mesh_sim::Sim| {
            [Counter::RuleCopiesForwarded, Counter::RuleQueriesSent].map(|count| sim.total(count))
        };
        for (text, most) in [("MIN HOP-COUNT", 3), ("ALL MAX HOP-COUNT", MAX_COPIES.into())] {
            let (rule, before) = (Rule::parse(text, &Variables::new()).unwrap(), counts(&sim));
            for (from, to) in names.iter().zip(names.iter().rev()).take(3) {
                sim.search_by_rule(from, sim.id(to).0, &rule);
                sim.run(2.0);
            }
            let [copies, queries] = [0, 1].map(|index| counts(&sim)[index] - before[index]);
            let allowed = 1..=most * queries * names.len() as u64;
            assert!(allowed.contains(&copies), "{}, {text}: {copies} of {allowed:?}", town.title);
        }
    }
}

#[test]
fn preemption_avoids_85_percent_of_broken_paths() {
    let mut scenario = shipped("moving-nodes.yaml");
    scenario.duration = Duration::from_secs(90);
    scenario.network.field.as_mut().unwrap().max_speed_m_s = 10.0;
    let with = pooled(&scenario, 1).broken_paths;
    scenario.network.settings.preemptive.enabled = false;
    let without = pooled(&scenario, 1).broken_paths;
    assert!(without >= 20.0 && with <= without * 0.15, "{with} against {without}");
}
