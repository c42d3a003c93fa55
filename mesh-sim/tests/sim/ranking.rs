//! The three causes of inferior routes, and which of DETER and RESCUE repairs each.

use std::time::Duration;

use mesh_proto::event::Counter;
use mesh_proto::wire::{Message, Occasion};
use mesh_sim::{Fate, Link, Network, Sim};

/// The switches for DETER and RESCUE.
type Mechanisms = (bool, bool);
const OFF: Mechanisms = (false, false);
const DETER: Mechanisms = (true, false);
const RESCUE: Mechanisms = (false, true);
const BOTH: Mechanisms = (true, true);

/// For each of some seeds, a network whose links are up.
fn started(network: Network, (deter, rescue): Mechanisms) -> impl Iterator<Item = Sim> {
    let network = network.tune(|s| (s.ranking.deter, s.ranking.rescue) = (deter, rescue));
    (0..5).map(move |seed| {
        let mut sim = network.clone().start(seed);
        sim.run(10.0);
        sim
    })
}

/// The route that the bystander b would use to a node.
fn choice(sim: &Sim, to: &str) -> String {
    let path = sim.node("b").route_to(sim.id(to));
    sim.spell(&path.map(|path| path.nodes().collect::<Vec<_>>()).unwrap_or_default())
}

/// For how many of the next 5 s the bystander is off the `best` route.
fn seconds_astray(sim: &mut Sim, best: &str) -> f64 {
    let to = best.rsplit('-').next().unwrap();
    let astray = (0..500).filter(|_| {
        sim.run(0.01);
        choice(sim, to) != best
    });
    astray.count() as f64 / 100.0
}

/// Checks that after `provoke` the bystander stays astray with both mechanisms off, never strays
/// under DETER, and is brought back within a second by RESCUE.
fn check(network: Network, best: &str, provoke: impl Fn(&mut Sim)) {
    let expected = [(OFF, 4.5..=5.0), (DETER, 0.0..=0.0), (RESCUE, 0.0..=1.0), (BOTH, 0.0..=0.0)];
    for (mechanisms, seconds) in expected {
        for mut sim in started(network.clone(), mechanisms) {
            provoke(&mut sim);
            let astray = seconds_astray(&mut sim, best);
            assert!(seconds.contains(&astray), "{astray} s astray with {mechanisms:?}");
        }
    }
}

/// Starts a search and does not wait for it.
fn begin_search(sim: &mut Sim, from: &str, to: &str) {
    let address = sim.id(to).0;
    sim.with_node(from, |node, now| node.search(now, mesh_proto::io::RequestId(0), address));
}

#[test]
fn the_node_that_replies_hides_the_path_through_itself() {
    check(Network::of("s-t-b s-x-y-b"), "b-t-s", |sim| {
        sim.search("s", "b");
        sim.run(2.0);
        assert_eq!(choice(sim, "s"), "b-t-s");
        begin_search(sim, "s", "t");
    });
}

#[test]
fn a_reply_takes_only_a_path_that_the_flood_chose() {
    // The only reply to cross b is the one for the backup, s-b-c-d-t.
    check(Network::of("s-a-t s-b-c-d-t a-b"), "b-a-t", |sim| {
        sim.search("t", "b");
        sim.run(2.0);
        assert_eq!(choice(sim, "t"), "b-a-t");
        begin_search(sim, "s", "t");
    });
}

fn two_ways_to_a_gateway() -> Network {
    Network::of("g-a-b g-x-y-b").gateway("g")
}

/// Runs up to the next advertisement, while `fate` rules the messages between a and b.
fn next_advert(sim: &mut Sim, fate: fn(&Message) -> Fate) {
    assert_eq!(choice(sim, "g"), "b-a-g");
    sim.intercept(move |seen| match (seen.from, seen.to) {
        ("a", "b") | ("b", "a") => seen.messages().first().map_or(Fate::Pass, fate),
        _ => Fate::Pass,
    });
    let sent = sim.total(Counter::AdvertsSent);
    assert!(sim.run_until(20.0, |sim| sim.total(Counter::AdvertsSent) > sent));
}

fn lose_adverts(message: &Message) -> Fate {
    if matches!(message, Message::Advert(_)) { Fate::Drop } else { Fate::Pass }
}

#[test]
fn a_newer_advertisement_displaces_a_better_older_route() {
    check(two_ways_to_a_gateway(), "b-a-g", |sim| next_advert(sim, lose_adverts));
}

#[test]
fn deter_alone_bridges_a_late_report() {
    let delay_adverts = |message: &Message| match message {
        Message::Advert(_) => Fate::Delay(Duration::from_millis(400)),
        _ => Fate::Pass,
    };
    for (mechanisms, strays) in [(OFF, true), (DETER, false)] {
        for mut sim in started(two_ways_to_a_gateway(), mechanisms) {
            next_advert(&mut sim, delay_adverts);
            assert_eq!(seconds_astray(&mut sim, "b-a-g") > 0.0, strays);
        }
    }
}

