//! Those who do not belong to the mesh, and frames that make no sense, get nowhere.

use mesh_common::ETHERTYPE_DATA;
use mesh_common::header::{DataHeader, FIXED_LEN, Kind, header_len};
use mesh_common::{LinkLabel, NodeTag};
use mesh_lab::*;
use zerocopy::IntoBytes;

#[test]
fn a_node_with_the_wrong_key_is_no_neighbour() {
    let lab = Lab::new();
    let [a, b, stranger] = lab.nodes(["a", "b", "stranger"]);
    lab.chain([&b, &a, &stranger]);
    stranger.write_key(&stranger.ctl("keygen"));
    lab.launch();
    b.wait_reaches(&a);
    wait_until("its frames are counted", || a.counter("dropped_bad_key") >= 5);
    a.wait_for_log("key_mismatch");
    assert!(a.neighbor(&stranger).is_null());
    assert!(stranger.rows("neighbors").is_empty());
    assert!(!stranger.reaches(&a));
}

fn tag(node: &Node) -> NodeTag {
    let std::net::IpAddr::V4(address) = node.address else { unreachable!() };
    NodeTag(address.to_bits())
}

fn bad_frames_are_dropped_and_counted(datapath: &str) {
    let lab = Lab::new();
    let [a, b] = lab.nodes(["a", "b"]);
    lab.wire(&a, &b);
    lab.configure("datapath", datapath);
    lab.start();

    let label = LinkLabel(b.neighbor_count(&a, "label") as u16);
    let good = DataHeader::new(Kind::Ipv4, 1, label, tag(&a), tag(&b));
    let frame = |header: DataHeader, route: &[u8]| {
        let mut bytes = [header.as_bytes(), route].concat();
        bytes.resize(header_len(1) + 40, 0);
        bytes
    };
    let (neighbor, other) = (a.mac("wire0"), [2, 0, 0, 0, 0, 9]);
    let cases = [
        ("truncated", neighbor, frame(good, &[])[..FIXED_LEN - 1].to_vec()),
        ("truncated", neighbor, frame(DataHeader { hops: 32, ..good }, &[])),
        ("unknown_version", neighbor, frame(DataHeader { version_kind: 0xF1, ..good }, &[])),
        ("bad_route", neighbor, frame(DataHeader { index: 1, ..good }, &[])),
        ("dead_end", neighbor, frame(DataHeader { hops: 2, ..good }, &[0xFF, 0xFF])),
        ("wrong_node", neighbor, frame(DataHeader { destination: 7.into(), ..good }, &[])),
        ("not_neighbor", other, frame(good, &[])),
        ("not_neighbor", neighbor, frame(DataHeader { ingress: 0xFFFF.into(), ..good }, &[])),
    ];

    let (sender, delivered) = (a.tap("wire0"), b.tap("mesh0"));
    for (reason, source, payload) in cases {
        let before = b.drops(reason);
        sender.send(&ethernet_frame(b.mac("wire0"), source, ETHERTYPE_DATA, &payload));
        wait_until(&format!("a drop for {reason}"), || b.drops(reason) == before + 1);
    }
    assert_eq!(delivered.drain(libc::ETH_P_IP as u16).len(), 0);
    assert!(a.ping(&b).answered());
    assert_eq!(delivered.drain(libc::ETH_P_IP as u16).len(), 1);
}

#[test]
fn tc_drops_and_counts_bad_frames() {
    bad_frames_are_dropped_and_counted("tc");
}

#[test]
fn xdp_drops_and_counts_bad_frames() {
    bad_frames_are_dropped_and_counted("xdp");
}
