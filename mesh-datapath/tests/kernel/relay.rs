//! Every verdict on a frame from a link, at both hooks.

use std::time::Instant;

use mesh_common::header::{DataHeader, Kind};
use mesh_common::upcall::mark;
use mesh_common::{ETHERTYPE_CONTROL, ETHERTYPE_DATA};
use mesh_datapath::DropReason::{self, *};
use mesh_datapath::Program;
use mesh_proto::io::{Alert, AlertCause, Flag, LinkCounters, Sighting, Write};
use mesh_proto::{Dbm, LinkLabel, Mac};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use zerocopy::FromBytes;

use crate::frames::*;
use crate::node::{Node, ipv4, ipv6, label, mac, tag};

enum Outcome {
    /// Both hooks send this on.
    Relayed(Data),
    /// XDP leaves it to TC, which sends this on.
    RelayedByTc(Data),
    /// This IP packet goes up through `mesh0`.
    Delivered(Vec<u8>),
    /// It goes to the daemon's socket for this mark.
    Marked(u32),
    Consumed,
    Ignored,
    Dropped(DropReason),
}

fn packet() -> Vec<u8> {
    udp((ipv4(1), 1), (ipv4(3), 2), 30)
}

/// An IPv4 frame on `path` as it reaches us from node 1, or `after` hops later.
fn via(path: &[u8], after: usize) -> Data {
    let index = path.windows(2).rposition(|link| link == [1, US]).unwrap();
    Data::crossing(Kind::Ipv4, path, index + after, &packet())
}

fn of_kind(kind: Kind) -> impl Fn(&mut Data) {
    move |data| data.header.version_kind = 0x10 | kind as u8
}

/// A path of `hops` links, of which we relay onto the last.
fn long(hops: u8) -> Vec<u8> {
    (10..8 + hops).map(|node| node % 50 + 5).chain([1, US, 3]).collect()
}

fn accepted() -> Vec<(&'static str, Vec<u8>, Outcome)> {
    use Outcome::*;
    let relayed = |name, path: &[u8], change: &dyn Fn(Data) -> Data| {
        let out = change(via(path, 1));
        (
            name,
            change(via(path, 0)).bytes(),
            if out.to == mac(3, US) { Relayed(out) } else { RelayedByTc(out) },
        )
    };
    let echo = |data: Data| data.with(of_kind(Kind::Echo));
    let unknown_options = |data: Data| data.with_options(&[[200, 2], [9; 2]].concat().repeat(4));
    let packet6 = udp((ipv6(1), 1), (ipv6(2), 2), 30);
    let control = |from| ethernet(Mac::BROADCAST, from, ETHERTYPE_CONTROL, b"hello");
    vec![
        relayed("the first of two hops", &[1, US, 3], &|it| it),
        relayed("the middle of a route", &[9, 8, 1, US, 3, 7], &|it| it),
        relayed("the longest route", &long(32), &|it| it),
        relayed("onto a port without XDP", &[1, US, 4], &|it| it),
        relayed("out of the same port", &[1, US, 1, 5], &|it| it),
        relayed("an echo", &[1, US, 1], &echo),
        relayed("the longest echo", &long(64), &echo),
        relayed("a sample", &[1, US, 3], &|it| it.with(of_kind(Kind::Sample))),
        relayed("kind 5", &[1, US, 3], &|it| it.with(|it| it.header.version_kind = 0x15)),
        relayed("unknown options", &[1, US, 3], &unknown_options),
        relayed("exactly the MTU", &[1, US, 3], &|it| it.with(|it| it.payload.resize(1476, 0))),
        ("IPv4 for us", via(&[1, US], 0).bytes(), Delivered(packet())),
        (
            "IPv6 for us",
            Data::crossing(Kind::Ipv6, &[5, 6, 7, 8, 1, US], 4, &packet6).bytes(),
            Delivered(packet6),
        ),
        ("unknown options for us", unknown_options(via(&[1, US], 0)).bytes(), Delivered(packet())),
        ("our echo", echo(via(&[US, 1, US], 0)).bytes(), Marked(mark::ECHO)),
        ("a sample for us", via(&[1, US], 0).with(of_kind(Kind::Sample)).bytes(), Consumed),
        ("control from a neighbour", control(mac(1, US)), Marked(mark::NEIGHBOR)),
        ("control from another port's neighbour", control(mac(3, US)), Marked(mark::STRANGER)),
        ("plain IP", on_mesh0(&packet()), Ignored),
    ]
}

