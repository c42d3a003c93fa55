//! What must hold on any graph, whatever happens to it.

use std::collections::BTreeSet;

use mesh_proto::event::Counter;
use mesh_sim::{Link, Network, Sim};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

/// Longer than the longest hold-down of a flapping link, and than a route stays wanted.
const CALM_S: f64 = 70.0;
/// The most times that one node forwards one flood.
const FORWARDS: u64 = 8;

#[derive(Clone, Debug)]
struct Case {
    nodes: usize,
    /// Their ends, delivery ratio and Mbit/s.
    links: Vec<(usize, usize, f64, u32)>,
    radio: bool,
    gateway: bool,
    /// Each with the seconds before it, its kind, and a number that picks its node or link.
    faults: Vec<(f64, u8, usize)>,
    seed: u64,
}

fn cases() -> impl Strategy<Value = Case> {
    (3..10usize).prop_flat_map(|nodes| {
        let delivery = prop_oneof![Just(1.0), 0.7..1.0];
        let links =
            prop::collection::vec((0..nodes, 0..nodes, delivery, 6..100u32), nodes..3 * nodes);
        let faults = prop::collection::vec((0.0..4.0, 0..7u8, 0..1000usize), 0..12);
        (links, any::<[bool; 2]>(), faults, any::<u64>()).prop_map(
            move |(mut links, [radio, gateway], faults, seed)| {
                let mut seen = BTreeSet::new();
                links.retain(|(a, b, ..)| a != b && seen.insert((*a.min(b), *a.max(b))));
                Case { nodes, links, radio, gateway, faults, seed }
            },
        )
    })
}

fn name(node: usize) -> String {
    format!("n{node}")
}

impl Case {
    fn network(&self) -> Network {
        let mut network = Network::of(&(0..self.nodes).map(name).collect::<Vec<_>>().join(" "));
        for &(a, b, delivery, mbit) in &self.links {
            let link = Link::new(&name(a), &name(b));
            network = network.link(link.delivery(delivery, delivery).mbit(mbit));
        }
        let network = if self.radio { network.radio() } else { network };
        if self.gateway { network.gateway("n0") } else { network }
    }

    /// Plays the faults under traffic, with a `look` after each. Daemons that it stopped run again
    /// at the end. Cut links and dead nodes stay so.
    fn play(&self, look: impl Fn(&Sim)) -> Sim {
        let mut sim = self.network().start(self.seed);
        let flows: Vec<_> =
            (1..3).map(|n| sim.flow(&name(n), &name(self.nodes - n), 10.0)).collect();
        for &(wait, kind, pick) in &self.faults {
            sim.run(wait);
            look(&sim);
            let node = name(pick % self.nodes);
            let link = self.links.get(pick % self.links.len().max(1));
            match (kind, link.map(|(a, b, ..)| (name(*a), name(*b)))) {
                (0 | 1, Some((a, b))) => sim.cut(&a, &b),
                (2, Some((a, b))) => sim.heal(&a, &b),
                (3, _) => sim.power_off(&node),
                (4, _) => sim.stop(&node),
                (5, _) => sim.restart(&node),
                _ => sim.reboot(&node),
            }
        }
        sim.names().iter().for_each(|node| sim.resume(node));
        sim.run(5.0);
        look(&sim);
        flows.into_iter().for_each(|flow| sim.stop_flow(flow));
        sim
    }
}

fn pairs(sim: &Sim) -> Vec<(String, String)> {
    let names = sim.names();
    let all = names.iter().flat_map(|a| names.iter().map(move |b| (a.clone(), b.clone())));
    all.filter(|(a, b)| a != b).collect()
}

fn assert_no_loops(sim: &Sim) {
    let known = sim.names().into_iter().flat_map(|node| sim.node(&node).routes());
    let written = pairs(sim).into_iter().map(|(a, b)| sim.path(&a, &b));
    for path in known.map(|route| sim.spell(&route.path)).chain(written) {
        let nodes: Vec<_> = path.split('-').collect();
        assert_eq!(BTreeSet::from_iter(&nodes).len(), nodes.len(), "{path}");
    }
}

fn seeded() -> Config {
    // PROPTEST_CASES, which the default reads, asks for a longer hunt.
    let cases =
        if std::env::var_os("PROPTEST_CASES").is_some() { Config::default().cases } else { 24 };
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_route_ever_has_a_loop(case in cases()) {
        case.play(assert_no_loops);
    }

    #[test]
    fn every_connected_pair_converges_and_no_other(case in cases()) {
        let mut sim = case.play(|_| ());
        sim.run(CALM_S);
        for (a, b) in pairs(&sim) {
            // A lossy link may drop one packet after all its retries.
            let connected = sim.least_cost(&a, &b).is_some();
            let answered = sim.ping(&a, &b) || connected && sim.ping(&a, &b);
            prop_assert_eq!(answered, connected, "from {} to {}", a, b);
        }
    }

    #[test]
    fn floods_end(case in cases()) {
        let mut sim = Case { gateway: false, ..case.clone() }.play(|_| ());
        sim.run(CALM_S);
        let forwarded = sim.total(Counter::FloodsForwarded);
        prop_assert!(forwarded <= sim.total(Counter::QueriesSent) * FORWARDS * case.nodes as u64);
        sim.run(30.0);
        prop_assert_eq!(sim.total(Counter::FloodsForwarded), forwarded);
    }
}
