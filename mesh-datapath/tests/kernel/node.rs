//! A forwarding plane in a network namespace, with no protocol behind it.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use mesh_datapath::{DEFAULT_MAX_FLOWS, Datapath, DropReason, Input, Mode, Options, Pair};
use mesh_proto::io::{Class, LinkEntry, Port, RouteEntry, RouteKey, Write};
use mesh_proto::{Dbm, LinkLabel, Mac, NodeId, NodeTag, PortId};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use tempfile::TempDir;

pub const MESH_MAC: Mac = Mac([2, 0, 0, 0, 0, 0xEE]);

pub fn ipv4(node: u8) -> IpAddr {
    Ipv4Addr::new(198, 18, 0, node).into()
}

pub fn ipv6(node: u8) -> IpAddr {
    Ipv6Addr::new(0xFD18, 0, 0, 0, 0, 0, 0, node.into()).into()
}

pub fn tag(node: u8) -> NodeTag {
    NodeId(ipv4(node)).tag()
}

pub fn route_key(node: u8) -> RouteKey {
    RouteKey { node: tag(node), class: Class::DEFAULT }
}

/// The MAC address of `node`'s end of its link to `peer`.
pub fn mac(node: u8, peer: u8) -> Mac {
    Mac([2, 0, 0, 0, node, peer])
}

/// `node`'s label for its link to `peer`.
pub fn label(node: u8, peer: u8) -> LinkLabel {
    LinkLabel(u16::from(node) << 10 | u16::from(peer))
}

/// Runs a command line in this thread's namespaces, and returns its output.
pub fn run(line: &str) -> String {
    let mut words = line.split_whitespace();
    let output = Command::new(words.next().unwrap()).args(words).output().expect(line);
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub fn ifindex(name: &str) -> u32 {
    nix::net::if_::if_nametoindex(name).unwrap()
}

/// The packets that an interface has received.
pub fn received(name: &str) -> u64 {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev").unwrap();
    let row = table.split_once(&format!("{name}:")).unwrap().1;
    row.split_whitespace().nth(1).unwrap().parse().unwrap()
}

/// Tries until `attempt` gives something.
#[track_caller]
pub fn wait_for<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// A directory whose mounts only this thread sees.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        unshare(CloneFlags::CLONE_NEWNS).unwrap();
        let private = MsFlags::MS_REC | MsFlags::MS_PRIVATE;
        mount(None::<&str>, "/", None::<&str>, private, None::<&str>).unwrap();
        Self(tempfile::tempdir().unwrap())
    }

    pub fn pin_dir(&self) -> PathBuf {
        self.0.path().join("pins")
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = nix::mount::umount2(&self.pin_dir(), nix::mount::MntFlags::MNT_DETACH);
    }
}

pub struct Node {
    pub number: u8,
    pub options: Options,
    /// `None` while its daemon is away.
    datapath: Option<Datapath>,
    ports: Vec<String>,
    namespace: File,
    _scratch: Scratch,
}

impl Node {
    /// Makes a node, and leaves this thread in its namespace.
    pub fn new(number: u8, mode: Mode) -> Self {
        let scratch = Scratch::new();
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        run("ip link set lo up");
        run(&format!("ip link add mesh0 address {MESH_MAC} type veth peer name peer"));
        run("ip link set mesh0 arp off addrgenmode none");
        run("ip link set peer addrgenmode none");
        run("ip link set peer up");
        run("ip link set mesh0 up");
        run(&format!("ip address add {}/16 dev mesh0", ipv4(number)));
        run(&format!("ip address add {}/32 dev mesh0 nodad", ipv6(number)));
        let options = Options {
            pin_dir: scratch.pin_dir(),
            mode,
            node: tag(number),
            mesh_prefixes: vec!["198.18.0.0/16".parse().unwrap(), "fd18::/32".parse().unwrap()],
            max_flows: DEFAULT_MAX_FLOWS,
        };
        let namespace = File::open("/proc/thread-self/ns/net").unwrap();
        let mut node = Self {
            number,
            options,
            datapath: None,
            ports: Vec::new(),
            namespace,
            _scratch: scratch,
        };
        node.start();
        node
    }

    pub fn enter(&self) {
        setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
    }

    /// A path by which `ip` can name its namespace.
    pub fn namespace_path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.namespace.as_raw_fd())
    }

    /// Enters the node, and gives its forwarding plane.
    pub fn datapath(&mut self) -> &mut Datapath {
        self.enter();
        self.datapath.as_mut().unwrap()
    }

    pub fn stop(&mut self) {
        self.datapath = None;
    }

    /// Loads the programs, and tells them of no interface.
    pub fn open(&mut self) {
        self.enter();
        self.stop();
        self.datapath = Some(Datapath::open(self.options.clone()).unwrap());
    }

    pub fn start(&mut self) {
        self.open();
        self.datapath().set_pair(Pair { mesh: ifindex("mesh0"), peer: ifindex("peer") }).unwrap();
        for name in std::mem::take(&mut self.ports) {
            self.set_port(&name, true);
        }
    }

    pub fn set_port(&mut self, name: &str, carrier: bool) -> PortId {
        self.enter();
        let port = Port {
            name: name.into(),
            mac: Mac::BROADCAST,
            mtu: 1500,
            carrier,
            configured_bitrate: None,
            speed: None,
            channel: None,
        };
        let id = PortId(ifindex(name));
        self.datapath().set_port(id, &port).unwrap();
        self.ports.push(port.name);
        id
    }

    pub fn write(&mut self, write: Write) {
        self.datapath().write(&write).unwrap();
    }

    /// Its entry for a link to `peer`.
    pub fn link(&self, peer: u8, port: PortId) -> LinkEntry {
        LinkEntry {
            label: label(self.number, peer),
            peer_label: label(peer, self.number),
            port,
            local_mac: mac(self.number, peer),
            peer_mac: mac(peer, self.number),
            neighbor: NodeId(ipv4(peer)),
            mtu: 1500,
            signal: Dbm::UNKNOWN,
            flag: None,
            tx_failures: 0,
        }
    }

    /// The route that goes through the nodes of `path`.
    pub fn route(&self, path: &[u8], link_mtu: u16) -> RouteEntry {
        let senders = [self.number].into_iter().chain(path.iter().copied());
        let labels = senders.zip(path).map(|(from, &to)| label(from, to)).collect();
        RouteEntry { labels, link_mtu, threshold: Dbm::NO_THRESHOLD }
    }

    /// Makes the last node of `path` reachable, by both of its addresses.
    pub fn learn(&mut self, path: &[u8], link_mtu: u16) {
        let last = *path.last().unwrap();
        self.write(Write::SetRoute(route_key(last), self.route(path, link_mtu)));
        for address in [ipv4(last), ipv6(last)] {
            self.write(Write::SetPrefix(address.into(), tag(last)));
        }
    }

    /// All that has come up from the kernel so far.
    pub fn inputs(&mut self) -> Vec<Input> {
        self.datapath
            .as_mut()
            .map_or(Vec::new(), |it| std::iter::from_fn(|| it.try_recv()).collect())
    }

    /// The reasons that have been counted, with their counts.
    pub fn drops(&mut self) -> Vec<(DropReason, u64)> {
        let mut drops = self.datapath().stats().unwrap().drops;
        // The stack's own multicast comes when it will.
        drops.retain(|&(reason, count)| count > 0 && reason != DropReason::NotUnicast);
        drops
    }
}