#[test]
fn rescue_repairs_a_route_whose_inquiry_is_lost() {
    let lose_inquiries_too = |message: &Message| match message {
        Message::Inquiry(inquiry) if inquiry.occasion == Occasion::Deter => Fate::Drop,
        other => lose_adverts(other),
    };
    for (mechanisms, seconds, repairs) in [(DETER, 4.5..=5.0, 0), (BOTH, 0.0..=1.0, 1)] {
        for mut sim in started(two_ways_to_a_gateway(), mechanisms) {
            let before = sim.node("b").count(Counter::RescueRepairs);
            next_advert(&mut sim, lose_inquiries_too);
            let astray = seconds_astray(&mut sim, "b-a-g");
            assert!(seconds.contains(&astray), "{astray} s astray with {mechanisms:?}");
            assert_eq!(sim.node("b").count(Counter::RescueRepairs) - before, repairs);
        }
    }
}

#[test]
fn a_neighbour_with_no_history_earns_a_rank_by_its_first_offer() {
    for mut sim in started(Network::of("s-t-b s-x-y-b"), BOTH) {
        begin_search(&mut sim, "s", "t");
        assert!(sim.run_until(2.0, |sim| choice(sim, "s") == "b-t-s"));
        assert_eq!(sim.node("b").count(Counter::RescueRepairs), 1);
        assert_eq!(sim.node("b").ranking()[0].neighbor, sim.id("t"));
    }
}

#[test]
fn nobody_offers_a_cheaper_route_over_a_weak_link() {
    let weak = Link::new("g", "b").both_ways(|quality| quality.signal_dbm = Some(-88.0));
    for mut sim in started(Network::of("g-a-b").link(weak).gateway("g").radio(), BOTH) {
        let offers = sim.total(Counter::RescueOffers);
        sim.run(60.0);
        assert_eq!(
            (choice(&sim, "g").as_str(), sim.total(Counter::RescueOffers)),
            ("b-a-g", offers)
        );
    }
}

#[test]
fn history_does_not_keep_a_route_that_has_become_dear() {
    let network = Network::of("g-x-y-b a-b").link(Link::new("g", "a")).gateway("g");
    for mut sim in started(network, BOTH) {
        sim.run(60.0);
        assert_eq!(choice(&sim, "g"), "b-a-g");
        sim.change_link("g", "a", |quality| quality.bitrate = Some(mesh_proto::Bitrate::mbit(20)));
        assert!(sim.run_until(20.0, |sim| choice(sim, "g") == "b-y-x-g"));
    }
}

#[test]
fn a_restarted_node_still_knows_whom_to_ask() {
    for mut sim in started(Network::of("s-t-b s-x-y-b"), DETER) {
        sim.search("s", "b");
        sim.restart("b");
        sim.run(3.0);
        sim.search("s", "t");
        assert!(sim.run_until(1.0, |sim| choice(sim, "s") == "b-t-s"));
        assert_eq!(sim.node("b").count(Counter::DeterInquiries), 1);
    }
}

#[test]
fn a_rank_follows_discoveries_that_are_minutes_apart() {
    let mut sim = Network::of("s-b").start(1);
    let rank_after_discovery = |sim: &mut Sim| {
        sim.run(120.0);
        sim.search("s", "b");
        sim.node("b").ranking()[0].rank
    };
    let first = rank_after_discovery(&mut sim);
    sim.change_link("s", "b", |link| link.delivery = 0.7);
    assert!(rank_after_discovery(&mut sim) > first * 1.2);
}

#[test]
fn a_long_wait_for_a_silent_neighbour_ends_though_discoveries_keep_coming() {
    let patient =
        Network::of("s-a-b s-x-y-b b-t").tune(|s| s.ranking.wait = Duration::from_secs(2));
    let mut sim = started(patient, DETER).next().unwrap();
    sim.search("s", "t");
    sim.run(5.0);
    sim.stop("a");
    let replies = sim.node("t").count(Counter::RepliesSent);
    for _ in 0..6 {
        begin_search(&mut sim, "s", "t");
        sim.run(1.1);
    }
    assert!(sim.node("t").count(Counter::RepliesSent) > replies);
}

#[test]
fn a_route_in_use_is_kept_while_its_replies_are_late_or_lost_but_not_for_good() {
    for fate in [Fate::Delay(Duration::from_millis(400)), Fate::Drop] {
        for mut sim in started(Network::of("b-a-d b-x-y-d"), BOTH) {
            sim.flow("b", "d", 50.0);
            sim.run(1.0);
            sim.intercept(move |seen| match (seen.from, seen.to, seen.messages().first()) {
                ("d", "a", Some(Message::Reply(_) | Message::Offer(_))) => fate,
                // A queue keeps the order, without which the late frames would count as replays.
                ("d", "a", Some(_)) if fate != Fate::Drop => fate,
                _ => Fate::Pass,
            });
            assert!(!sim.run_until(60.0, |sim| choice(sim, "d") != "b-a-d"), "{fate:?}");
            assert_eq!(sim.run_until(90.0, |sim| choice(sim, "d") != "b-a-d"), fate == Fate::Drop);
        }
    }
}
