//! `cargo xtask demo --keep`, and what Ctrl-C leaves of it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use mesh_lab::{BINARY_VARIABLE, Lab, Outcome, binary, wait_for, wait_until};
use nix::sys::signal::Signal;

/// The network namespace of a process that has not ended.
fn namespace(pid: &str) -> Option<PathBuf> {
    fs::read_link(format!("/proc/{pid}/ns/net")).ok()
}

/// Whether any process is in one of `namespaces`, or has one open.
fn is_held(namespaces: &[PathBuf]) -> bool {
    let entries =
        |dir: &Path| fs::read_dir(dir).into_iter().flatten().flatten().map(|it| it.path());
    entries(Path::new("/proc"))
        .flat_map(|process| entries(&process.join("fd")).chain([process.join("ns/net")]))
        .any(|link| fs::read_link(link).is_ok_and(|target| namespaces.contains(&target)))
}

#[test]
fn a_kept_mesh_takes_the_printed_commands_and_ctrl_c_removes_it() {
    let lab = Lab::new();
    let machine = lab.netns();
    // A job in the background would inherit a shell's wish to ignore Ctrl-C.
    let mut command = machine.command("env");
    command.args(["--default-signal=INT", env!("CARGO_BIN_EXE_xtask"), "demo", "--keep"]);
    command.arg("discovery").env(BINARY_VARIABLE, binary());
    let mut demo = machine.spawn_command(command);
    let said = wait_for("the demo's last line", || {
        assert_eq!(demo.status(), None, "{}", demo.output());
        Some(demo.output()).filter(|said| said.contains("    mesh-ctl trace"))
    });

    let after = |start| said.lines().filter_map(move |line| line.trim().strip_prefix(start));
    let shells: Vec<Vec<_>> =
        after("sudo nsenter ").map(|line| line.split_whitespace().take(4).collect()).collect();
    let alias = after("alias mesh-ctl=").next().unwrap().trim_matches('\'');
    let mut example = Command::new("nsenter");
    example.args(&shells[0]).args(alias.split(' '));
    example.args(after("mesh-ctl ").next_back().unwrap().split(' '));
    assert!(Outcome::of(&mut example, "").success().contains("198.18.0.5"));

    let namespaces: Vec<_> = shells.iter().filter_map(|words| namespace(words[3])).collect();
    assert!(namespaces.len() == 5 && is_held(&namespaces));
    demo.signal(Signal::SIGINT);
    demo.wait();
    wait_until("the daemons and their namespaces are gone", || !is_held(&namespaces));
    assert_eq!(machine.ip("link show").matches("mtu").count(), 1, "only the loopback");
}
