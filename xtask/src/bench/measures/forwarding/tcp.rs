use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use mesh_lab::Lab;

use super::{Chain, KERNEL, SUBJECTS};
use crate::bench::{Bench, Figure, Measure, Target};

pub const MEASURE: Measure = Measure {
    name: "tcp",
    about: "One TCP flow across four relays, with each setting of the links' offloads",
    repeats: 5,
    take,
};

const fn rate(name: &'static str) -> Figure {
    Figure { name, unit: "Mbit/s", target: Some(Target::TimesAbove(1.0, KERNEL)) }
}

const OFFLOADS: [(Figure, &str); 3] = [
    (rate("TCP, links without offloads"), "tx off"),
    (rate("TCP, links with checksum offload"), "tso off"),
    (rate("TCP, links that pass 64 KiB whole"), "tso on"),
];
const LINKS: usize = 5;
const SPAN: Duration = Duration::from_secs(2);
const CHUNK: usize = 128 * 1024;

fn take(bench: &mut Bench) {
    for (figure, features) in &OFFLOADS {
        for subject in SUBJECTS {
            let lab = Lab::new();
            bench.record(
                figure,
                subject,
                mbit(&Chain::new(&lab, subject, LINKS, features, "auto")),
            );
        }
    }
}

/// The lab's own transfers hash all that they carry, which would be the limit here.
fn mbit(chain: &Chain) -> f64 {
    let listener =
        chain.last().enter(|| TcpListener::bind((chain.last().address, 0))).expect("listen");
    let address = listener.local_addr().expect("it is bound");
    let mut client = chain.first().enter(|| TcpStream::connect(address)).expect("connect");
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
