//! Real BIRD and babeld at the borders, with the example configs.

use mesh_lab::{Lab, Neighborhood, Ping, Speaks, holds_for, secs, wait_until};

use super::assert_talks;
use crate::operator::problems;

#[test]
fn hosts_beyond_bgp_and_babel_reach_each_other_and_hear_of_withdrawals() {
    let lab = Lab::new();
    let [x, m, y] = lab.nodes(["x", "m", "y"]);
    lab.chain([&x, &m, &y]);
    let laptop = lab.host_behind(&m);
    let bgp = Neighborhood::new(&lab, Speaks::Bgp, &[&x]);
    let babel = Neighborhood::new(&lab, Speaks::Babel, &[&y]);
    lab.start();
    for (from, other) in [(&bgp.host, &babel.host), (&babel.host, &bgp.host)] {
        for to in [other, &laptop, &x, &y] {
            [to.clone(), to.v6()].iter().for_each(|to| assert_talks(from, to));
        }
    }
    assert_eq!([&x, &m, &y].map(problems), ["[]"; 3]);

    m.ctl("set announce []");
    for prefix in ["198.18.64.0/24", "fd18:0:64::/64"] {
        wait_until("both networks lose the mesh's", || !bgp.knows(prefix) && !babel.knows(prefix));
    }
    for (network, other) in [(&bgp, &babel), (&babel, &bgp)] {
        assert!(network.prefixes.iter().all(|prefix| other.knows(prefix)));
        network.withdraw();
        for prefix in &network.prefixes {
            m.wait_for_owners(prefix, &[]);
            wait_until("the other network loses it", || !other.knows(prefix));
        }
    }
}

fn two_borders_make_no_loop(speaks: Speaks) {
    let lab = Lab::new();
    let [x, m, r, y] = lab.nodes(["x", "m", "r", "y"]);
    lab.chain([&x, &m, &r, &y]);
    let laptop = lab.host_behind(&m);
    let network = Neighborhood::new(&lab, speaks, &[&x, &y]);
    let hosts = [network.host.clone(), network.host.v6()];
    lab.start();
    network.prefixes.iter().for_each(|prefix| m.wait_for_owners(prefix, &["x", "y"]));
    hosts.iter().for_each(|host| assert_talks(&laptop, host));
    // Two addresses for each node, the laptop's networks, and the other network's twice.
    let has_each_once = || m.rows("prefixes").len() == 8 + 2 + 4;
    wait_until("the directory is whole", has_each_once);
    holds_for(secs(2), "nothing comes back in", has_each_once);
    assert_eq!([&x, &y].map(problems), ["[]"; 2]);

    // The near border now has the network only through the mesh.
    network.router.ip("link set to-x down");
    network.prefixes.iter().for_each(|prefix| m.wait_for_owners(prefix, &["y"]));
    for host in &hosts {
        [&laptop, &x].iter().for_each(|from| assert_talks(from, host));
    }
    network.router.ip("link set to-x up");
    m.wait_for_owners(&network.prefixes[0], &["x", "y"]);

    // In a loop, each side would keep the other's withdrawn prefix alive.
    network.withdraw();
    m.ctl("set announce []");
    let gone = || {
        [&x, &m, &y].iter().all(|node| node.directory_size() == 8)
            && !network.prefixes.iter().any(|prefix| network.knows(prefix))
            && !["198.18.64.0/24", "fd18:0:64::/64"].iter().any(|prefix| network.knows(prefix))
    };
    wait_until("the prefixes are gone from both sides", gone);
    holds_for(secs(2), "they stay away", gone);
    hosts.iter().for_each(|host| assert_eq!(m.ping(host), Ping::Unreachable));
}

#[test]
fn two_bgp_borders_to_one_network_make_no_loop() {
    two_borders_make_no_loop(Speaks::Bgp);
}

#[test]
fn two_babel_borders_to_one_network_make_no_loop() {
    two_borders_make_no_loop(Speaks::Babel);
}
