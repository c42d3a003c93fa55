//! Real sockets' traffic across a chain.

use std::io::{Read, Write as _};
use std::net::{IpAddr, TcpListener, TcpStream};

use mesh_common::header::{DataHeader, Kind};
use mesh_datapath::{DropReason, Hook, Input, Mode};
use mesh_proto::io::{Plane, Transmit, Want, Write};
use mesh_proto::{Mac, PortId};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::SockRef;
use zerocopy::IntoBytes;

use crate::chain::{Chain, UDP_PORT, pattern};
use crate::node::{ifindex, ipv4, ipv6, label, mac, route_key, run, tag, wait_for};

const FAMILIES: [fn(u8) -> IpAddr; 2] = [ipv4, ipv6];

/// Sends a megabyte by TCP from the first node to the last, and returns the sender's MSS.
pub fn transfer(chain: &mut Chain, address: fn(u8) -> IpAddr) -> u32 {
    let last = chain.nodes.len() as u8;
    drop((chain.udp(1, address(1)), chain.udp(last, address(last))));
    let listener = TcpListener::bind((address(last), 0)).unwrap();
    chain.node(1).enter();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let mss = SockRef::from(&client).tcp_mss().unwrap();
    let sender = std::thread::spawn(move || client.write_all(&pattern(1 << 20)).unwrap());
    let (mut server, mut received) = (listener.accept().unwrap().0, Vec::new());
    server.set_nonblocking(true).unwrap();
    chain.pump(|| server.read_to_end(&mut received).ok());
    sender.join().unwrap();
    assert!(received == pattern(1 << 20));
    mss
}

#[test]
fn tcp_crosses_relays_intact_at_either_hook_and_needs_no_icmp() {
    require_root!();
    for (mode, hook) in [(Mode::Auto, Hook::Tc), (Mode::Xdp, Hook::Xdp)] {
        let mut chain = Chain::new(mode, &[1500, 1400, 1300]);
        assert!(chain.node(2).datapath().ports().iter().all(|port| port.hook == hook));
        let timestamps = 12;
        assert_eq!(transfer(&mut chain, ipv4), 1300 - 24 - 40 - timestamps);
        assert_eq!(transfer(&mut chain, ipv6), 1300 - 24 - 60 - timestamps);
        chain.nodes.iter_mut().for_each(|node| assert_eq!(node.drops(), []));
    }
}

#[test]
fn behind_the_short_header_no_port_gets_gso_and_links_count_segments() {
    require_root!();
    for features in ["tx on", "tx off"] {
        let mut chain = Chain::new(Mode::Tc, &[1500, 1500]);
        chain.node(1).enter();
        run(&format!("ethtool -K to2 {features}"));
        assert_eq!(chain.node(1).datapath().maintain(), [""; 0]);
        assert!(run("ethtool -k mesh0").contains("tcp-segmentation-offload: on"));
        transfer(&mut chain, ipv4);
        transfer(&mut chain, ipv6);
        let segments = chain.agreed_packets(1, 2);
        assert!(segments > 2 * (1 << 20) / 1500 && chain.frames(2, 1) >= segments, "{features}");
    }
}

#[test]
fn held_gso_packets_come_back_as_whole_segments() {
    require_root!();
    let mut chain = Chain::new(Mode::Tc, &[1500]);
    chain.node(1).enter();
    run("ethtool -K to2 tx off");
    chain.node(1).datapath().maintain();
    chain.node(2).enter();
    let listener = TcpListener::bind((ipv4(2), 0)).unwrap();
    chain.node(1).enter();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let mut server = listener.accept().unwrap().0;
    chain.node(1).write(Write::RemoveRoute(route_key(2)));
    client.write_all(&pattern(6000)).unwrap();
    assert_eq!(chain.next_input(1), Input::Miss(Want::Route(route_key(2))));
    let node = chain.node(1);
    wait_for(|| {
        node.inputs();
        (node.datapath().stats().unwrap().held_packets >= 5).then_some(())
    });
    node.learn(&[2], 1500);
    node.datapath().release(Want::Route(route_key(2)));
    let mut received = [0; 6000];
    server.read_exact(&mut received).unwrap();
    assert_eq!(received[..], pattern(6000));
    chain.node(2).enter();
    let counts = std::fs::read_to_string("/proc/thread-self/net/snmp").unwrap();
    let tcp = counts.lines().rfind(|line| line.starts_with("Tcp:")).unwrap();
    assert!(tcp.ends_with(" 0"), "checksum errors: {tcp}");
}

#[test]
fn first_packets_wait_for_their_route_and_keep_their_order() {
    require_root!();
    let mut chain = Chain::new(Mode::Tc, &[1500, 1500]);
    for address in FAMILIES {
        let (client, server) = (chain.udp(1, address(1)), chain.udp(3, address(3)));
        chain.node(1).write(Write::RemovePrefix(address(3).into()));
        for len in 1..=3 {
            client.send_to(&pattern(len), (address(3), UDP_PORT)).unwrap();
        }
        let want = Want::Address(address(3));
        assert_eq!(chain.next_input(1), Input::Miss(want));
        assert!(chain.node(1).inputs().iter().all(|input| *input != Input::Miss(want)));
        chain.node(1).learn(&[2, 3], 1500);
        chain.node(1).datapath().release(want);
        (1..=3).for_each(|len| assert_eq!(chain.receive(&server).unwrap(), pattern(len)));
    }
}