fn refused() -> Vec<(&'static str, Vec<u8>, Outcome)> {
    let passing = |change: fn(&mut Data)| via(&[1, US, 3], 0).with(change).bytes();
    let ending = |change: fn(&mut Data)| via(&[1, US], 0).with(change).bytes();
    let rows = [
        ("half a header", passing(|_| ())[..22].to_vec(), Truncated),
        ("half a route", via(&long(32), 0).bytes()[..60].to_vec(), Truncated),
        ("options beyond the end", passing(|it| it.header.option_units = 200), Truncated),
        ("version 2", passing(|it| it.header.version_kind = 0x21), UnknownVersion),
        ("kind 5 for us", ending(|it| it.header.version_kind = 0x15), UnknownVersion),
        ("no hops", passing(|it| it.header.hops = 0), BadRoute),
        ("an index past the route", passing(|it| it.header.index = 2), BadRoute),
        ("33 hops", via(&long(33), 0).bytes(), BadRoute),
        ("an echo of 65 hops", via(&long(65), 0).with(of_kind(Kind::Echo)).bytes(), BadRoute),
        ("a label in the last slot", ending(|it| it.slots[0] = label(US, 3)), BadRoute),
        ("another station's frame", passing(|it| it.to = mac(7, 1)), NotForUs),
        ("a broadcast", passing(|it| it.to = Mac::BROADCAST), NotForUs),
        (
            "overheard between others",
            Data::crossing(Kind::Ipv4, &[7, 8], 0, &packet()).bytes(),
            NotForUs,
        ),
        (
            "another station's control",
            ethernet(mac(7, 1), mac(1, US), ETHERTYPE_CONTROL, b"?"),
            NotForUs,
        ),
        ("a stranger's MAC", passing(|it| it.from = mac(7, US)), NotNeighbor),
        ("no ingress label", passing(|it| it.header.ingress = 0.into()), NotNeighbor),
        (
            "an old ingress label",
            passing(|it| it.header.ingress = label(9, 1).0.into()),
            NotNeighbor,
        ),
        (
            "the wrong port",
            passing(|it| (it.from, it.header.ingress) = (mac(3, US), label(US, 3).0.into())),
            NotNeighbor,
        ),
        ("an unknown next label", via(&[1, US, 9], 0).bytes(), DeadEnd),
        ("an old next label", passing(|it| it.slots[0] = label(9, 3)), DeadEnd),
        ("no next label", passing(|it| it.slots[0] = LinkLabel::NONE), DeadEnd),
        (
            "another node's packet",
            ending(|it| it.header.destination = tag(3).short().into()),
            WrongNode,
        ),
        ("a byte over the MTU", passing(|it| it.payload.resize(1477, 0)), TooBig),
        ("onto a port without carrier", via(&[1, US, 6], 0).bytes(), PortDown),
        ("no packet", ending(|it| it.payload.clear()), BadPacket),
        ("half an IP header", ending(|it| it.payload.truncate(19)), BadPacket),
        ("IPv4 called IPv6", ending(|it| of_kind(Kind::Ipv6)(it)), BadPacket),
    ];
    rows.into_iter().map(|(name, frame, reason)| (name, frame, Outcome::Dropped(reason))).collect()
}

fn dropped(node: &mut Node, reason: DropReason) -> u64 {
    node.drops().iter().find(|(it, _)| *it == reason).map_or(0, |(_, count)| *count)
}

fn total_drops(node: &mut Node) -> u64 {
    node.drops().iter().map(|(_, count)| count).sum()
}

#[test]
fn each_frame_gets_its_verdict_at_both_hooks() {
    require_root!();
    let mut node = subject();
    let port = node.set_port("slow-peer", false);
    node.write(Write::SetLink(node.link(6, port)));
    for (name, frame, outcome) in accepted().into_iter().chain(refused()) {
        let reason = if let Outcome::Dropped(reason) = outcome { Some(reason) } else { None };
        let counts = |node: &mut Node| (total_drops(node), reason.map(|it| dropped(node, it)));
        let (total, of_reason) = counts(&mut node);
        let (xdp, tc) = (node.test_run(Program::Xdp, &frame), node.test_run(Program::Port, &frame));
        let at_xdp = match &outcome {
            Outcome::Relayed(out) => (XDP_REDIRECT, out.bytes()),
            _ => (XDP_PASS, frame.clone()),
        };
        let at_tc = match outcome {
            Outcome::Relayed(out) | Outcome::RelayedByTc(out) => (TC_REDIRECT, 0, out.bytes()),
            Outcome::Delivered(packet) => (TC_REDIRECT, 0, on_mesh0(&packet)),
            Outcome::Marked(mark) => (TC_OK, mark, frame),
            Outcome::Consumed => (TC_OK, 0, frame),
            Outcome::Ignored => (TC_NEXT_FILTER, 0, frame),
            Outcome::Dropped(_) => (TC_SHOT, 0, frame),
        };
        assert_eq!((xdp.verdict, xdp.frame), at_xdp, "{name}, at XDP");
        assert_eq!((tc.verdict, tc.mark, tc.frame), at_tc, "{name}, at TC");
        let expected = (total + u64::from(reason.is_some()), of_reason.map(|count| count + 1));
        assert_eq!(counts(&mut node), expected, "{name}: {:?}", node.drops());
    }
    assert_eq!(node.datapath().counters(label(US, 6)).unwrap().redirect_failures, 1);
}

