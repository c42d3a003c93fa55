//! Simulated radios under the guest kernel's real Wi-Fi stack.

use std::cell::Cell;
use std::fs;
use std::process::Command;

use crate::{LINK_MTU, Node, Outcome, Process, wait_until};

/// The name of every network.
const NETWORK: &str = "lab";

/// The `mac80211_hwsim` driver. Two radios hear each other when their group masks share a bit.
pub struct Hwsim {
    radios: Cell<u32>,
    links: Cell<u32>,
}

/// A node's radio. It hears nobody until it is given to [`Hwsim::link`].
#[derive(Clone)]
pub struct Radio {
    node: Node,
    pub interface: String,
    pub mac: String,
    phy: String,
}

/// Two radios that hear each other, if they are on one channel.
pub struct RadioLink {
    ends: [Radio; 2],
    group: u64,
}

impl Hwsim {
    /// Loads the driver with enough radios for the whole boot.
    pub fn load(radios: u32) -> Self {
        let mut modprobe = Command::new("modprobe");
        Outcome::of(modprobe.args(["mac80211_hwsim", &format!("radios={radios}")]), "").success();
        Self { radios: Cell::new(0), links: Cell::new(0) }
    }

    /// Moves an unused radio to `node`, as its mesh interface `radio0`, `radio1` and so on.
    pub fn radio(&self, node: &Node) -> Radio {
        let number = self.radios.replace(self.radios.get() + 1);
        let (phy, interface) = (format!("phy{number}"), node.add_interface("radio"));
        let mut iw = Command::new("iw");
        Outcome::of(iw.args(["phy", &phy, "set", "netns", "name", &node.path()]), "").success();
        node.ip(&format!("link set wlan{number} name {interface} mtu {LINK_MTU}"));
        let mac = node.link_details(&interface)["address"].as_str().expect("a MAC").to_owned();
        let radio = Radio { node: node.clone(), interface, mac, phy };
        radio.change_groups(|_| 0);
        radio
    }

    pub fn link(&self, a: &Radio, b: &Radio) -> RadioLink {
        let group = 1 << self.links.replace(self.links.get() + 1);
        for radio in [a, b] {
            radio.node.add_link();
            radio.change_groups(|groups| groups | group);
        }
        RadioLink { ends: [a.clone(), b.clone()], group }
    }
}

impl RadioLink {
    /// Goes silent. The stations stay in each other's tables.
    pub fn cut(&self) {
        self.ends.iter().for_each(|radio| radio.change_groups(|groups| groups & !self.group));
    }
}

impl Radio {
    /// Runs `iw dev INTERFACE` with the words of `line`.
    #[track_caller]
    pub fn iw(&self, line: &str) -> String {
        self.node.run(&format!("iw dev {} {line}", self.interface))
    }

    fn start_as(&self, mode: &str) {
        self.iw(&format!("set type {mode}"));
        self.node.ip(&format!("link set {} up", self.interface));
    }

    /// Joins an 802.11s network that does no routing of its own.
    pub fn join_mesh(&self, mhz: u32) {
        self.start_as("mp");
        self.iw(&format!("mesh join {NETWORK} freq {mhz} HT20 mesh_fwding=0 mesh_nolearn=1"));
    }

    pub fn join_ibss(&self, mhz: u32) {
        self.start_as("ibss");
        self.iw(&format!("ibss join {NETWORK} {mhz} HT20 fixed-freq 02:ca:fe:00:00:01"));
    }

    /// Runs an open access point on channel 1. Unless `isolate`, it bridges its stations.
    pub fn serve(&self, isolate: bool) -> Process {
        let file = self.node.file("hostapd.conf");
        let config = format!(
            "interface={}\nssid={NETWORK}\nhw_mode=g\nchannel=1\nieee80211n=1\nwmm_enabled=1\n\
             ap_isolate={}\n",
            self.interface,
            u8::from(isolate)
        );
        fs::write(&file, config).expect("write hostapd's config");
        let hostapd = self.node.spawn(&format!("hostapd {}", file.display()));
        wait_until("the access point starts", || hostapd.output().contains("AP-ENABLED"));
        hostapd
    }

    /// Becomes a station of the access point that it hears.
    pub fn associate(&self) {
        self.start_as("managed");
        self.iw(&format!("connect -w {NETWORK} 2412"));
    }

    /// Others hear it at 50 dB below this power, which goes from 1 to 20 dBm.
    pub fn set_power(&self, dbm: i32) {
        self.iw(&format!("set txpower fixed {}", dbm * 100));
    }

    /// What `iw station dump -v` says about `peer`.
    #[track_caller]
    pub fn station(&self, peer: &Radio) -> String {
        let dump = self.iw("station dump -v");
        let found = dump.split("Station ").find(|text| text.starts_with(&peer.mac));
        found.expect("the peer is a station").to_owned()
    }

    /// One figure of [`Radio::station`], such as `tx failed`.
    #[track_caller]
    pub fn station_figure(&self, peer: &Radio, name: &str) -> f64 {
        let station = self.station(peer);
        let rest = station.split_once(&format!("\t{name}:")).map(|(_, rest)| rest);
        let figure = rest.and_then(|rest| rest.split_whitespace().next()?.parse().ok());
        figure.unwrap_or_else(|| panic!("no {name} in:\n{station}"))
    }

    fn change_groups(&self, change: impl Fn(u64) -> u64) {
        let file = format!("/sys/kernel/debug/ieee80211/{}/hwsim/group", self.phy);
        let text = fs::read_to_string(&file).expect("read a radio's groups");
        let groups = u64::from_str_radix(text.trim(), 16).expect("groups in hex");
        fs::write(&file, format!("{:#x}", change(groups))).expect("set a radio's groups");
    }
}