#[test]
fn a_rejected_or_circling_packet_gets_icmp_unreachable() {
    require_root!();
    let mut chain = Chain::new(Mode::Tc, &[1500]);
    for address in FAMILIES {
        let client = chain.udp(1, address(1));
        match address(1) {
            IpAddr::V4(_) => setsockopt(&client, sockopt::Ipv4RecvErr, &true).unwrap(),
            IpAddr::V6(_) => setsockopt(&client, sockopt::Ipv6RecvErr, &true).unwrap(),
        }
        let want = Want::Address(address(99));
        client.send_to(b"?", (address(99), UDP_PORT)).unwrap();
        assert_eq!(chain.next_input(1), Input::Miss(want));
        chain.node(1).datapath().reject(want);
        assert_eq!(chain.receive(&client).unwrap_err().raw_os_error(), Some(libc::EHOSTUNREACH));

        client.send_to(b"?", (address(99), UDP_PORT)).unwrap();
        let datapath = chain.node(1).datapath();
        let error = wait_for(|| {
            datapath.try_recv();
            datapath.release(want);
            client.take_error().unwrap()
        });
        assert_eq!(error.raw_os_error(), Some(libc::EHOSTUNREACH));
    }
    assert_eq!(chain.node(1).drops(), [(DropReason::NoRoute, 4)]);
}

#[test]
fn every_size_crosses_a_1300_byte_link_at_once_or_after_one_error() {
    require_root!();
    let mut chain = Chain::new(Mode::Tc, &[1500, 1300]);
    for (address, headers, path_mtu) in [(FAMILIES[0], 28, 1276), (FAMILIES[1], 48, 1280)] {
        let (client, server) = (chain.udp(1, address(1)), chain.udp(3, address(3)));
        client.connect((address(3), UDP_PORT)).unwrap();
        for size in (1270..1290).chain([1500, 4000, 60_000]) {
            if size == path_mtu + 1 {
                client.send(&pattern(size - headers)).unwrap();
                assert_eq!(
                    chain.receive(&client).unwrap_err().raw_os_error(),
                    Some(libc::EMSGSIZE)
                );
                chain.node(1).enter();
                let route = run(&format!("ip route get {} from {}", address(3), address(1)));
                assert!(route.contains(&format!("mtu {path_mtu} ")), "{route}");
            }
            client.send(&pattern(size - headers)).unwrap();
            assert!(chain.receive(&server).unwrap() == pattern(size - headers), "{size} bytes");
        }
    }
    assert_eq!(chain.node(1).drops(), [(DropReason::NeedsFragmenting, 2)]);
}

#[test]
fn ipv4_without_dont_fragment_is_fragmented() {
    require_root!();
    let mut chain = Chain::new(Mode::Tc, &[1300]);
    chain.node(1).enter();
    std::fs::write("/proc/sys/net/ipv4/ip_no_pmtu_disc", "1").unwrap();
    let (client, server) = (chain.udp(1, ipv4(1)), chain.udp(2, ipv4(2)));
    for len in [1472, 5000] {
        client.send_to(&pattern(len), (ipv4(2), UDP_PORT)).unwrap();
        assert!(chain.receive(&server).unwrap() == pattern(len));
    }
    assert_eq!(chain.node(1).drops(), []);
}

#[test]
fn a_flood_of_strangers_control_frames_starves_no_echo_or_neighbor() {
    require_root!();
    let mut chain = Chain::new(Mode::Tc, &[1500]);
    chain.node(2).enter();
    let control = |payload: &[u8]| Transmit {
        port: PortId(ifindex("to1")),
        to: Mac::BROADCAST,
        plane: Plane::Control,
        payload: payload.into(),
    };
    let (noise, hello) = (control(&[0; 1400]), control(b"hello"));
    run("ip link set to1 address 02:00:00:00:99:99");
    (0..5000).for_each(|_| drop(chain.node(2).datapath().transmit(&noise)));
    run(&format!("ip link set to1 address {}", mac(2, 1)));
    chain.node(2).datapath().transmit(&hello).unwrap();

    let header = DataHeader::new(Kind::Echo, 2, label(2, 1), tag(1), tag(1));
    let payload = [header.as_bytes(), &label(2, 1).0.to_be_bytes(), &[0; 6], b"echo"].concat();
    chain.node(1).enter();
    let echo =
        Transmit { port: PortId(ifindex("to2")), to: mac(2, 1), plane: Plane::Data, payload };
    chain.node(1).datapath().transmit(&echo).unwrap();

    let (mut heard, mut noises) = (Vec::new(), 0);
    wait_for(|| {
        for input in chain.node(1).inputs() {
            let Input::Frame(frame) = input else { continue };
            let frame = frame.received();
            if frame.from == mac(2, 1) {
                assert_eq!(frame.port, echo.port);
                heard.push((frame.plane, frame.broadcast, frame.payload.last().copied()));
            } else {
                noises += 1;
            }
        }
        (heard.len() == 2).then_some(())
    });
    assert!((1..5000).contains(&noises), "the flood must overflow its buffer: {noises}");
    assert!(heard.contains(&(Plane::Control, true, Some(b'o'))));
    assert!(heard.contains(&(Plane::Data, false, Some(b'o'))));
}
