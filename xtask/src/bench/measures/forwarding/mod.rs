//! The speed of the forwarding plane, beside the kernel's own IP forwarding.

mod pinned;
pub mod programs;
pub mod relay_cpu;
pub mod tcp;
pub mod xdp_rate;

use std::net::UdpSocket;
use std::time::Duration;

use mesh_lab::{Host, Lab, Node};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::MESH_CTL;

const KERNEL: &str = "kernel forwarding";
const SUBJECTS: [&str; 2] = [MESH_CTL, KERNEL];
/// The UDP payload of a 64-byte IPv4 packet.
const PAYLOAD: [u8; 64 - 28] = [0; _];

/// Nodes in a row on plain veths, whose two ends reach each other.
struct Chain(Vec<Node>);

impl Chain {
    /// `features` is what `ethtool -K` is told about both ends of each link.
    fn wire(lab: &Lab, links: usize, features: &str, datapath: &str) -> Self {
        let nodes = lab.numbered_nodes(links + 1);
        lab.wire_chain(&nodes);
        for node in &nodes {
            node.configure("datapath", datapath);
            for interface in node.interfaces() {
                node.run(&format!("ethtool -K {interface} {features}"));
            }
        }
        Self(nodes)
    }

    fn new(lab: &Lab, subject: &str, links: usize, features: &str, datapath: &str) -> Self {
        let chain = Self::wire(lab, links, features, datapath);
        if subject == KERNEL {
            chain.add_static_routes(chain.last(), chain.first());
        } else {
            chain.0.iter().for_each(Node::start);
        }
        chain.first().wait_reaches(chain.last());
        chain
    }

    /// `far` is at or behind the last node, and `near` the first.
    fn add_static_routes(&self, far: &Host, near: &Host) {
        for node in &self.0 {
            node.enable_forwarding();
            for interface in node.interfaces() {
                node.ip(&format!("address add {node}/32 dev {interface}"));
            }
        }
        for pair in self.0.windows(2) {
            let (left, right) = (&pair[0], &pair[1]);
            let onward = left.interfaces().pop().expect("it has a wire");
            left.ip(&format!("route add {far} via {right} dev {onward} onlink"));
            right.ip(&format!("route add {near} via {left} dev wire0 onlink"));
        }
    }

    fn first(&self) -> &Node {
        &self.0[0]
    }

    fn last(&self) -> &Node {
        &self.0[self.0.len() - 1]
    }

    /// Sockets at the two ends, for small packets from the first to the last.
    fn pipe(&self) -> Pipe {
        let bind = |node: &Node| node.enter(|| UdpSocket::bind((node.address, 0))).expect("bind");
        let (from, to) = (bind(self.first()), bind(self.last()));
        from.connect(to.local_addr().expect("it is bound")).expect("connect");
        to.set_read_timeout(Some(Duration::from_millis(100))).expect("set a time-out");
        Pipe { from, to }
    }
}

struct Pipe {
    from: UdpSocket,
    to: UdpSocket,
}

impl Pipe {
    /// Sends some packets and then receives them. Returns how many arrived.
    fn burst(&self, packets: usize) -> usize {
        let sent = (0..packets).filter(|_| self.from.send(&PAYLOAD).is_ok()).count();
        (0..sent).take_while(|_| self.to.recv(&mut [0; 64]).is_ok()).count()
    }
}

/// The processors that this thread may use.
fn cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0)).expect("read the affinity");
    (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect()
}

/// Keeps a thread, or the calling one for 0, on one processor.
fn pin(thread: i32, cpu: usize) {
    let mut only = CpuSet::new();
    only.set(cpu).expect("the processor exists");
    sched_setaffinity(Pid::from_raw(thread), &only).expect("set the affinity");
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}
