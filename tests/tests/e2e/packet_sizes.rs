//! Packets of any size cross links of different MTUs, or their sender is told what fits.

use mesh_common::header::header_len;
use mesh_lab::*;

const MTUS: [u32; 3] = [1500, 1400, 1300];
const IPV6_MINIMUM: u32 = 1280;
/// What the narrowest link leaves of its MTU. That is less than IPv6 allows a path to have.
const ROOM: u32 = MTUS[2] - header_len(MTUS.len()) as u32;

/// Hosts behind the wide end and the narrow end of a chain.
fn narrowing_chain(lab: &Lab) -> [Host; 2] {
    let nodes = lab.numbered_nodes(MTUS.len() + 1);
    for (wire, mtu) in lab.wire_chain(&nodes).iter().zip(MTUS) {
        wire.mtu(mtu);
    }
    let hosts = [&nodes[0], &nodes[MTUS.len()]].map(|node| lab.host_behind(node));
    lab.start();
    hosts[0].wait_reaches(&hosts[1]);
    hosts[0].wait_reaches(&hosts[1].v6());
    hosts
}

fn sizes() -> impl Iterator<Item = u32> {
    (48..1500).step_by(97).chain(ROOM - 2..IPV6_MINIMUM + 3).chain([1300, 1301, 1400, 1401, 1500])
}

/// Pings twice if need be: a reply that does not fit is lost, and only then is its sender told.
fn outcome(from: &Host, to: &Host, size: u32, dont_fragment: bool) -> Ping {
    let echo = Echo { size: size as usize, dont_fragment, timeout: secs(1) };
    let ping = || Some(from.ping_with(to, echo)).filter(|&ping| ping != Ping::Lost);
    wait_for(&format!("an answer to {size} bytes for {to}"), ping)
}

#[test]
fn every_size_is_delivered_or_refused_with_the_size_that_fits() {
    let lab = Lab::new();
    let [wide, narrow] = narrowing_chain(&lab);
    for size in sizes() {
        assert!(outcome(&wide, &narrow, size, false).answered(), "{size} bytes without DF");
    }
    for (from, to) in [(&wide, &narrow), (&narrow, &wide)] {
        for (to, fits) in [(to, ROOM), (&to.v6(), IPV6_MINIMUM)] {
            for size in sizes() {
                match outcome(from, to, size, true) {
                    ping if size <= fits => assert!(ping.answered(), "{size} to {to}: {ping:?}"),
                    ping => assert_eq!(ping, Ping::TooBig(fits), "{size} bytes to {to}"),
                }
            }
        }
    }
}

#[test]
fn tcp_does_not_stall_even_where_icmp_is_filtered() {
    let lab = Lab::new();
    let [wide, narrow] = narrowing_chain(&lab);
    for host in [&wide, &narrow] {
        host.nft(
            "add table inet test
             add chain inet test input { type filter hook input priority 0; }
             add rule inet test input icmp type destination-unreachable drop
             add rule inet test input icmpv6 type packet-too-big drop",
        );
    }
    for to in [&narrow, &narrow.v6()] {
        wide.upload(to, 1_000_000);
        wide.download(to, 1_000_000);
    }
}
