//! The guest's only file system: copies of some host programs, their libraries and the modules.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::kernel::files_under;

const DIRECTORY: u32 = 0o040_755;
const PROGRAM: u32 = 0o100_755;

/// Files to pack: where each lies in the guest, and where on the host.
#[derive(Default)]
pub(super) struct Initramfs(BTreeMap<PathBuf, PathBuf>);

impl Initramfs {
    /// Adds a program with the shared libraries that it needs.
    pub fn add_program(&mut self, guest: impl Into<PathBuf>, host: &Path) -> Result<()> {
        // ldd fails on a static program, and then lists nothing.
        let listing = Command::new("ldd").arg(host).output().context("running ldd")?.stdout;
        for library in String::from_utf8(listing)?.split_whitespace() {
            if library.starts_with('/') {
                self.0.insert(library.into(), library.into());
            }
        }
        self.0.insert(guest.into(), host.into());
        Ok(())
    }

    /// Adds every file under `host`, at the same place under `guest`.
    pub fn add_tree(&mut self, guest: &Path, host: &Path) -> Result<()> {
        for file in files_under(host)? {
            self.0.insert(guest.join(file.strip_prefix(host)?), file);
        }
        Ok(())
    }

    /// Writes the archive in cpio's "newc" format.
    pub fn write(&self, to: impl Write) -> Result<()> {
        let mut archive = BufWriter::new(to);
        let directories: BTreeSet<&Path> =
            self.0.keys().flat_map(|file| file.ancestors().skip(1)).collect();
        for directory in directories {
            write_entry(&mut archive, directory, DIRECTORY, &[])?;
        }
        for (guest, host) in &self.0 {
            let content = fs::read(host).with_context(|| format!("reading {}", host.display()))?;
            write_entry(&mut archive, guest, PROGRAM, &content)?;
        }
        write_entry(&mut archive, Path::new("TRAILER!!!"), 0, &[])?;
        Ok(archive.flush()?)
    }
}

fn write_entry(to: &mut impl Write, path: &Path, mode: u32, content: &[u8]) -> Result<()> {
    let name = format!("{}\0", path.display());
    let (links, size) = (1, u32::try_from(content.len())?);
    let fields = [0, mode, 0, 0, links, 0, size, 0, 0, 0, 0, name.len() as u32, 0];
    let header = format!("070701{}{name}", fields.map(|field| format!("{field:08X}")).concat());
    for part in [header.as_bytes(), content] {
        to.write_all(part)?;
        to.write_all(&[0; 3][..part.len().next_multiple_of(4) - part.len()])?;
    }
    Ok(())
}
