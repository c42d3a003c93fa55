use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use mesh_lab::{Host, Lab};

use super::{Chain, KERNEL, SUBJECTS, median};
use crate::bench::{Bench, Figure, Measure, Target};

pub const MEASURE: Measure = Measure {
    name: "tcp",
    about: "One TCP flow across four relays, with each setting of the links' offloads, and through NAT",
    repeats: 5,
    take,
};

const fn rate(name: &'static str, ratio: f64) -> Figure {
    Figure { name, unit: "Mbit/s", target: Some(Target::TimesAbove(ratio, KERNEL)) }
}

const OFFLOADS: [(Figure, &str); 3] = [
    (rate("TCP, links with TSO", 0.85), "tso on"),
    (rate("TCP, links with GRO and no TSO", 0.95), "tso off gro on"),
    (rate("TCP, links without offloads", 1.1), "tx off"),
];
const THROUGH_NAT: Figure = rate("TCP from a host through a gateway's NAT, with TSO", 0.75);
const LINKS: usize = 5;
/// The subjects take turns, so that a drift in the machine hits both alike.
const TURNS: usize = 5;
const SPAN: Duration = Duration::from_millis(400);
const CHUNK: usize = 128 * 1024;

fn take(bench: &mut Bench) {
    for (figure, features) in &OFFLOADS {
        compare(bench, figure, |lab, subject| {
            let chain = Chain::new(lab, subject, LINKS, features, "auto");
            [chain.first(), chain.last()].map(|node| Host::clone(node))
        });
    }
    compare(bench, &THROUGH_NAT, through_nat);
}

fn compare(bench: &mut Bench, figure: &Figure, ends: impl Fn(&Lab, &str) -> [Host; 2]) {
    let labs = SUBJECTS.map(|subject| (Lab::new(), subject));
    let ends = labs.each_ref().map(|(lab, subject)| ends(lab, subject));
    let turns = [(); TURNS].map(|()| ends.each_ref().map(|[from, to]| mbit(from, to)));
    for (index, subject) in SUBJECTS.iter().enumerate() {
        bench.record(figure, subject, median(turns.map(|turn| turn[index]).into()));
    }
}

/// A host behind the first node, and the server beyond the last.
fn through_nat(lab: &Lab, subject: &str) -> [Host; 2] {
    let chain = Chain::wire(lab, LINKS, "tso on", "auto");
    let (host, server) = (lab.host_behind(chain.first()), lab.outside().server.clone());
    lab.outside().uplink(chain.last());
    if subject == KERNEL {
        chain.add_static_routes(&server, &host);
        chain.last().nft(
            "add table ip nat
             add chain ip nat out { type nat hook postrouting priority srcnat; }
             add rule ip nat out oifname wan0 masquerade",
        );
    } else {
        lab.start();
    }
    host.wait_reaches(&server);
    [host, server]
}

/// The lab's own transfers hash all that they carry, which would be the limit here.
fn mbit(from: &Host, to: &Host) -> f64 {
    let listener = to.enter(|| TcpListener::bind((to.address, 0))).expect("listen");
    let address = listener.local_addr().expect("it is bound");
    let mut client = from.enter(|| TcpStream::connect(address)).expect("connect");
    let (mut server, _) = listener.accept().expect("accept");
    let start = Instant::now();
    let sender = thread::spawn(move || {
        let chunk = vec![0; CHUNK];
        while start.elapsed() < SPAN {
            client.write_all(&chunk).expect("send");
        }
    });
    let mut buffer = vec![0; CHUNK];
    let reads = std::iter::repeat_with(|| server.read(&mut buffer).expect("receive"));
    let bytes: usize = reads.take_while(|&len| len > 0).sum();
    sender.join().expect("the sender does not panic");
    bytes as f64 * 8.0 / start.elapsed().as_secs_f64() / 1e6
}
