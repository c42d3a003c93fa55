//! Networks inside other nodes' networks.

use std::thread::sleep;

use mesh_lab::{Host, Lab, Node, secs};

use super::{announced_lan, assert_talks};
use crate::operator::problems;

const WIDE: [&str; 2] = ["198.18.64.0/20", "fd18:0:40::/44"];
const INNER: [&str; 2] = ["198.18.65.0/24", "fd18:0:41::/48"];
const INNERMOST: [&str; 2] = ["198.18.65.0/30", "fd18:0:41::/126"];

/// The chain s-g-d. The gateway g has [`WIDE`] on a real interface, and d has [`INNER`].
fn chain(lab: &Lab) -> ([Node; 3], [[Host; 2]; 2]) {
    let [s, g, d] = lab.nodes(["s", "g", "d"]);
    lab.chain([&s, &g, &d]);
    lab.outside().uplink(&g);
    let hosts = [announced_lan(lab, &g, WIDE), announced_lan(lab, &d, INNER)];
    ([s, g, d], hosts)
}

fn inner_network_is_reached_after(idle_seconds: u64) {
    let lab = Lab::new();
    let ([s, g, d], [wide, inner]) = chain(&lab);
    lab.start();
    sleep(secs(idle_seconds));
    for family in 0..2 {
        // The wide route is there first, and so nothing misses.
        [&s, &d].iter().for_each(|node| assert_talks(node, &wide[family]));
        [&s, &g].iter().for_each(|node| assert_talks(node, &inner[family]));
    }
    assert_eq!([&s, &g, &d].map(problems), ["[]"; 3]);
}

#[test]
fn the_longest_prefix_wins_at_the_source_and_at_the_owner_of_the_wide_one() {
    inner_network_is_reached_after(0);
}

#[test]
fn the_longest_prefix_wins_after_45_idle_seconds() {
    inner_network_is_reached_after(45);
}

#[test]
fn each_of_three_levels_is_reached_from_everywhere_whichever_is_asked_first() {
    let lab = Lab::new();
    let [a, b, c, s] = lab.nodes(["a", "b", "c", "s"]);
    lab.chain([&c, &a, &s, &b]);
    let middle = ["198.18.72.0/21", "fd18:0:48::/45"];
    let innermost = ["198.18.73.0/30", "fd18:0:49::/126"];
    let levels = [(&a, WIDE), (&b, middle), (&c, innermost)];
    let hosts = levels.map(|(node, prefixes)| announced_lan(&lab, node, prefixes));
    // A node's own address may lie inside another's network too.
    s.append("addresses", "198.18.73.9");
    lab.start();
    for (node, order) in [(&s, [0, 1, 2]), (&a, [2, 1, 0]), (&b, [0, 2, 1]), (&c, [1, 0, 2])] {
        order.iter().flat_map(|level| &hosts[*level]).for_each(|host| assert_talks(node, host));
        assert_talks(node, &s.at("198.18.73.9"));
    }
}

#[test]
fn a_longer_prefix_draws_a_running_flow_and_gives_it_back() {
    let lab = Lab::new();
    let ([s, g, d], [_, inner]) = chain(&lab);
    let twin = super::lan(&lab, &s, INNERMOST);
    let far = lab.node("far");
    lab.link(&far, &g);
    lab.start();
    inner.iter().for_each(|host| assert_talks(&far, host));
    s.ctl(&format!("set announce '{INNERMOST:?}'"));
    for (host, prefix) in twin.iter().zip(INNERMOST) {
        for node in [&far, &g, &d] {
            let stream = node.stream(host).per_second(100).start();
            stream.wait_for_run(10);
            assert_eq!(node.owners(prefix), ["s"]);
        }
    }
    s.ctl("set announce []");
    for host in &inner {
        [&far, &g].iter().for_each(|node| node.stream(host).start().wait_for_run(10));
    }
}

#[test]
fn released_and_new_nodes_reach_each_others_networks_nested_or_many() {
    let lab = Lab::new();
    let [old, new, border] = lab.nodes(["old", "new", "border"]);
    lab.chain([&old, &new, &border]);
    old.use_released();
    // More than a released node takes from one report.
    (100..140).for_each(|third| border.append("announce", format!("198.18.{third}.0/24")));
    let last = announced_lan(&lab, &border, ["198.18.140.0/24", "fd18:0:140::/64"]);
    let (wide, inner) = (announced_lan(&lab, &new, WIDE), announced_lan(&lab, &old, INNER));
    lab.start();
    for family in 0..2 {
        [&last, &wide].iter().for_each(|hosts| assert_talks(&old, &hosts[family]));
        assert_talks(&inner[family], &last[family]);
        [&new, &border].iter().for_each(|node| assert_talks(node, &inner[family]));
    }
}