#[test]
fn without_mesh0_a_packet_for_us_is_dropped_as_internal_and_others_go_on() {
    require_root!();
    let mut node = subject();
    let links = node.datapath().restored().unwrap().links;
    node.stop();
    mesh_datapath::remove(&node.options.pin_dir).unwrap();
    node.open();
    node.set_port("fast", true);
    links.into_iter().for_each(|link| node.write(Write::SetLink(link)));
    let rows = [
        (via(&[1, US, 3], 0), TC_REDIRECT, vec![]),
        (via(&[US, 1, US], 0).with(of_kind(Kind::Echo)), TC_OK, vec![]),
        (via(&[1, US], 0), TC_SHOT, vec![(Internal, 1)]),
    ];
    for (frame, verdict, drops) in rows {
        let run = node.test_run(Program::Port, &frame.bytes());
        assert_eq!((run.verdict, node.drops()), (verdict, drops));
    }
}

#[test]
fn a_delivered_packet_has_the_mark_that_was_asked_for() {
    require_root!();
    let mut node = subject();
    node.datapath().set_delivery_mark(9).unwrap();
    let marks = [&[1, US][..], &[1, US, 3]]
        .map(|path| node.test_run(Program::Port, &via(path, 0).bytes()).mark);
    assert_eq!(marks, [9, 0]);
}

#[test]
fn a_relay_restores_the_priority() {
    require_root!();
    let frame = via(&[1, US, 3], 0).with(|it| it.header.priority = 0xF6);
    assert_eq!(subject().test_run(Program::Port, &frame.bytes()).priority, 256 + 6);
}

#[test]
fn links_count_ip_packets_and_report_the_first_after_each_write() {
    require_root!();
    let mut node = subject();
    for kind in [Kind::Echo, Kind::Sample] {
        node.test_run(Program::Port, &via(&[1, US, 3], 0).with(of_kind(kind)).bytes());
    }
    assert_eq!(node.sightings(), []);
    let frame = via(&[1, US, 3], 0).bytes();
    for program in [Program::Xdp, Program::Port] {
        node.test_run(program, &frame);
    }
    assert_eq!(node.sightings(), [label(US, 1), label(US, 3)].map(Sighting::LinkUsed));
    node.change_link(3, |_| ());
    node.test_run(Program::Port, &frame);
    assert_eq!(node.sightings(), [Sighting::LinkUsed(label(US, 3))]);

    let (bytes, zero) = (3 * frame.len() as u64, LinkCounters::default());
    let counters = [1, 3].map(|peer| node.datapath().counters(label(US, peer)).unwrap());
    assert_eq!(counters[0], LinkCounters { rx_packets: 3, rx_bytes: bytes, ..zero });
    assert_eq!(counters[1], LinkCounters { tx_packets: 3, tx_bytes: bytes, ..zero });

    let next_tenant = label(US + 1, 3);
    node.change_link(3, |link| link.label = next_tenant);
    node.write(Write::RemoveLink(label(US, 3)));
    assert_eq!(node.datapath().counters(next_tenant), Some(zero));
    assert_eq!(node.datapath().counters(label(US, 3)), None);
    node.write(Write::RemoveLink(label(US, 1)));
    assert_eq!(node.test_run(Program::Port, &frame).verdict, TC_SHOT);
    assert_eq!(node.drops(), [(NotNeighbor, 1)]);
}

fn alerts(node: &mut Node) -> Vec<Alert> {
    let sightings = node.sightings().into_iter();
    sightings.filter_map(|it| if let Sighting::Alert(it) = it { Some(it) } else { None }).collect()
}

