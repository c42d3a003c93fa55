//! A virtual machine with one of Debian's kernels, for what the host's kernel may lack: the Wi-Fi
//! stack, batman-adv, and an old eBPF verifier.
//!
//! The guest's first process is a copy of the running program, so guest code is ordinary Rust that
//! can use the whole lab. The guest has no disk and no way out. Its clock counts
//! instructions and skips idle time, so a busy host makes a run longer but does not change it.

mod board;
pub mod cards;
mod guest;
mod hwsim;
mod initramfs;
mod kernel;
mod systemd;

use std::env;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::board::Board;
pub use self::guest::{is_guest, serve};
pub use self::hwsim::{Hwsim, Radio, RadioLink};
use self::initramfs::Initramfs;
pub use self::kernel::Kernel;
pub use self::systemd::run_under_systemd;
use crate::tools::{find_tool, qemu_dir, tunnels_dir, unpacked_or_installed};
use crate::{BINARY_VARIABLE, binary};

/// The host's programs that the guest can run.
const TOOLS: &str = "babeld batctl ethtool hostapd ip iw nft tc";
const QEMU: &str = "qemu-system-x86_64";
const GUEST_BINARY: &str = "/bin/mesh-ctl";
/// The longest that one boot may last on the host, in seconds.
const HOST_DEADLINE: &str = "900";

/// Fails, and says why, if this machine cannot boot `kernel`.
pub fn check(kernel: Kernel) -> Result<()> {
    ensure!(cfg!(target_arch = "x86_64"), "the VM runs the host's programs, and needs x86-64");
    ensure!(kernel.is_fetched(), "Linux {} is missing; run `cargo xtask setup`", kernel.series());
    unpacked_or_installed(&qemu_dir(), QEMU)?;
    TOOLS.split_whitespace().chain(["busybox"]).try_for_each(|tool| find_tool(tool).map(drop))
}

/// Boots `kernel`, and returns what `job` returns there.
///
/// The guest runs this program with `arguments`, which must bring it back to this same call.
pub fn run<T: Serialize + DeserializeOwned>(
    kernel: Kernel,
    arguments: &[&str],
    job: impl FnOnce() -> Result<T>,
) -> Result<T> {
    boot(kernel, false, arguments, job)
}

/// As [`run`], with [`cards::CABLES`]. Their frames take real time, so idle time is not skipped.
pub fn run_with_cards<T: Serialize + DeserializeOwned>(
    kernel: Kernel,
    arguments: &[&str],
    job: impl FnOnce() -> Result<T>,
) -> Result<T> {
    boot(kernel, true, arguments, job)
}

fn boot<T: Serialize + DeserializeOwned>(
    kernel: Kernel,
    has_cards: bool,
    arguments: &[&str],
    job: impl FnOnce() -> Result<T>,
) -> Result<T> {
    if is_guest() {
        guest::serve(job);
    }
    check(kernel)?;
    let initramfs = tempfile::NamedTempFile::new()?;
    pack(kernel)?.write(initramfs.as_file())?;
    let (mut qemu, sockets) =
        (qemu(kernel, initramfs.path(), "", arguments)?, tempfile::tempdir()?);
    qemu.args(["-icount", if has_cards { "shift=0,sleep=on" } else { "shift=0,sleep=off" }]);
    if has_cards {
        qemu.args(cards::arguments(sockets.path()));
    }
    follow(&mut qemu, kernel.series())
}

/// Runs QEMU, shows its console, and returns what the guest's job has returned.
fn follow<T: DeserializeOwned>(qemu: &mut Command, name: &str) -> Result<T> {
    let mut qemu =
        qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().context("starting QEMU")?;
    let console = BufReader::new(qemu.stdout.take().context("QEMU has no output")?);
    let mut outcome = None;
    for line in console.split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line);
        match line.split_once(guest::OUTCOME) {
            Some((_, json)) => outcome = Some(serde_json::from_str::<Result<T, String>>(json)),
            None => eprintln!("{name} | {}", line.trim_end()),
        }
    }
    let status = qemu.wait()?;
    match outcome {
        Some(outcome) => outcome?.map_err(anyhow::Error::msg),
        None => bail!("the VM stopped before its job ended ({status})"),
    }
}

fn pack(kernel: Kernel) -> Result<Initramfs> {
    let mut files = Initramfs::default();
    files.add_program("/init", &env::current_exe()?)?;
    files.add_program(GUEST_BINARY, binary())?;
    files.add_program("/sbin/modprobe", &find_tool("busybox")?)?;
    for tool in TOOLS.split_whitespace() {
        files.add_program(format!("/bin/{tool}"), &find_tool(tool)?)?;
    }
    for tool in ["wg", "pppd"] {
        files.add_program(format!("/bin/{tool}"), &unpacked_or_installed(&tunnels_dir(), tool)?)?;
    }
    files.add_tree(Path::new("/lib"), &kernel.directory().join("lib"))?;
    Ok(files)
}

/// The kernel's command line, with more `options` for it and `arguments` for the first process.
fn command_line(console: &str, options: &str, arguments: &[&str]) -> String {
    format!(
        "console={console} quiet panic=-1 mitigations=off cryptomgr.notests init_on_alloc=0 {options} \
         norandmaps PATH=/bin:/sbin:/usr/sbin {BINARY_VARIABLE}={GUEST_BINARY} {}=1 -- {}",
        guest::MARK,
        arguments.join(" ")
    )
}

/// Runs the program that is given next, for a limited time.
fn limited() -> Command {
    let mut command = Command::new("timeout");
    // An emulator that is stuck does not get to its signals.
    command.args(["--foreground", "--kill-after=10", HOST_DEADLINE]);
    command
}

fn qemu(kernel: Kernel, initramfs: &Path, options: &str, arguments: &[&str]) -> Result<Command> {
    let mut qemu = limited();
    qemu.arg(unpacked_or_installed(&qemu_dir(), QEMU)?);
    if qemu_dir().exists() {
        qemu.env("QEMU_MODULE_DIR", qemu_dir().join("usr/lib/x86_64-linux-gnu/qemu"));
        for firmware in ["usr/share/qemu", "usr/share/seabios"] {
            qemu.arg("-L").arg(qemu_dir().join(firmware));
        }
    }
    qemu.args(["-accel", "tcg", "-cpu", "qemu64,+rdrand"]);
    qemu.args(["-m", "1536", "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"]);
    qemu.args(["-serial", "stdio", "-append", &command_line("ttyS0", options, arguments)]);
    qemu.arg("-kernel").arg(kernel.directory().join("vmlinux")).arg("-initrd").arg(initramfs);
    Ok(qemu)
}

fn output_of(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output().with_context(|| format!("running {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}
