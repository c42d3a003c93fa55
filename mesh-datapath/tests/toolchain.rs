//! What a build says on a machine that lacks the eBPF toolchain.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

/// The complaint of the build script when only `tools` is on its `PATH`.
fn complaint(tools: &Path) -> String {
    let mut script = Command::new(env!("BUILD_SCRIPT"));
    script.env_clear().env("PATH", tools).env("CARGO_CFG_TARGET_ENDIAN", "little");
    let output = script.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(1), "{said}");
    assert!(said.ends_with("Run `cargo xtask setup` to install it.\n"), "{said}");
    said
}

#[test]
fn a_missing_linker_is_named_with_the_remedy() {
    let tools = tempfile::tempdir().unwrap();
    assert!(complaint(tools.path()).contains("need bpf-linker"));
}

#[test]
fn a_missing_compiler_is_named_with_the_remedy() {
    let tools = tempfile::tempdir().unwrap();
    symlink("/bin/true", tools.path().join("bpf-linker")).unwrap();
    let debians = Path::new("/usr/bin/rustc");
    if debians.exists() {
        // It is hidden from this thread alone.
        unshare(CloneFlags::CLONE_NEWNS).expect("this test needs root");
        let private = MsFlags::MS_REC | MsFlags::MS_PRIVATE;
        mount(None::<&str>, "/", None::<&str>, private, None::<&str>).unwrap();
        mount(Some("/dev/null"), debians, None::<&str>, MsFlags::MS_BIND, None::<&str>).unwrap();
    }
    assert!(complaint(tools.path()).contains("need a compiler for bpfel-unknown-none"));
}
