//! A mesh node: its config, and the life of its daemon.

use std::collections::HashMap;
use std::fmt;
use std::fs::{self, Permissions};
use std::ops::Deref;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use nix::sys::signal::Signal;
use parking_lot::Mutex;

use crate::{Host, Process, Value, babeld, binary, json, released, wait_until};

/// The daemon that a node runs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Router {
    #[default]
    MeshCtl,
    /// Debian's babeld in wireless mode, with its own hello interval unless one is given.
    Babeld { hello: Option<Duration> },
}

/// What the nodes of a lab share.
#[derive(Default)]
pub(crate) struct Roster {
    key: OnceLock<String>,
    /// Node names by address.
    names: Mutex<HashMap<String, String>>,
}

/// A handle to a node. All that a [`Host`] does, it does too.
#[derive(Clone)]
pub struct Node {
    host: Host,
    roster: Arc<Roster>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    config: Value,
    router: Router,
    /// Its mesh-ctl is the released one.
    released: bool,
    daemon: Option<Process>,
    /// The mesh interfaces that the lab has given it.
    interfaces: Vec<String>,
    links: usize,
}

impl Node {
    pub(crate) fn new(host: Host, roster: &Arc<Roster>) -> Self {
        roster.names.lock().insert(host.to_string(), host.name.clone());
        let node = Self { host, roster: roster.clone(), state: Arc::default() };
        fs::create_dir(node.file("")).expect("node names are unique");
        node.state.lock().config = json!({
            "addresses": [node.address, node.ipv6],
            "mesh_prefixes": ["198.18.0.0/16", "fd18::/32"],
            "interfaces": [],
            "key_file": node.file("key"),
            "control_socket": node.socket(),
            "state_dir": node.file("state"),
            "pin_dir": node.pin_dir(),
        });
        node
    }

    /// A path in the node's own directory. `key` and `state` are its key file and `state_dir`.
    pub fn file(&self, name: &str) -> PathBuf {
        self.sandbox.dir().join(&self.name).join(name)
    }

    pub fn socket(&self) -> PathBuf {
        self.file("control.sock")
    }

    pub fn pin_dir(&self) -> PathBuf {
        self.sandbox.bpffs().join(&self.name)
    }

    /// The name of the lab's node with this first address, or else the address itself.
    pub fn name_of(&self, address: &str) -> String {
        self.roster.names.lock().get(address).map_or(address, String::as_str).to_owned()
    }

    pub fn config(&self) -> Value {
        self.state.lock().config.clone()
    }

    /// Sets a dotted key of the config, for the next start or [`Node::write_config`].
    /// A number in the key indexes a list, and [`Value::Null`] removes the key.
    pub fn configure(&self, key: &str, value: impl Into<Value>) {
        self.edit(key, |slot| *slot = value.into());
    }

    /// Adds to a list in the config.
    pub fn append(&self, key: &str, value: impl Into<Value>) {
        self.edit(key, |slot| match slot {
            Value::Array(list) => list.push(value.into()),
            _ => *slot = json!([value.into()]),
        });
    }

    fn edit(&self, key: &str, change: impl FnOnce(&mut Value)) {
        let config = &mut self.state.lock().config;
        change(key.split('.').fold(config, |value, part| match part.parse::<usize>() {
            Ok(index) => &mut value[index],
            Err(_) => &mut value[part],
        }));
    }

    /// Configures the bitrate of one of its mesh interfaces. A veth claims 10 Gbit/s.
    pub fn configure_bitrate(&self, interface: &str, mbit: f64) {
        let index = self.interfaces().iter().position(|name| name == interface);
        let key = format!("interfaces.{}.bitrate", index.expect("a mesh interface"));
        self.configure(&key, format!("{mbit}Mbit"));
    }

    /// The mesh interfaces that the lab has given it.
    pub fn interfaces(&self) -> Vec<String> {
        self.state.lock().interfaces.clone()
    }

    /// Puts the first free name that starts with `stem` into the config, and returns it.
    pub(crate) fn add_interface(&self, stem: &str) -> String {
        let taken = self.interfaces().iter().filter(|name| name.starts_with(stem)).count();
        let name = format!("{stem}{taken}");
        self.append("interfaces", json!({ "name": name }));
        self.state.lock().interfaces.push(name.clone());
        name
    }

    pub(crate) fn add_link(&self) {
        self.state.lock().links += 1;
    }

    /// Replaces its key file, which otherwise holds the lab's common key.
    pub fn write_key(&self, key: &str) {
        fs::write(self.file("key"), key).expect("write a key");
        fs::set_permissions(self.file("key"), Permissions::from_mode(0o600)).expect("hide a key");
    }

