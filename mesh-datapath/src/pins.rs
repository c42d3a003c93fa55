//! The directory in which maps and links outlive the daemon.
//!
//! All pins are in `layout-N` under it. Nothing else in it is ever touched.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::parent_id;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use mesh_common::maps::LAYOUT;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use crate::sys;

const LAYOUT_PREFIX: &str = "layout-";
/// The name of a link goes on with its interface's index and its hook.
const LINK_PREFIX: &str = "link-";
/// Where a system's own BPF file system belongs. Nothing can be made below it until that is there.
const USUAL_MOUNT: &str = "/sys/fs/bpf";
/// The source of the mounts that are ours to remove.
const MOUNT_SOURCE: &str = "mesh-ctl";

/// An open pin directory. If it is new, it goes again unless [`Pins::keep`] is called.
pub struct Pins {
    root: PathBuf,
    layout: PathBuf,
    is_new: bool,
}

impl Pins {
    pub fn open(root: &Path) -> Result<Self> {
        prepare(root).inspect_err(|_| drop(fs::remove_dir(root))).with_context(|| {
            format!(
                "cannot use {} as pin_dir; run as root, or name a directory on a BPF file system",
                root.display()
            )
        })?;
        let layout = root.join(format!("{LAYOUT_PREFIX}{LAYOUT}"));
        let pins = Self { root: root.to_owned(), is_new: !layout.exists(), layout };
        make_directory(&pins.layout)?;
        Ok(pins)
    }

    /// The directory of this version's pins.
    pub fn directory(&self) -> &Path {
        &self.layout
    }

    /// The pin of an interface's link at `hook`.
    pub fn link(&self, ifindex: u32, hook: &str) -> PathBuf {
        self.layout.join(format!("{LINK_PREFIX}{ifindex}-{hook}"))
    }

    /// Detaches and unpins the links of the interfaces that `is_stale` picks.
    pub fn remove_links(&self, is_stale: impl Fn(u32) -> bool) -> Result<()> {
        let ifindex = |link: &Path| suffix(link, LINK_PREFIX)?.split('-').next()?.parse().ok();
        let links = entries(&self.layout, LINK_PREFIX).into_iter();
        links
            .filter(|link| ifindex(link).is_some_and(&is_stale))
            .try_for_each(|it| remove_link(&it))
    }

    /// Forgets all state. Programs that are attached keep their maps until they are replaced.
    pub fn clear(&self) -> Result<()> {
        remove_layout(&self.layout)?;
        make_directory(&self.layout)
    }

    /// Makes the pins permanent, and removes those of other versions.
    pub fn keep(&mut self) -> Result<()> {
        for other in entries(&self.root, LAYOUT_PREFIX).iter().filter(|dir| **dir != self.layout) {
            tracing::warn!(
                "{} is from a version with another map layout; routes are learnt afresh",
                other.display()
            );
            remove_layout(other)?;
        }
        self.is_new = false;
        Ok(())
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        if self.is_new {
            // The error that brought us here is the one to report.
            let _ = remove_layout(&self.layout).and_then(|()| remove_root(&self.root));
        }
    }
}

/// Removes the pins of all versions, and the directory and our mount if nothing else is there.
pub fn remove(root: &Path) -> Result<()> {
    if !is_bpf_fs(root) {
        return Ok(());
    }
    entries(root, LAYOUT_PREFIX).iter().try_for_each(|layout| remove_layout(layout))?;
    remove_root(root)
}

/// Detaches and unpins a link, if there is one.
pub fn remove_link(pin: &Path) -> Result<()> {
    match sys::detach_link(pin).and_then(|()| fs::remove_file(pin)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result.with_context(|| format!("cannot remove {}", pin.display())),
    }
}

fn prepare(root: &Path) -> Result<()> {
    if root.starts_with(USUAL_MOUNT) && !is_bpf_fs(Path::new(USUAL_MOUNT)) {
        mount_bpf_fs("bpf", Path::new(USUAL_MOUNT))?;
    }
    make_directory(root)?;
    if !is_bpf_fs(root) {
        ensure!(entries(root, "").is_empty(), "a mount on it would hide the files that it holds");
        mount_bpf_fs(MOUNT_SOURCE, root)?;
    }
    Ok(())
}

fn mount_bpf_fs(source: &str, at: &Path) -> Result<()> {
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    mount(Some(source), at, Some("bpf"), flags, Some("mode=0700"))
        .with_context(|| format!("cannot mount a BPF file system on {}", at.display()))?;
    let mounts = |process: &str| fs::read_link(format!("/proc/{process}/ns/mnt")).ok();
    if mounts(&parent_id().to_string()).is_some_and(|parents| Some(parents) != mounts("self")) {
        tracing::warn!(
            "the pins will end with this daemon, since it has mounts of its own, as under `ip netns \
             exec`; for restarts without loss, put pin_dir on a BPF file system mounted outside"
        );
    }
    Ok(())
}

fn make_directory(path: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.with_context(|| format!("cannot make {}", path.display()))
}

fn is_bpf_fs(path: &Path) -> bool {
    statfs(path).is_ok_and(|fs| fs.filesystem_type() == BPF_FS_MAGIC)
}

fn remove_layout(layout: &Path) -> Result<()> {
    entries(layout, LINK_PREFIX).iter().try_for_each(|link| remove_link(link))?;
    fs::remove_dir_all(layout).with_context(|| format!("cannot remove {}", layout.display()))
}

fn remove_root(root: &Path) -> Result<()> {
    // The kernel puts these in each new BPF file system.
    let is_stock = |entry: &PathBuf| entry.extension().is_some_and(|end| end == "debug");
    if !entries(root, "").iter().all(is_stock) {
        return Ok(());
    }
    if is_our_mount(root)? {
        umount2(root, MntFlags::MNT_DETACH)
            .with_context(|| format!("cannot unmount {}", root.display()))?;
    }
    // It stays if it is somebody else's mount point.
    let _ = fs::remove_dir(root);
    Ok(())
}

fn is_our_mount(root: &Path) -> Result<bool> {
    let escaped = root.canonicalize()?.to_string_lossy().replace(' ', "\\040");
    let line = format!("{MOUNT_SOURCE} {escaped} bpf ");
    let mounts = fs::read("/proc/thread-self/mounts")?;
    Ok(String::from_utf8_lossy(&mounts).lines().any(|mount| mount.starts_with(&line)))
}

/// The entries of a directory whose names start with `prefix`.
fn entries(directory: &Path, prefix: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(|path| suffix(path, prefix).is_some()).collect()
}

fn suffix(path: &Path, prefix: &str) -> Option<String> {
    path.file_name()?.to_string_lossy().strip_prefix(prefix).map(str::to_owned)
}