#[test]
fn trouble_raises_an_alert_with_the_way_back_except_for_echoes() {
    require_root!();
    let (threshold, weak) = (Dbm::new(-80.0), Dbm::new(-80.5));
    type Change = fn(&mut Data);
    let rows: [(Program, u8, [Dbm; 2], bool, Change, _); 8] = [
        (Program::Port, 3, [threshold; 2], false, |_| (), None),
        (
            Program::Port,
            3,
            [weak, threshold],
            false,
            |_| (),
            Some((AlertCause::Weak, label(US, 1))),
        ),
        (Program::Xdp, 3, [threshold, weak], false, |_| (), Some((AlertCause::Weak, label(US, 3)))),
        (Program::Xdp, 3, [threshold; 2], true, |_| (), Some((AlertCause::Flagged, label(US, 3)))),
        (
            Program::Port,
            3,
            [threshold; 2],
            true,
            |it| of_kind(Kind::Sample)(it),
            Some((AlertCause::Flagged, label(US, 3))),
        ),
        (
            Program::Port,
            9,
            [threshold; 2],
            false,
            |_| (),
            Some((AlertCause::DeadEnd, label(US, 9))),
        ),
        (
            Program::Port,
            3,
            [threshold; 2],
            false,
            |it| it.payload.resize(1500, 0),
            Some((AlertCause::TooBig, label(US, 3))),
        ),
        (
            Program::Port,
            3,
            [threshold; 2],
            false,
            |it| (it.header.hops, it.slots[2]) = (3, LinkLabel::NONE),
            Some((AlertCause::DeadEnd, LinkLabel::NONE)),
        ),
    ];
    let mut node = subject();
    for (source, (program, next, signals, flagged, change, expected)) in (20..).zip(rows) {
        node.change_link(1, |link| link.signal = signals[0]);
        let flag = flagged.then_some(Flag::Broken);
        node.change_link(3, |link| (link.signal, link.flag) = (signals[1], flag));
        let frame = via(&[source, 8, 1, US, next], 0)
            .with(change)
            .with(|it| it.header.threshold = threshold.0);
        node.test_run(program, &frame.clone().with(of_kind(Kind::Echo)).bytes());
        assert_eq!(alerts(&mut node), [], "echo from {source}");
        node.test_run(program, &frame.bytes());
        let back = vec![label(US, 1), label(1, 8), label(8, source)];
        let alert = expected.map(|(cause, link)| Alert {
            cause,
            link,
            source: tag(source),
            threshold,
            back,
        });
        assert_eq!(alerts(&mut node), Vec::from_iter(alert), "frame from {source}");
    }
}

#[test]
fn alerts_are_limited_for_each_source_and_come_again() {
    require_root!();
    let mut node = subject();
    let (start, mut sources) = (Instant::now(), Vec::new());
    while sources.iter().filter(|&&source| source == tag(21)).count() < 3 {
        for source in [20, 21] {
            node.test_run(Program::Port, &via(&[source, 1, US, 9], 0).bytes());
        }
        sources.extend(alerts(&mut node).iter().map(|alert| alert.source));
        assert!(start.elapsed().as_secs() < 30);
    }
    // The programs' clock moves in ticks of up to 10 ms.
    let allowed = 2 * (2 + start.elapsed().as_millis() as usize / 20);
    assert!(sources.len() <= allowed && sources.contains(&tag(20)), "{sources:?}");
}

#[test]
fn on_arbitrary_frames_the_hooks_agree_and_every_drop_is_counted() {
    require_root!();
    let node = std::cell::RefCell::new((subject(), 0));
    let seeds: Vec<_> = accepted()
        .into_iter()
        .map(|(_, frame, _)| frame)
        .filter(|it| it[12..14] == ETHERTYPE_DATA.to_be_bytes())
        .collect();
    let edits = prop::collection::vec((14..48_usize, prop_oneof![0..8_u8, any::<u8>()]), 0..4);
    let frames = (prop::sample::select(seeds), edits, prop::option::weighted(0.2, 14..200_usize));
    let config = Config {
        cases: 3000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&frames, |(mut frame, edits, len)| {
        let (node, shot) = &mut *node.borrow_mut();
        edits.into_iter().for_each(|(at, byte)| frame[at] = byte);
        frame.truncate(len.unwrap_or(usize::MAX));
        let (xdp, tc) = (node.test_run(Program::Xdp, &frame), node.test_run(Program::Port, &frame));
        *shot += u64::from(tc.verdict == TC_SHOT);
        match xdp.verdict {
            XDP_REDIRECT => prop_assert_eq!((tc.verdict, &tc.frame), (TC_REDIRECT, &xdp.frame)),
            verdict => prop_assert_eq!((verdict, &xdp.frame), (XDP_PASS, &frame)),
        }
        if tc.verdict == TC_REDIRECT {
            let header = DataHeader::read_from_prefix(&frame[14..]).unwrap().0;
            prop_assert!(tc.frame.ends_with(&frame[14 + header.total_len()..]));
            let is_relayed = header.index + 1 < header.hops;
            prop_assert_eq!(
                tc.frame.len(),
                frame.len() - if is_relayed { 0 } else { header.total_len() }
            );
            prop_assert!(!is_relayed || Data::sent_by(&tc).header.index == header.index + 1);
        }
        Ok(())
    });
    outcome.unwrap();
    let (mut node, shot) = node.into_inner();
    assert!((500..2500).contains(&shot), "{shot}");
    assert_eq!((total_drops(&mut node), dropped(&mut node, Internal)), (shot, 0));
}
