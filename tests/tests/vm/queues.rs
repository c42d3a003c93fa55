//! What the Wi-Fi stack queues a relayed frame by: its priority and its flow hash.

use std::collections::BTreeSet;
use std::io::Read;
use std::net::UdpSocket;

use mesh_common::wrapped;
use mesh_lab::vm::Radio;
use mesh_lab::{Node, PATIENCE};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

const EXPEDITED_FORWARDING: u8 = 46;
const VOICE_TID: &str = "6";
const PACKETS: usize = 20;
/// Gives frames of 600 to 699 bytes, a size that the daemons do not send of their own accord.
const PAYLOAD: usize = 600;
const FLOWS: usize = 12;

pub fn voice_stays_voice(from: &Node, to: &Node, radios: &[Radio; 3]) {
    let voice_frames = || [0, 1].map(|hop| sent_as_voice(&radios[hop], &radios[hop + 1]));
    let before = voice_frames();
    let stream = from.stream(to).per_second(100).dscp(EXPEDITED_FORWARDING).start();
    stream.wait_for_run(PACKETS);
    let sent = stream.stop().sent;
    assert_eq!(voice_frames(), before.map(|before| before + sent));
}

fn sent_as_voice(radio: &Radio, to: &Radio) -> usize {
    let report = radio.station(to);
    let table = report.split_once("MSDU:").expect("counts for each priority").1;
    let mut rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
    rows.find(|row| row.first() == Some(&VOICE_TID)).expect("a row")[2].parse().expect("a count")
}

pub fn flows_keep_their_own_hashes(from: &Node, relay: &Node, to: &Node) {
    let mut tap = relay.enter(hash_tap);
    let sink = to.enter(|| UdpSocket::bind((to.address, 0))).unwrap();
    let mut hashes = BTreeSet::new();
    for _ in 0..FLOWS {
        let flow = from.enter(|| UdpSocket::bind((from.address, 0))).unwrap();
        let [first, second] = [(); 2].map(|()| {
            flow.send_to(&[0; PAYLOAD], sink.local_addr().unwrap()).unwrap();
            tap.read(&mut [0; PAYLOAD]).expect("the relay sends the packet on")
        });
        assert_eq!(first, second, "one flow had two hashes");
        hashes.insert(first);
    }
    assert!(hashes.len() > FLOWS / 2, "{FLOWS} flows had only the hashes {hashes:?}");
}

/// A packet socket that cuts each outgoing test frame to a length that stands for its flow label,
/// which is what the queue hashes.
fn hash_tap() -> Socket {
    use libc::*;
    let op = |code: u32, k: u32| (code, 0, k);
    let load = |field: i32| op(BPF_LD | BPF_W | BPF_ABS, (SKF_AD_OFF + field) as u32);
    let require = |k: u32| [(BPF_JMP | BPF_JEQ, 1, k), op(BPF_RET, 0)];
    let program = [
        &[load(SKF_AD_PKTTYPE)][..],
        &require(PACKET_OUTGOING.into()),
        &[op(BPF_LD | BPF_H | BPF_ABS, 12)],
        &require(wrapped::ETHERTYPE.into()),
        &[op(BPF_LD | BPF_LEN, 0), op(BPF_ALU | BPF_DIV, 100)],
        &require(PAYLOAD as u32 / 100),
        &[op(BPF_LD | BPF_W | BPF_ABS, 14), op(BPF_ALU | BPF_MOD, 499), op(BPF_ALU | BPF_ADD, 1)],
        &[op(BPF_RET | BPF_A, 0)],
    ];
    let everything = Protocol::from(i32::from((ETH_P_ALL as u16).to_be()));
    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(everything)).unwrap();
    let encode = |(code, skip, k)| SockFilter::new(code as u16, skip, 0, k);
    socket.attach_filter(&program.concat().into_iter().map(encode).collect::<Vec<_>>()).unwrap();
    // Frames that came before the filter are whole.
    socket.set_nonblocking(true).unwrap();
    while (&socket).read(&mut [0]).is_ok() {}
    socket.set_nonblocking(false).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}
