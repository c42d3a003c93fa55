//! Guests with a router's CPU, on Debian's Linux 6.1 and with Debian's tools for it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::initramfs::Initramfs;
use super::kernel::{files_under, keep_modules, newest_package};
use super::{command_line, output_of};
use crate::tools::{other_qemus_dir, qemu_dir, trial_dir, unpacked_or_installed};
use crate::workspace;

const TOOLS: [&str; 4] = ["busybox-static", "ethtool", "iproute2", "nftables"];
const MODULES: &str = "veth sch_ingress cls_bpf crc32c_generic nf_tables nft_chain_nat nft_masq \
    nft_ct nft_objref nf_conntrack_netlink vxlan ipv6 af_packet virtio_pci virtio_net";
/// Of those, what a node that is no gateway needs, with its card.
const FEW_MODULES: [&str; 5] = ["veth", "sch_ingress", "cls_bpf", "virtio", "failover"];

pub struct Board {
    /// As `cargo xtask package` names its target.
    pub name: &'static str,
    architecture: &'static str,
    flavour: &'static str,
    qemu: &'static str,
    machine: &'static str,
    console: &'static str,
}

impl Board {
    /// Its kernel supports one CPU only.
    pub const MIPSEL: Self = Self {
        name: "mipsel",
        architecture: "mipsel",
        flavour: "4kc-malta",
        qemu: "qemu-system-mipsel",
        machine: "-M malta -cpu 24Kf",
        console: "ttyS0",
    };
    pub const ARMV7: Self = Self {
        name: "armv7",
        architecture: "armhf",
        flavour: "armmp",
        qemu: "qemu-system-arm",
        machine: "-M virt,highmem=off -cpu cortex-a15 -smp 2",
        console: "ttyAMA0",
    };
    pub const ARM64: Self = Self {
        name: "arm64",
        architecture: "arm64",
        flavour: "arm64",
        qemu: "qemu-system-aarch64",
        machine: "-M virt -cpu cortex-a53 -smp 2",
        console: "ttyAMA0",
    };
    pub const ALL: [Self; 3] = [Self::MIPSEL, Self::ARMV7, Self::ARM64];

    /// QEMU's words for a guest that runs `router-guest` with `scene`. Its files are put at `initramfs`.
    /// One that `is_small` has 64 MB, and no tool but BusyBox.
    pub fn command(&self, scene: &str, is_small: bool, initramfs: &Path) -> Result<Vec<String>> {
        let (cache, built) = (self.fetch()?, trial_dir().join(self.name));
        ensure!(built.exists(), "run `cargo xtask package --trial {}` first", self.name);
        let mut files = Initramfs::default();
        files.add_tree_where(Path::new("/"), &cache.join("root"), |path| {
            let path = path.to_string_lossy();
            let is_needed = |module| path.contains("lib/modules/") && path.contains(module);
            !is_small
                || path.ends_with("/busybox")
                || path.contains("/modules.")
                || FEW_MODULES.into_iter().any(is_needed)
        })?;
        files.add_link("/sbin/modprobe", "/bin/busybox");
        files.add_file("/init", &built.join("router-guest"));
        files.add_file(super::GUEST_BINARY, &built.join("mesh-ctl"));
        files.write(fs::File::create(initramfs)?)?;

        let text = |path: &Path| path.display().to_string();
        let mut words = vec![text(&unpacked_or_installed(&other_qemus_dir(), self.qemu)?)];
        let options = "-accel tcg -nodefaults -nic none -display none -no-reboot -serial stdio -m";
        words.extend(self.machine.split(' ').chain(options.split(' ')).map(str::to_owned));
        words.push(if is_small { "64" } else { "256" }.into());
        words.extend([
            "-kernel".into(),
            text(&cache.join("kernel")),
            "-initrd".into(),
            text(initramfs),
        ]);
        words.extend(["-L".into(), text(&qemu_dir().join("usr/share/qemu"))]);
        words.extend(["-append".into(), command_line(self.console, "", &[scene])]);
        Ok(words)
    }

    /// Plays a scene of `router-guest` to its end, in real time. When QEMU counts instructions, it
    /// can starve one of two CPUs, and on MIPS it can lose the timer's interrupt and hang.
    pub fn play(&self, scene: &str) -> Result<()> {
        let initramfs = tempfile::NamedTempFile::new()?;
        let mut qemu = super::limited();
        qemu.args(self.command(scene, false, initramfs.path())?);
        super::follow(&mut qemu, self.name)
    }

    /// Downloads its kernel and tools, unless they are there. apt keeps its state apart, so the
    /// machine learns of no foreign architecture.
    fn fetch(&self) -> Result<PathBuf> {
        let contents = blake3::hash(format!("{TOOLS:?}{MODULES}").as_bytes()).to_hex();
        let cache = workspace().join(format!("target/vm/{}-{}", self.name, &contents[..8]));
        if cache.exists() {
            return Ok(cache);
        }
        let parent = cache.parent().context("the cache has no parent")?;
        fs::create_dir_all(parent)?;
        let work = tempfile::tempdir_in(parent)?;
        let at = |name: &str| work.path().join(name);
        for directory in ["lists/partial", "archives/partial", "kernel", "kept/root"] {
            fs::create_dir_all(at(directory))?;
        }
        fs::write(at("status"), "")?;
        let apt = |program: &str| {
            let mut apt = Command::new(program);
            for (key, path) in [("State", ""), ("State::status", "status"), ("Cache", "")] {
                apt.arg(format!("-oDir::{key}={}", at(path).display()));
            }
            apt.args(
                ["Architecture", "Architectures::"]
                    .map(|key| format!("-oAPT::{key}={}", self.architecture)),
            );
            apt.arg("-oDebug::NoLocking=1").current_dir(at("kernel"));
            apt
        };
        // A source that lacks the architecture fails the update, and is of no use here anyway.
        apt("apt-get").arg("update").output()?;
        output_of(apt("apt-get").args(["install", "-dy", "--no-install-recommends"]).args(TOOLS))?;
        let package = newest_package(apt("apt-cache"), "6.1", self.flavour)?;
        output_of(apt("apt-get").args(["download", &package]))?;
        let unpack = |from: &str, to: &str| {
            let debs = files_under(&at(from))?.into_iter();
            let mut debs = debs.filter(|it| it.extension().is_some_and(|end| end == "deb"));
            debs.try_for_each(|deb| {
                output_of(Command::new("dpkg-deb").arg("-x").arg(deb).arg(at(to))).map(drop)
            })
        };
        unpack("archives", "kept/root")?;
        unpack("kernel", "unpacked")?;
        fs::remove_dir_all(at("kept/root/usr/share"))?;

        let release = package.trim_start_matches("linux-image-");
        keep_modules(&at("unpacked"), &at("kept/root"), release, MODULES)?;
        let is_image = |path: &PathBuf| path.to_string_lossy().contains("/vmlinu");
        let image = files_under(&at("unpacked/boot"))?.into_iter().find(is_image);
        fs::rename(image.context("the package has no kernel")?, at("kept/kernel"))?;
        // Another test may have been quicker.
        fs::rename(at("kept"), &cache)
            .or_else(|error| cache.exists().then_some(()).ok_or(error))?;
        Ok(cache)
    }
}
