//! A network namespace, and the ways to act inside it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::{panic, thread};

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

use crate::process::words;
use crate::sandbox::Sandbox;
use crate::{Outcome, Process, Value};

/// A handle to a network namespace. It starts with only a loopback, and so has no way out.
#[derive(Clone)]
pub struct Netns {
    file: Arc<File>,
    pub(crate) sandbox: Arc<Sandbox>,
}

/// An interface's totals, as the kernel counts them.
#[derive(Clone, Copy, Debug)]
pub struct Counters {
    pub rx_bytes: u64,
    pub rx_packets: u64,
    pub tx_bytes: u64,
    pub tx_packets: u64,
}

impl Netns {
    pub(crate) fn new(sandbox: &Arc<Sandbox>) -> Self {
        let file = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("make a network namespace");
            File::open("/proc/thread-self/ns/net").expect("open a network namespace")
        });
        let netns = Self { file: Arc::new(file), sandbox: sandbox.clone() };
        // These are inherited from the machine.
        for key in ["ip_forward", "conf/all/rp_filter", "conf/default/rp_filter"] {
            netns.sysctl(&format!("ipv4/{key}"), 0);
        }
        netns.ip("link set lo up");
        netns
    }

    /// What `nsenter --net=` and `ip link set … netns` take.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.file.as_raw_fd())
    }

    /// Calls `work` inside. Sockets that it opens stay inside.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_own_thread(|| {
            setns(&self.file, CloneFlags::CLONE_NEWNET).expect("enter a network namespace");
            work()
        })
    }

    /// A command that runs inside, and does not outlive the thread that starts it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let file = self.file.clone();
        let mut command = Command::new(program);
        let prepare = move || {
            setns(&file, CloneFlags::CLONE_NEWNET)?;
            Ok(set_pdeathsig(Signal::SIGKILL)?)
        };
        // SAFETY: `prepare` makes two system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(prepare) };
        command
    }

    fn parse(&self, line: &str) -> Command {
        let words = words(line);
        let mut command = self.command(&words[0]);
        command.args(&words[1..]);
        command
    }

    /// Runs a command line, which may hold quotes, to its end.
    pub fn try_run(&self, line: &str) -> Outcome {
        Outcome::of(&mut self.parse(line), "")
    }

    /// Runs a command line that must succeed, and returns its output.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        self.try_run(line).success()
    }

    /// Starts a command line in the background.
    pub fn spawn(&self, line: &str) -> Process {
        self.spawn_command(self.parse(line))
    }

    /// Starts what [`Self::command`] made in the background.
    pub fn spawn_command(&self, command: Command) -> Process {
        let log = self.sandbox.dir().join(format!("{}.log", self.sandbox.serial()));
        Process::start(&self.sandbox, command, log)
    }

    /// Runs `ip` commands, one on each line.
    #[track_caller]
    pub fn ip(&self, lines: &str) -> String {
        Outcome::of(&mut self.parse("ip -batch -"), &format!("{lines}\n")).success()
    }

    /// Applies an nftables script as one transaction.
    #[track_caller]
    pub fn nft(&self, script: &str) {
        Outcome::of(&mut self.parse("nft -f -"), &format!("{script}\n")).success();
    }

    /// Sets a key below `/proc/sys/net`, such as `ipv4/ip_forward`.
    pub fn sysctl(&self, key: &str, value: impl ToString) {
        let value = value.to_string();
        self.enter(|| fs::write(format!("/proc/sys/net/{key}"), value))
            .unwrap_or_else(|error| panic!("set {key}: {error}"));
    }

    /// Reads a key below `/proc/sys/net`.
    pub fn read_sysctl(&self, key: &str) -> String {
        let value = self.enter(|| fs::read_to_string(format!("/proc/sys/net/{key}")));
        value.unwrap_or_else(|error| panic!("read {key}: {error}")).trim().to_owned()
    }

    /// Turns on the kernel's own forwarding, for IPv4 and IPv6.
    pub fn enable_forwarding(&self) {
        self.sysctl("ipv4/ip_forward", 1);
        self.sysctl("ipv6/conf/all/forwarding", 1);
    }

    /// All that `ip` knows about an interface.
    #[track_caller]
    pub fn link_details(&self, interface: &str) -> Value {
        let text = self.run(&format!("ip -json -details -stats link show dev {interface}"));
        serde_json::from_str::<Value>(&text).expect("ip prints JSON")[0].take()
    }

    #[track_caller]
    pub fn mac(&self, interface: &str) -> [u8; 6] {
        let details = self.link_details(interface);
        let mut bytes = details["address"].as_str().expect("a MAC address").split(':');
        [(); 6].map(|()| u8::from_str_radix(bytes.next().expect("six bytes"), 16).expect("hex"))
    }

    #[track_caller]
    pub fn counters(&self, interface: &str) -> Counters {
        let totals = &self.link_details(interface)["stats64"];
        let get = |way: &str, unit: &str| totals[way][unit].as_u64().expect("a counter");
        Counters {
            rx_bytes: get("rx", "bytes"),
            rx_packets: get("rx", "packets"),
            tx_bytes: get("tx", "bytes"),
            tx_packets: get("tx", "packets"),
        }
    }

    /// Joins this namespace to `peer` by a veth pair, and brings both ends up.
    pub fn veth(&self, name: &str, peer: &Netns, peer_name: &str, mtu: u32) {
        // The kernel reports lost carrier up to a second late if both ends have the same index.
        let [index, peer_index] = [(); 2].map(|()| 1000 + self.sandbox.serial());
        self.ip(&format!(
            "link add {name} index {index} mtu {mtu} type veth \
             peer name {peer_name} index {peer_index} mtu {mtu} netns {}",
            peer.path()
        ));
        for (netns, name) in [(self, name), (peer, peer_name)] {
            netns.sysctl(&format!("ipv6/conf/{name}/accept_dad"), 0);
            netns.sysctl(&format!("ipv6/conf/{name}/router_solicitations"), 0);
            netns.ip(&format!("link set {name} up"));
        }
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
}
