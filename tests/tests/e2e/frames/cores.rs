//! Flows spread over the cores, and keep hashes of their own.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::net::UdpSocket;

use mesh_lab::*;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::scenes::sender;

const FLOWS: usize = 64;
const EACH: u8 = 4;
/// Gives frames of 600 to 699 bytes, a size that the daemons do not send of their own accord.
const PAYLOAD: usize = 600;

/// Writes a file below the node's `/sys/class/net`.
pub fn write_sysfs(node: &Node, path: &str, value: &str) {
    node.enter(|| {
        // A new sysfs shows this network namespace. The mount goes with the thread.
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        let at = node.file("sys");
        fs::create_dir_all(&at).unwrap();
        mount(Some("sysfs"), &at, Some("sysfs"), MsFlags::empty(), None::<&str>).unwrap();
        fs::write(at.join("class/net").join(path), value).unwrap();
    });
}

/// A source, a relay and a destination, with RPS on two cores. Their links copy each frame through
/// user space, which leaves its hash behind as a wire does.
fn chain(lab: &Lab, source_is_released: bool) -> Option<[Node; 3]> {
    if std::thread::available_parallelism().map_or(1, usize::from) < 2 {
        eprintln!("skipped: it needs two cores");
        return None;
    }
    let nodes = lab.nodes(["s", "r", "d"]);
    lab.chain(&nodes).iter().for_each(|link| _ = link.delay(millis(0)));
    if source_is_released {
        nodes[0].use_released();
    }
    nodes.iter().for_each(|node| write_sysfs(node, "air0/queues/rx-0/rps_cpus", "3"));
    lab.start();
    nodes[0].wait_reaches(&nodes[2]);
    Some(nodes)
}

/// A packet socket that cuts each arriving test frame to a length that stands for one of its fields.
fn gauge(node: &Node, interface: &str, field: i32) -> Socket {
    use libc::*;
    let op = |code: u32, k: u32| (code, 0, k);
    let load = |field: i32| op(BPF_LD | BPF_W | BPF_ABS, (SKF_AD_OFF + field) as u32);
    let require = |k: u32| [(BPF_JMP | BPF_JEQ, 1, k), op(BPF_RET, 0)];
    let program = [
        &[load(SKF_AD_PKTTYPE)][..],
        &require(PACKET_HOST.into()),
        &[load(SKF_AD_IFINDEX)],
        &require(node.link_details(interface)["ifindex"].as_u64().unwrap() as u32),
        &[op(BPF_LD | BPF_LEN, 0), op(BPF_ALU | BPF_DIV, 100)],
        &require(PAYLOAD as u32 / 100),
        &[load(field), op(BPF_ALU | BPF_MOD, 499), op(BPF_ALU | BPF_ADD, 1)],
        &[op(BPF_RET | BPF_A, 0)],
    ];
    let everything = Protocol::from(i32::from((ETH_P_ALL as u16).to_be()));
    let socket = node.enter(|| Socket::new(Domain::PACKET, Type::RAW, Some(everything))).unwrap();
    let encode = |(code, skip, k)| SockFilter::new(code as u16, skip, 0, k);
    socket.attach_filter(&Vec::from_iter(program.concat().into_iter().map(encode))).unwrap();
    // Frames that came before the filter are whole.
    socket.set_nonblocking(true).unwrap();
    while (&socket).read(&mut [0]).is_ok() {}
    socket.set_nonblocking(false).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// Sends a burst on each of some new flows, and checks that it arrives in order. Returns what each
/// gauge read of each flow, which must be the same for all of its packets.
fn readings<const N: usize>(s: &Node, d: &Node, gauges: &[Socket; N]) -> Vec<[usize; N]> {
    let sink = d.enter(|| UdpSocket::bind((d.address, 0))).unwrap();
    sink.set_read_timeout(Some(PATIENCE)).unwrap();
    let flow = |_| {
        let socket = sender(s, sink.local_addr().unwrap());
        (0..EACH).for_each(|number| _ = socket.send(&[number; PAYLOAD]).unwrap());
        for number in 0..EACH {
            let mut first = [0];
            sink.recv(&mut first).unwrap();
            assert_eq!(first, [number], "out of order");
        }
        gauges.each_ref().map(|mut gauge| {
            let read = (0..EACH).map(|_| gauge.read(&mut [0; PAYLOAD]).unwrap() - 1);
            let [only] = Vec::from_iter(BTreeSet::from_iter(read))[..] else { panic!("it varied") };
            only
        })
    };
    (0..FLOWS).map(flow).collect()
}

#[test]
fn flows_spread_over_both_cores_at_a_relay_and_at_delivery() {
    let lab = Lab::new();
    let Some([s, r, d]) = chain(&lab, false) else { return };
    let gauges = [(&r, "air0"), (&d, "mesh0")].map(|(at, it)| gauge(at, it, libc::SKF_AD_CPU));
    // A fair hash gives one core over 65% of 64 flows once in 60 times, and of 512 never.
    let cores = Vec::from_iter((0..8).flat_map(|_| readings(&s, &d, &gauges)));
    for place in 0..2 {
        let first = cores.iter().filter(|cores| cores[place] == 0).count();
        assert!((35..=65).contains(&(100 * first / cores.len())), "{first} of {}", cores.len());
    }
}

#[test]
fn delivered_packets_have_their_own_flows_hash_in_both_formats() {
    for source_is_released in [false, true] {
        let lab = Lab::new();
        let Some([s, _, d]) = chain(&lab, source_is_released) else { return };
        // It asks for the hash as a queue would, and so makes the gauge show it.
        write_sysfs(&d, "mesh0/queues/rx-0/rps_cpus", "3");
        let hashes = readings(&s, &d, &[gauge(&d, "mesh0", libc::SKF_AD_RXHASH)]);
        assert!(BTreeSet::from_iter(&hashes).len() > FLOWS / 2, "{hashes:?}");
    }
}
