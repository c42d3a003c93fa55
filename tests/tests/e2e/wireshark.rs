//! The Wireshark dissector, under tshark.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use mesh_common::ETHERTYPE_CONTROL;
use mesh_lab::{Echo, Lab, Outcome, TunnelKind, ethernet_frame, millis, wait_until, workspace};

const FAULTS: &str = "meshctl.malformed || meshctl.unknown || _ws.lua.error || _ws.malformed";

fn write_capture(file: &Path, frames: &[Vec<u8>]) {
    let words = |words: [u32; 4]| words.into_iter().flat_map(u32::to_le_bytes);
    let mut bytes = Vec::from_iter(words([0xA1B2_C3D4, 0x0004_0002, 0, 0]));
    bytes.extend([u32::from(u16::MAX), 1].into_iter().flat_map(u32::to_le_bytes));
    for frame in frames {
        bytes.extend(words([0, 0, frame.len() as u32, frame.len() as u32]).chain(frame.clone()));
    }
    fs::write(file, bytes).unwrap();
}

/// A line for each frame that passes `filter`, with its `fields`.
fn tshark(file: &Path, filter: &str, fields: &str) -> Vec<String> {
    let script = workspace().join("deploy/wireshark/mesh-ctl.lua");
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-Y", filter, "-T", "fields", "-E", "separator=/s", "-r"]).arg(file);
    tshark.arg(format!("-Xlua_script:{}", script.display()));
    tshark.args(fields.split(' ').map(|field| format!("-e{field}")));
    Outcome::of(&mut tshark, "").success().lines().map(|line| line.trim().to_owned()).collect()
}

#[test]
fn a_capture_from_the_lab_shows_both_data_formats_and_the_messages() {
    let lab = Lab::new();
    let nodes = lab.numbered_nodes(10);
    let (first, far, old) = (&nodes[0], &nodes[8], &nodes[9]);
    lab.chain(&nodes[..9]);
    lab.link(&nodes[1], old);
    lab.outside().uplink(&nodes[2]);
    nodes[2].configure("discovery.advert_interval", "200ms");
    old.use_released();
    first.configure("name", "Dach Süd");
    let (tap, mut frames) = (nodes[1].tap("air0"), Vec::new());
    lab.start();
    let adverts = nodes[2].counter("adverts_sent");
    wait_until("the gateway has advertised", || nodes[2].counter("adverts_sent") > adverts);
    first.try_ctl(&format!("route get {far}"));
    for target in [&nodes[2], far, old] {
        for target in [target, &target.v6()] {
            first.wait_reaches(target);
            // A small one has the short header on any route.
            first.ping_with(target, Echo { size: 200, ..Echo::default() });
        }
    }
    first.wait_reaches(&lab.outside().server);
    wait_until("all have answered", || first.json("topology --all")["links"][8].is_object());
    frames.extend(std::iter::from_fn(|| tap.receive(millis(1))).take(50_000));
    let file = lab.dir().join("lab.pcap");
    write_capture(&file, &frames);

    let fields =
        "meshdata.wrapped meshdata.kind meshdata.hops meshdata.index meshdata.source ip.dst";
    let pings = tshark(&file, "meshdata && (icmp.type == 8 || icmpv6.type == 128)", fields);
    for expected in [
        format!("1 2 0 {first} {old}"),
        format!("2 2 0 {first}"),
        format!("1 1 2 0 {first} {}", nodes[2]),
        format!("1 1 8 0 {first} {far}"),
        format!("1 2 8 0 {first}"),
    ] {
        assert!(
            pings.iter().any(|it| it.replace("True", "1") == expected),
            "{expected}: {pings:#?}"
        );
    }
    // The route's first label is the one under which the relay knows its link to the next node.
    let label = nodes[1].neighbor(&nodes[2])["label"].to_string();
    let routes = tshark(&file, &format!("icmp.type == 8 && ip.dst == {far}"), "meshdata.label");
    let labels: Vec<_> = routes.last().unwrap().split(',').collect();
    let eighth = nodes[7].neighbor(far)["label"].to_string();
    assert_eq!((labels[0], &labels[6..]), (&*label, &[&*eighth, "0"][..]));

    let summary = tshark(&file, "meshctl", "_ws.col.Info meshctl.name").join(" ");
    for word in
        ["Challenge", "Hello", "Advert", "Query", "Reply", "Sheets", "Poll", "Roll", "Dach Süd"]
    {
        assert!(summary.contains(word), "no {word}");
    }
    assert_eq!(tshark(&file, FAULTS, "_ws.col.Info"), [""; 0]);
}

#[test]
fn a_capture_from_a_tunnel_without_ethernet_is_read_too() {
    let lab = Lab::new();
    let [a, b] = lab.nodes(["a", "b"]);
    let tunnel = lab.tunnel(TunnelKind::WireGuardGo, &a, &b);
    lab.configure("links.hello_interval", "200ms");
    lab.start();
    let file = lab.dir().join("tunnel.pcap");
    let capture = format!("dumpcap -q -a duration:2 -i {} -w {}", tunnel.names[1], file.display());
    let fields = "meshctl.node meshdata.kind meshdata.source icmp.type";
    wait_until("a hello, a ping and an echo are seen", || {
        let mut dumpcap = b.spawn(&capture);
        wait_until("the capture ends", || {
            a.ping(&b);
            a.try_ctl(&format!("trace {b}"));
            dumpcap.status().is_some()
        });
        let seen = tshark(&file, "meshctl || meshdata", fields);
        [format!("{a}"), format!("1 {a} 8"), format!("3 {a}")].iter().all(|it| seen.contains(it))
    });
    assert_eq!(tshark(&file, FAULTS, "_ws.col.Info"), [""; 0]);
}

#[test]
fn every_released_message_is_read_to_its_end_and_a_short_one_is_marked() {
    let hex = fs::read_to_string(workspace().join("mesh-proto/src/wire/version-1.hex")).unwrap();
    let frame = |line: &str| {
        let byte = |at| u8::from_str_radix(&line[at..at + 2], 16).unwrap();
        let payload: Vec<_> = (0..line.len()).step_by(2).map(byte).collect();
        ethernet_frame([0xFF; 6], [2; 6], ETHERTYPE_CONTROL, &payload)
    };
    let whole: Vec<_> = hex.lines().map(frame).collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    write_capture(file.path(), &whole);
    // A field that is missed would be read as the start of an appendix.
    let read = tshark(file.path(), &format!("!({FAULTS} || meshctl.capabilities)"), "meshctl.type");
    assert_eq!((read.len(), BTreeSet::from_iter(&read).len()), (whole.len(), 18));

    let cuts = whole.iter().flat_map(|frame| (15..frame.len()).map(|end| frame[..end].to_vec()));
    write_capture(file.path(), &cuts.collect::<Vec<_>>());
    assert_eq!(tshark(file.path(), "!meshctl.malformed || _ws.lua.error", "frame.number"), [""; 0]);
}
