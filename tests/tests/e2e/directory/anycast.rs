//! One prefix at several nodes.

use mesh_lab::{Lab, Node, Stream, holds_for, secs, wait_until};

use crate::operator::{problems, wait_for_problem};

const SHARED: [&str; 2] = ["198.18.53.53", "fd18:0:53::53"];

fn serve(node: &Node) {
    for address in SHARED {
        node.ip(&format!("address add {address} dev lo nodad"));
        node.append("announce", address);
    }
}

/// For each family, a stream that arrives only while `owner` is the one that serves.
fn streams(s: &Node, owner: &Node, port: u16) -> [Stream; 2] {
    SHARED.map(|address| s.stream(&owner.at(address)).port(port).per_second(50).start())
}

/// The chain n-s-r-f, in which n is near and f is far.
fn traffic_returns_after(seconds_cut_off: u64) {
    let lab = Lab::new();
    let [n, s, r, f] = lab.nodes(["n", "s", "r", "f"]);
    let links = lab.chain([&n, &s, &r, &f]);
    [&n, &f].into_iter().for_each(serve);
    // The far owner is known first.
    links[0].cut();
    lab.launch();
    let (near, far) = (streams(&s, &n, 7001), streams(&s, &f, 7002));
    let arrive = |streams: &[Stream; 2]| streams.iter().for_each(|it| it.wait_for_run(25));
    arrive(&far);
    links[0].heal();
    arrive(&near);
    let at_far = || far.each_ref().map(Stream::received);
    let before = at_far();
    holds_for(secs(2), "the far owner gets nothing", || at_far() == before);

    links[0].cut();
    arrive(&far);
    std::thread::sleep(secs(seconds_cut_off));
    links[0].heal();
    arrive(&near);
    s.wait_for_owners("198.18.53.53/32", &["f", "n"]);
    for node in [&n, &s, &r, &f] {
        assert!(!node.log().contains("duplicate_address"), "{}", node.name);
    }
}

#[test]
fn the_cheapest_owner_serves_and_another_stands_in() {
    traffic_returns_after(0);
}

#[test]
fn traffic_returns_to_an_owner_that_was_cut_off_for_45_seconds() {
    traffic_returns_after(45);
}

#[test]
fn an_owner_that_withdraws_hands_over_and_serves_itself_no_longer() {
    let lab = Lab::new();
    let [n, s, r, f] = lab.nodes(["n", "s", "r", "f"]);
    lab.chain([&n, &s, &r, &f]);
    [&n, &f].into_iter().for_each(serve);
    lab.start();
    streams(&s, &n, 7001).iter().for_each(|stream| stream.wait_for_run(25));
    n.ctl("set announce []");
    SHARED.iter().for_each(|address| drop(n.ip(&format!("address delete {address} dev lo"))));
    for source in [&s, &n] {
        streams(source, &f, 7002).iter().for_each(|stream| stream.wait_for_run(25));
    }
}

#[test]
fn a_shared_entry_of_addresses_is_a_fault_and_a_shared_announce_is_not() {
    let lab = Lab::new();
    let [a, b, c, d] = lab.nodes(["a", "b", "c", "d"]);
    lab.chain([&a, &b, &c, &d]);
    [&a, &c].into_iter().for_each(serve);
    [&b, &d].iter().for_each(|node| node.append("addresses", "fd18::99"));
    lab.start();
    [&b, &d].iter().for_each(|node| wait_for_problem(node, "another node has this address"));
    for node in [&a, &c] {
        node.wait_for_owners("fd18:0:53::53/128", &["a", "c"]);
        wait_until("the links are up", || problems(node) == "[]");
    }
}