    /// Writes the config file, and returns its path.
    pub fn write_config(&self) -> PathBuf {
        if !self.file("key").exists() {
            self.write_key(self.roster.key.get_or_init(|| self.ctl("keygen")));
        }
        let path = self.file("config.yaml");
        fs::write(&path, format!("{:#}\n", without_nulls(self.config()))).expect("write a config");
        path
    }

    pub fn use_router(&self, router: Router) {
        self.state.lock().router = router;
    }

    pub fn router(&self) -> Router {
        self.state.lock().router
    }

    /// Gives it the [`released`] mesh-ctl, for its commands and from the daemon's next start.
    pub fn use_released(&self) {
        self.state.lock().released = true;
    }

    /// Stops its released daemon, and starts the one under test on what that has left.
    pub fn upgrade(&self) {
        self.stop();
        self.use_current();
        self.start();
    }

    /// Undoes [`Node::use_released`].
    pub fn use_current(&self) {
        self.state.lock().released = false;
    }

    /// The `mesh-ctl` that it has.
    pub fn binary(&self) -> &'static Path {
        let is_released = self.state.lock().released;
        if is_released { released::binary() } else { binary() }
    }

    fn runs_mesh_ctl(&self) -> bool {
        self.router() == Router::MeshCtl
    }

    /// Starts the daemon, and waits until it takes commands.
    pub fn start(&self) {
        self.launch();
        self.wait_ready();
    }

    /// Starts the daemon, and does not wait.
    pub fn launch(&self) {
        self.launch_command(match self.router() {
            Router::MeshCtl => {
                let mut command = self.command(self.binary());
                command.args(["run", "--config"]).arg(self.write_config());
                command
            }
            Router::Babeld { hello } => babeld::prepare(self, hello),
        });
    }

    /// Starts something made by [`crate::Netns::command`] as the node's daemon.
    pub fn launch_command(&self, command: Command) {
        assert!(!self.is_running(), "{} is running already", self.name);
        self.state.lock().daemon = Some(Process::start(&self.sandbox, command, self.file("log")));
    }

    /// Waits until the daemon takes commands.
    pub fn wait_ready(&self) {
        wait_until(&format!("{} takes commands", self.name), || {
            assert!(self.is_running(), "{}'s daemon ended at its start", self.name);
            !self.runs_mesh_ctl() || UnixStream::connect(self.socket()).is_ok()
        });
    }

    /// Waits until all links that the lab has given it are up. babeld is not asked.
    pub fn wait_for_links(&self) {
        let links = self.state.lock().links;
        wait_until(&format!("{} has {links} links up", self.name), || {
            !self.runs_mesh_ctl() || self.links_up() >= links
        });
    }

    pub fn is_running(&self) -> bool {
        self.state.lock().daemon.as_mut().is_some_and(|daemon| daemon.status().is_none())
    }

    fn with_daemon<T>(&self, act: impl FnOnce(&mut Process) -> T) -> T {
        act(self.state.lock().daemon.as_mut().expect("the daemon was started"))
    }

    pub fn pid(&self) -> u32 {
        self.with_daemon(|daemon| daemon.pid())
    }

    pub fn signal(&self, signal: Signal) {
        self.with_daemon(|daemon| daemon.signal(signal));
    }

    /// Waits until the daemon ends.
    pub fn wait_exit(&self) -> ExitStatus {
        self.with_daemon(Process::wait)
    }

    /// Sends SIGTERM, and waits for a clean exit.
    pub fn stop(&self) {
        self.signal(Signal::SIGTERM);
        let status = self.wait_exit();
        assert!(status.success(), "{}'s daemon ended with {status}", self.name);
    }

    /// Sends SIGKILL, if the daemon runs.
    pub fn kill(&self) {
        self.state.lock().daemon = None;
    }

    pub fn restart(&self) {
        self.stop();
        self.start();
    }

    /// Sends SIGSTOP.
    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
    }

    /// Sends SIGCONT.
    pub fn thaw(&self) {
        self.signal(Signal::SIGCONT);
    }

    /// Runs `mesh-ctl down`.
    pub fn down(&self) {
        self.ctl(&format!("down --config {}", self.write_config().display()));
    }

    /// All that its daemons have written, over every start.
    pub fn log(&self) -> String {
        fs::read_to_string(self.file("log")).unwrap_or_default()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{} logs {text:?}", self.name), || self.log().contains(text));
    }
}

impl Deref for Node {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.host
    }
}

impl fmt::Display for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.host.fmt(formatter)
    }
}

fn without_nulls(value: Value) -> Value {
    let Value::Object(map) = value else { return value };
    let kept = map.into_iter().filter(|(_, value)| !value.is_null());
    kept.map(|(key, value)| (key, without_nulls(value))).collect()
}
