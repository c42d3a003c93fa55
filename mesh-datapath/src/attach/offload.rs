//! Reads what interfaces offload, and sets what the veth pair does.

use std::io;
use std::os::fd::AsFd;

use socket2::{Domain, Socket, Type};
use zerocopy::IntoBytes;

use crate::sys::{self, Ethtool};

const FEATURE_NAMES: u32 = 4;
const NAME_WORDS: usize = 8;
/// Features come in blocks of 32. All that matter here are in the first two.
const BLOCKS: u32 = 2;

/// They let `mesh0` pass on TCP in large packets with unfinished checksums.
pub const TCP: [&str; 5] = [
    "tx-checksum-ip-generic",
    "tx-tcp-segmentation",
    "tx-tcp6-segmentation",
    "tx-tcp-ecn-segmentation",
    "tx-tcp-mangleid-segmentation",
];

pub struct Offloads {
    socket: Socket,
    /// The names of the features, by bit.
    names: Vec<String>,
}

impl Offloads {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        let answer = sys::ethtool(socket.as_fd(), "lo", Ethtool::GetStrings, &[FEATURE_NAMES])?;
        let names = answer[1..].chunks(NAME_WORDS).take(32 * BLOCKS as usize);
        Ok(Self { socket, names: names.map(name).collect() })
    }

    /// Whether the kernel finishes every checksum, and so every segment, for this interface.
    pub fn is_software(&self, interface: &str) -> bool {
        let checksums = self.features(|name| name.starts_with("tx-checksum-ip"));
        self.state(interface).is_ok_and(|state| state.active & checksums == 0)
    }

    /// The name of the interface's driver, or nothing.
    pub fn driver(&self, interface: &str) -> String {
        let answer = sys::ethtool(self.socket.as_fd(), interface, Ethtool::GetDriver, &[]);
        answer.map(|words| name(&words[..NAME_WORDS])).unwrap_or_default()
    }

    /// Whether a card might be handed a merged packet that still claims to be in a tunnel, and
    /// believe it. The kernel cuts such a packet up for any interface without this offload.
    pub fn may_misread_merged(&self, interface: &str) -> bool {
        /// These find the headers of a packet in the same way, whatever it claims.
        const UNMOVED: [&str; 2] = ["igb", "igc"];
        let tunnels = self.features(|name| name == "tx-ipxip6-segmentation");
        self.state(interface).is_ok_and(|state| state.active & tunnels != 0)
            && !UNMOVED.contains(&self.driver(interface).as_str())
    }

    /// Turns off all offloads of checksums, segmenting and merging but those that `keep` names.
    /// Returns whether that is a change.
    pub fn restrict(&self, interface: &str, keep: &[&str]) -> io::Result<bool> {
        let state = self.state(interface)?;
        let managed = state.changeable & self.features(is_managed);
        let wanted = managed & self.features(|name| keep.contains(&name));
        if state.requested & managed == wanted {
            return Ok(false);
        }
        let arguments =
            [BLOCKS, managed as u32, wanted as u32, (managed >> 32) as u32, (wanted >> 32) as u32];
        sys::ethtool(self.socket.as_fd(), interface, Ethtool::SetFeatures, &arguments).map(|_| true)
    }

    fn features(&self, is_wanted: impl Fn(&str) -> bool) -> u64 {
        self.names.iter().enumerate().map(|(bit, name)| u64::from(is_wanted(name)) << bit).sum()
    }

    fn state(&self, interface: &str) -> io::Result<State> {
        let words = sys::ethtool(self.socket.as_fd(), interface, Ethtool::GetFeatures, &[BLOCKS])?;
        let field = |index: usize| u64::from(words[index]) | u64::from(words[index + 4]) << 32;
        Ok(State { changeable: field(0), requested: field(1), active: field(2) })
    }
}

/// An interface's features, one bit each.
struct State {
    changeable: u64,
    requested: u64,
    active: u64,
}

fn name(words: &[u32]) -> String {
    String::from_utf8_lossy(words.as_bytes()).replace('\0', "")
}

fn is_managed(name: &str) -> bool {
    // The generic kind is the kernel's own, in software.
    let segments = name.ends_with("-segmentation") && name != "tx-generic-segmentation";
    segments || name.starts_with("tx-checksum") || name == "tx-gso-list" || name == "rx-gro"
}
