//! The node's battery level, from a file or from the kernel.

use std::fs;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use mesh_proto::settings::text;

const POWER_SUPPLIES: &str = "/sys/class/power_supply";
/// The level of a node on mains.
const MAINS: f64 = 100.0;
/// Asking the kernel can mean a slow bus transaction, so it is done once in so many readings.
const READINGS_PER_KERNEL_READING: u64 = 10;
/// How many bad readings in a row are put down to a file that is being rewritten.
const TOLERATED_READINGS: u32 = 3;

#[derive(Default)]
pub struct Battery {
    readings: u64,
    /// The bad ones in a row.
    bad: u32,
}

impl Battery {
    /// A new level, if there is one. It is meant to be called once a second.
    pub fn read(&mut self, file: Option<&Path>) -> Result<Option<f64>> {
        let kernels_turn = self.readings.is_multiple_of(READINGS_PER_KERNEL_READING);
        let level = match file {
            Some(path) => from_file(path).map(Some),
            None => Ok(kernels_turn.then(|| from_kernel(Path::new(POWER_SUPPLIES)))),
        };
        self.readings += 1;
        self.bad = if level.is_err() { self.bad.saturating_add(1) } else { 0 };
        level.or_else(|fault| if self.bad > TOLERATED_READINGS { Err(fault) } else { Ok(None) })
    }
}

/// Reads a number from 0 to 100, with or without a percent sign.
fn from_file(path: &Path) -> Result<f64> {
    let name = path.display();
    // Opening a pipe would block the daemon.
    ensure!(path.is_file(), "{name} is missing, or is not a plain file");
    let content = mesh_input::read_text(path, 4096)?;
    let level = text::number(content.trim().trim_end_matches('%')).ok();
    // The content is not repeated: the daemon can read files that its clients cannot.
    level
        .filter(|level| (0.0..=MAINS).contains(level))
        .ok_or_else(|| anyhow!("{name} does not hold a number from 0 to 100"))
}

/// The mean level of the system's batteries, unless it has none or a charger is online.
fn from_kernel(supplies: &Path) -> f64 {
    let mut levels = Vec::new();
    for supply in fs::read_dir(supplies).into_iter().flatten().flatten() {
        let read = |name| fs::read_to_string(supply.path().join(name)).unwrap_or_default();
        match read("type").trim() {
            // It powers a peripheral, such as a mouse.
            _ if read("scope").trim() == "Device" => {}
            "Battery" | "UPS" => levels.extend(from_file(&supply.path().join("capacity"))),
            _ if matches!(read("online").trim(), "1" | "2") => return MAINS,
            _ => {}
        }
    }
    if levels.is_empty() { MAINS } else { levels.iter().sum::<f64>() / levels.len() as f64 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_holds_a_percentage_or_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let level = |content: &str| fs::write(&file, content).map(|()| from_file(file.path()).ok());
        let levels = ["42\n", "\u{feff} 7.5 %\r\n", "", "101", "low"].map(|it| level(it).unwrap());
        assert_eq!(levels, [Some(42.0), Some(7.5), None, None, None]);
    }

    #[test]
    fn the_kernels_batteries_count_only_off_mains() {
        let root = tempfile::tempdir().unwrap();
        let supply = |name, files: &[(&str, &str)]| {
            let directory = root.path().join(name);
            fs::create_dir_all(&directory).unwrap();
            for (file, content) in files {
                fs::write(directory.join(file), format!("{content}\n")).unwrap();
            }
            from_kernel(root.path())
        };
        assert_eq!(supply("AC", &[("type", "Mains"), ("online", "0")]), 100.0);
        assert_eq!(supply("BAT0", &[("type", "Battery"), ("capacity", "30")]), 30.0);
        let mouse = [("type", "Battery"), ("scope", "Device"), ("capacity", "2")];
        assert_eq!(supply("mouse", &mouse), 30.0);
        assert_eq!(supply("BAT1", &[("type", "Battery"), ("capacity", "50")]), 40.0);
        assert_eq!(supply("AC", &[("online", "1")]), 100.0);
    }
}
