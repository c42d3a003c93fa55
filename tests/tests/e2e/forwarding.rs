//! Ordinary traffic crosses a mesh, in the kernel.

use mesh_lab::*;

/// A TCP transfer of this size fills any window, and takes a moment.
const BULK: usize = 2_000_000;

fn pings_and_transfers(from: &Host, to: &Host) {
    for to in [to, &to.v6()] {
        from.wait_reaches(to);
        assert!(from.ping_with(to, Echo { size: 1500, ..Echo::default() }).answered());
        from.upload(to, BULK);
        from.download(to, BULK);
    }
}

fn datapaths(node: &Node) -> Vec<Value> {
    let interfaces = node.json("status")["interfaces"].take();
    interfaces.as_array().unwrap().iter().map(|row| row["datapath"].clone()).collect()
}

/// Four nodes in a row, whose relays go on while their daemons are frozen.
fn a_chain_carries_traffic(lab: &Lab, nodes: &[Node], datapath: &str) {
    let (first, relays, last) = (&nodes[0], &nodes[1..3], &nodes[3]);
    lab.launch();
    pings_and_transfers(first, last);
    assert_eq!(first.path_to(last), "n1-n2-n3-n4");

    for relay in relays {
        assert!(datapaths(relay).iter().all(|used| used == datapath), "{:?}", datapaths(relay));
        assert_eq!(relay.read_sysctl("ipv4/ip_forward"), "0");
        assert_eq!(relay.read_sysctl("ipv6/conf/all/forwarding"), "0");
    }
    let stream = first.stream(last).start();
    relays.iter().for_each(Node::freeze);
    stream.wait_for_run(1000);
    first.upload(last, BULK);
    assert_eq!(stream.stop().lost, 0);
}

#[test]
fn a_chain_on_one_channel_carries_traffic_through_tc() {
    let lab = Lab::new();
    let nodes = lab.numbered_nodes(4);
    lab.chain(&nodes);
    a_chain_carries_traffic(&lab, &nodes, "tc");
}

#[test]
fn a_wired_chain_carries_traffic_through_native_xdp() {
    let lab = Lab::new();
    let nodes = lab.numbered_nodes(4);
    lab.wire_chain(&nodes);
    lab.configure("datapath", "xdp");
    a_chain_carries_traffic(&lab, &nodes, "xdp");
    let attached = &nodes[1].link_details("wire0")["xdp"];
    assert_eq!(attached["mode"], 1, "the program is not in the driver: {attached}");
}

#[test]
fn nodes_in_different_modes_relay_between_wires_and_the_air() {
    let lab = Lab::new();
    let [a, b, c, d] = lab.nodes(["a", "b", "c", "d"]);
    lab.wire(&a, &b);
    lab.link(&b, &c);
    lab.wire(&c, &d);
    b.configure("datapath", "xdp");
    d.configure("datapath", "tc");
    lab.start();
    pings_and_transfers(&a, &d);
}

#[test]
fn hosts_behind_nodes_reach_each_other_and_a_server_outside() {
    let lab = Lab::new();
    let [a, relay, b, gateway] = lab.nodes(["a", "relay", "b", "gateway"]);
    lab.chain([&a, &relay, &b, &gateway]);
    let [behind_a, behind_b] = [&a, &b].map(|node| lab.host_behind(node));
    let (uplink, server) = (lab.outside().uplink(&gateway), &lab.outside().server);
    lab.start();

    pings_and_transfers(&behind_a, &behind_b);
    assert_eq!(behind_a.connect(&behind_b).source, behind_a.address);

    pings_and_transfers(&behind_a, server);
    assert_eq!(behind_a.connect(server).source, uplink.public.address);
    assert_eq!(a.connect(&server.v6()).source, uplink.public.ipv6);
    assert!(!server.reaches(&behind_a));
    assert_eq!(a.path_of(&a.rows("gateways")[0]), "a-relay-b-gateway");
}

#[test]
fn a_chain_of_32_hops_works() {
    let lab = Lab::new();
    let nodes = lab.numbered_nodes(33);
    lab.chain(&nodes);
    lab.start();
    let (first, last) = (&nodes[0], &nodes[32]);
    first.wait_reaches(last);
    first.upload(&last.v6(), 100_000);
    assert_eq!(first.path_to(last).matches('-').count(), 32);
}

#[test]
fn other_traffic_on_a_mesh_interface_is_untouched() {
    for datapath in ["tc", "xdp"] {
        let lab = Lab::new();
        let [a, b] = lab.nodes(["a", "b"]);
        lab.wire(&a, &b);
        lab.configure("datapath", datapath);
        a.ip("address add 198.19.9.1/24 dev wire0");
        b.ip("address add 198.19.9.2/24 dev wire0");
        lab.start();
        a.upload(&b.at("198.19.9.2"), BULK);
        assert_eq!(a.neighbor_count(&b, "tx_packets"), 0);
    }
}
