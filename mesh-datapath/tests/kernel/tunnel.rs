//! What a gateway does with sprayed frames.

use mesh_common::option::Spray;
use mesh_common::tunnel::Receipt;
use mesh_common::upcall::mark;
use mesh_datapath::{DropReason, Program, TestRun};
use mesh_proto::settings::MultipathMode;
use mesh_proto::{NodeId, TunnelPeer, io::GatewayEntry};
use zerocopy::{FromBytes, IntoBytes};

use crate::frames::*;
use crate::gateways::{self, datagram};
use crate::node::{Node, ifindex, ipv4, run, tag};

pub const OTHER: u8 = 9;
pub const TOKEN: [u8; 8] = *b"for them";
const THEIR_TOKEN: [u8; 8] = *b"for us..";

pub fn gateway() -> Node {
    let mut node = subject();
    run("ip link add tunnel type veth peer name tunnel-peer");
    let (address, accepted) = ([198, 19, 2, 2].into(), vec![THEIR_TOKEN]);
    let peer = TunnelPeer { node: NodeId(ipv4(OTHER)), address, token: TOKEN, accepted };
    node.datapath().set_tunnel(ifindex("tunnel")).unwrap();
    node.datapath().tunnel().set_peers(&[peer], true).unwrap();
    node.datapath().attend_tunnel().unwrap();
    node
}

/// The option comes after one of a kind that nobody knows yet.
fn spray(node: &mut Node, designated: u8, sequence: u16) -> TestRun {
    let option = Spray::new(tag(designated), sequence);
    let options = [&[200, 1, 0, 0, 0, 0, 0, 0], option.as_bytes()];
    let frame = Data::crossing(kind_of(&datagram(1)), &[1, US], 0, &datagram(1));
    node.test_run(Program::Port, &frame.with_options(&options.concat()).bytes())
}

/// The number that a packet waits for, if it went to the daemon.
fn waits_for(node: &mut Node, sequence: u16) -> Option<u16> {
    let run = spray(node, US, sequence);
    assert_eq!((run.verdict, &run.frame[14..]), (TC_REDIRECT, &datagram(1)[..]));
    let receipt = Receipt::read_from_prefix(&run.frame).unwrap().0;
    let waits = (run.mark == mark::REORDER).then_some(receipt.next);
    assert!(waits.is_some() || run.frame == on_mesh0(&datagram(1)));
    waits
}

#[test]
fn only_an_early_packet_goes_to_the_daemon() {
    require_root!();
    let mut node = gateway();
    let rows = [(1, Some(0)), (0, None), (1, None), (4, Some(2)), (0, None), (40_000, None)];
    for (sequence, expected) in rows {
        node.datapath().attend_tunnel().unwrap();
        assert_eq!(waits_for(&mut node, sequence), expected, "number {sequence}");
    }
}

#[test]
fn nothing_waits_for_an_absent_daemon() {
    require_root!();
    let mut node = gateway();
    crate::node::wait_for(|| waits_for(&mut node, 5).is_none().then_some(()));
}

#[test]
fn packet_of_another_gateway_enters_the_tunnel_unless_there_is_none() {
    require_root!();
    let mut node = gateway();
    let run = spray(&mut node, OTHER, 0x0102);
    let expected = [&TOKEN[..], &[1, 2, 0, 0, 0x08, 0x00], &datagram(1)].concat();
    assert_eq!((run.verdict, run.frame), (TC_REDIRECT, expected));

    node.datapath().tunnel().set_peers(&[], true).unwrap();
    assert_eq!(spray(&mut node, OTHER, 0).verdict, TC_SHOT);
    assert_eq!(node.drops(), [(DropReason::NoTunnel, 1)]);
}

#[test]
fn tunnel_refuses_an_unknown_token_and_a_known_one_without_its_address() {
    require_root!();
    let mut node = gateway();
    for token in [TOKEN, THEIR_TOKEN] {
        let frame = [&token[..], &[0, 0, 0, 0, 0x08, 0x00], &datagram(1)].concat();
        assert_eq!(node.test_run(Program::Tunnel, &frame).verdict, TC_SHOT);
    }
    assert_eq!(node.drops(), [(DropReason::NotGateway, 2)]);
    assert_eq!(node.datapath().tunnel().heard(), []);
}

#[test]
fn gateway_that_only_carries_is_never_designated() {
    require_root!();
    let mut node = subject();
    let carrier = GatewayEntry { only_carries: true, ..gateways::entry(1, 1) };
    gateways::set(&mut node, MultipathMode::Packet, vec![gateways::entry(0, 1), carrier]);
    let exits = [1, 1, 2, 2].map(|port| gateways::exit(&mut node, &datagram(port)));
    assert_eq!(exits.iter().sum::<usize>(), 2);
    assert!(node.datapath().flows().list().iter().all(|flow| flow.gateway == tag(gateways::FIRST)));
}
