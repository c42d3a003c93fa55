//! What it costs when many nodes talk to each other, on a virtual clock.

use std::time::Duration;

use mesh_proto::event::Counter;
use mesh_sim::{Flow, FlowId, Link, Medium, Network, OUTSIDE, Scenario, Sim};

const SECOND: Duration = Duration::from_secs(1);
const SIDE: usize = 6;

fn name(row: usize, column: usize) -> String {
    format!("n{row}x{column}")
}

/// A square of nodes on wires.
fn grid() -> Network {
    let links = (0..SIDE).flat_map(|a| {
        (1..SIDE).flat_map(move |b| [(name(a, b - 1), name(a, b)), (name(b - 1, a), name(b, a))])
    });
    let mut network = links.map(|(a, b)| Link::new(&a, &b)).fold(Network::default(), Network::link);
    network.medium = Medium::Wire;
    network
}

fn settled(network: Network, seed: u64) -> Sim {
    let mut sim = network.start(seed);
    sim.run(20.0);
    sim
}

fn pings(sim: &mut Sim, from: &str, to: &str, packets: u64) -> FlowId {
    let flow = Flow { interval: SECOND, packets, ..Flow::new(from, sim.id(to).0) };
    sim.start_pings(flow, Duration::ZERO, SECOND)
}

fn floods(sim: &Sim) -> u64 {
    sim.total(Counter::QueriesSent) + sim.total(Counter::AdvertsSent)
}

#[test]
fn one_node_reaches_all_others_at_once_by_the_best_routes_with_no_flood() {
    let mut sim = settled(grid(), 1);
    let names = sim.names();
    let flows: Vec<_> = names[1..].iter().map(|to| pings(&mut sim, &names[0], to, 1)).collect();
    sim.run(1.0);
    assert!(flows.iter().all(|flow| sim.tally(*flow).delivered == 1));
    assert_eq!((floods(&sim), sim.total(Counter::SearchesRefused)), (0, 0));
    assert_eq!(sim.path(&name(0, 0), &name(5, 5)).split('-').count(), 11);
}

#[test]
fn many_talking_pairs_share_a_few_floods() {
    let mut sim = settled(grid(), 1);
    let names = sim.names();
    let pairs = names.iter().zip(names.iter().cycle().skip(17));
    let flows: Vec<_> = pairs.map(|(from, to)| pings(&mut sim, from, to, 60)).collect();
    sim.run(61.0);
    assert!(flows.iter().all(|flow| sim.tally(*flow).delivered == 60));
    assert!((10..40).contains(&floods(&sim)), "{} floods", floods(&sim));
    // With so few, DETER and RESCUE are not held back, so bystanders take part too.
    assert!(sim.total(Counter::DeterInquiries) > 0);
}

#[test]
fn a_relay_leads_a_query_round_a_link_that_its_source_takes_to_work() {
    let mut sim = settled(grid(), 1);
    sim.cut(&name(0, 3), &name(0, 4));
    let is_down = |sim: &Sim| {
        let links = sim.node(&name(0, 3)).neighbors();
        links.iter().any(|link| link.breaks > 0)
    };
    assert!(sim.run_until(20.0, is_down));
    assert!(sim.ping(&name(0, 0), &name(0, 5)));
    assert_eq!((floods(&sim), sim.total(Counter::GuidedQueriesSent)), (0, 1));
}

#[test]
fn a_break_beside_a_gateway_with_thirty_users_is_mended_by_a_few_floods() {
    for seed in 0..3 {
        // All reach g through near, and have a longer way through far.
        let ways = [
            ("g", "near"),
            ("near", &*name(0, 0)),
            ("g", "far"),
            ("far", "further"),
            ("further", &*name(0, 0)),
        ]
        .map(|(a, b)| Link::new(a, b));
        let mut sim = settled(ways.into_iter().fold(grid(), Network::link).gateway("g"), seed);
        let users: Vec<_> =
            (1..SIDE).flat_map(|row| (0..SIDE).map(move |it| name(row, it))).collect();
        let start = |user: &String| {
            sim.start_pings(Flow::new(user, OUTSIDE).per_second(10.0), Duration::ZERO, SECOND)
        };
        let flows: Vec<_> = users.iter().map(start).collect();
        sim.run(10.0);
        let delivered =
            |sim: &Sim| flows.iter().map(|it| sim.tally(*it).delivered).collect::<Vec<_>>();
        let (flooded, before) = (floods(&sim), delivered(&sim));
        sim.cut("g", "near");
        sim.run(5.0);
        assert!(floods(&sim) - flooded <= 10, "{} floods", floods(&sim) - flooded);
        let answered =
            delivered(&sim).into_iter().zip(before).map(|(after, before)| after - before);
        assert!(answered.clone().all(|count| count >= 40), "{:?}", answered.collect::<Vec<_>>());
    }
}

#[test]
fn a_gateway_is_visited_in_proportion_to_the_traffic_through_it() {
    let [light, heavy] = [1.0, 100.0].map(|rate| {
        let mut sim = settled(Network::of("s-a-g").gateway("g"), 1);
        sim.start_pings(Flow::new("s", OUTSIDE).per_second(rate), Duration::ZERO, SECOND);
        sim.run(10.0);
        sim.air_during(|sim| sim.run(60.0)).control["Visit"]
    });
    assert!((4.0..7.0).contains(&(heavy / light)), "{light} and {heavy} B/s");
}

#[test]
fn a_dearer_path_is_taken_where_the_cheapest_is_too_long_for_a_header() {
    let chain = (0..36).map(|n| format!("n{n}")).collect::<Vec<_>>().join("-");
    let mut network = Network::of(&chain).link(Link::new("n10", "n20").mbit(2));
    network.medium = Medium::Wire;
    let mut sim = settled(network, 1);
    assert!(sim.ping("n0", "n35"));
    assert_eq!((sim.path("n0", "n35").split('-').count(), floods(&sim)), (27, 0));
}

#[test]
fn a_scrape_each_minute_needs_one_guided_query_in_all() {
    let mut sim = settled(grid(), 1);
    let flow = Flow { interval: 60 * SECOND, packets: 4, ..Flow::new("n0x0", sim.id("n5x5").0) };
    let flow = sim.start_pings(flow, Duration::ZERO, SECOND);
    sim.run(200.0);
    assert_eq!(sim.tally(flow).delivered, 4);
    assert_eq!(sim.total(Counter::GuidedQueriesSent), 1);
}

#[test]
fn pings_for_a_node_that_has_just_died_cost_half_as_much_again_as_rest() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../scenarios/dense-29.json");
    let mut network = Scenario::read(path.as_ref()).unwrap().network;
    network.medium = Medium::Wire;
    let mut sim = settled(network, 1);
    sim.run(30.0);
    let idle = sim.air_during(|sim| sim.run(32.0)).total();
    let mut names = sim.names();
    let owner = names.pop().unwrap();
    sim.power_off(&owner);
    for (from, turn) in names.iter().zip(0..) {
        let flow = Flow { interval: SECOND, ..Flow::new(from, sim.id(&owner).0) };
        sim.start_pings(flow, SECOND * turn / 28, SECOND);
    }
    let air = sim.air_during(|sim| sim.run(32.0));
    assert!(air.total() < 1.5 * idle, "{idle}: {air:?}");
}
