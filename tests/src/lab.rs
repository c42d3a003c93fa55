//! A whole test network.

use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::thread;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use parking_lot::Mutex;

use crate::host::Subnet;
use crate::node::Roster;
use crate::sandbox::Sandbox;
use crate::{Channel, Host, Link, Netns, Node, Outside, Router, Value, Wire};

/// The lines of each daemon's log that a failed test shows.
const LOG_TAIL: usize = 60;
/// The third byte of the first network behind a node.
const FIRST_LAN: usize = 64;

/// A test network. Dropping it ends its daemons, and during a panic prints their logs.
pub struct Lab {
    sandbox: Arc<Sandbox>,
    roster: Arc<Roster>,
    nodes: Mutex<Vec<Node>>,
    hosts: Mutex<Vec<Host>>,
    channels: Mutex<Vec<Channel>>,
    air: OnceLock<Channel>,
    outside: OnceLock<Outside>,
}

impl Default for Lab {
    fn default() -> Self {
        Self::new()
    }
}

impl Lab {
    /// An empty lab. Use it from the calling thread, or from threads that this one starts later.
    pub fn new() -> Self {
        // Each namespace and each socket in it takes a file descriptor.
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).expect("read the file limit");
        setrlimit(Resource::RLIMIT_NOFILE, most, most).expect("raise the file limit");
        Self {
            sandbox: Arc::new(Sandbox::new()),
            roster: Arc::default(),
            nodes: Mutex::default(),
            hosts: Mutex::default(),
            channels: Mutex::default(),
            air: OnceLock::new(),
            outside: OnceLock::new(),
        }
    }

    /// A directory for files, which goes when the lab does.
    pub fn dir(&self) -> &Path {
        self.sandbox.dir()
    }

    /// An empty namespace, for a network that the lab has no word for.
    pub fn netns(&self) -> Netns {
        Netns::new(&self.sandbox)
    }

    /// A node that is not started yet. The n-th has the addresses 198.18.0.n and fd18::n.
    pub fn node(&self, name: &str) -> Node {
        let mut nodes = self.nodes.lock();
        let number = u8::try_from(nodes.len() + 1).expect("at most 255 nodes");
        let (ipv4, ipv6) = (format!("198.18.0.{number}"), format!("fd18::{number}"));
        let node = Node::new(Host::new(self.netns(), name, &ipv4, &ipv6), &self.roster);
        nodes.push(node.clone());
        node
    }

    pub fn nodes<const N: usize>(&self, names: [&str; N]) -> [Node; N] {
        names.map(|name| self.node(name))
    }

    /// The nodes `n1`, `n2` and so on.
    pub fn numbered_nodes(&self, count: usize) -> Vec<Node> {
        (1..=count).map(|number| self.node(&format!("n{number}"))).collect()
    }

    pub fn all_nodes(&self) -> Vec<Node> {
        self.nodes.lock().clone()
    }

    /// A new radio channel. Each node on it gets one more interface.
    pub fn channel(&self) -> Channel {
        let channel = Channel::new(self.netns());
        self.channels.lock().push(channel.clone());
        channel
    }

    /// Lets two nodes hear each other on the lab's common channel.
    pub fn link(&self, a: &Node, b: &Node) -> Link {
        self.air.get_or_init(|| self.channel()).link(a, b)
    }

    /// Links each node to the next on the common channel.
    pub fn chain<'a>(&self, nodes: impl IntoIterator<Item = &'a Node>) -> Vec<Link> {
        in_pairs(nodes, |a, b| self.link(a, b))
    }

    /// Joins two nodes by a plain veth pair, on which native XDP works.
    pub fn wire(&self, a: &Node, b: &Node) -> Wire {
        Wire::new(a, b)
    }

    /// Wires each node to the next.
    pub fn wire_chain<'a>(&self, nodes: impl IntoIterator<Item = &'a Node>) -> Vec<Wire> {
        in_pairs(nodes, Wire::new)
    }

    /// A host on a network of its own behind `node`, which announces it from its next start.
    pub fn host_behind(&self, node: &Node) -> Host {
        let mut hosts = self.hosts.lock();
        let (number, lan) = (FIRST_LAN + hosts.len(), format!("lan{}", hosts.len()));
        let subnet = Subnet { ipv4: format!("198.18.{number}"), ipv6: format!("fd18:0:{number}") };
        let name = format!("{}'s host", node.name);
        let host = subnet.connect((node, &lan), (&self.netns(), "eth0"), &name);
        for prefix in subnet.prefixes() {
            node.append("announce", prefix);
        }
        hosts.push(host.clone());
        host
    }

    /// The world beyond the gateways.
    pub fn outside(&self) -> &Outside {
        self.outside.get_or_init(|| Outside::new(self.netns(), &self.netns()))
    }

    /// Does [`Node::configure`] on every node made so far.
    pub fn configure(&self, key: &str, value: impl Into<Value>) {
        let value = value.into();
        self.all_nodes().iter().for_each(|node| node.configure(key, value.clone()));
    }

    /// Does [`Node::use_router`] on every node made so far.
    pub fn use_router(&self, router: Router) {
        self.all_nodes().iter().for_each(|node| node.use_router(router));
    }

    /// Starts every daemon that is not running, and waits until each takes commands.
    pub fn launch(&self) {
        let mut nodes = self.all_nodes();
        nodes.retain(|node| !node.is_running());
        nodes.iter().for_each(Node::launch);
        nodes.iter().for_each(Node::wait_ready);
    }

    /// Does [`Lab::launch`], and waits until every link is up at both ends.
    pub fn start(&self) {
        self.launch();
        self.all_nodes().iter().for_each(Node::wait_for_links);
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        for node in self.nodes.get_mut() {
            if thread::panicking() {
                let log = node.log();
                let lines: Vec<_> = log.lines().collect();
                let tail = lines[lines.len().saturating_sub(LOG_TAIL)..].join("\n");
                eprintln!("---- {} ({node}) ----\n{tail}", node.name);
            }
            node.kill();
        }
    }
}

fn in_pairs<'a, T>(
    nodes: impl IntoIterator<Item = &'a Node>,
    join: impl Fn(&Node, &Node) -> T,
) -> Vec<T> {
    let nodes: Vec<_> = nodes.into_iter().collect();
    nodes.windows(2).map(|pair| join(pair[0], pair[1])).collect()
}
