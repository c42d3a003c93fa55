//! The settings that the programs read for each packet, and the epoch that ends their copies.

use anyhow::Result;
use aya::Ebpf;
use mesh_common::maps;

use super::map::Array;

pub struct Settings {
    map: Array<maps::Settings>,
    written: maps::Settings,
}

impl Settings {
    pub fn take(ebpf: &mut Ebpf) -> Result<Self> {
        let map = Array::take(ebpf, "settings")?;
        let mut this = Self { written: map.get(0)?, map };
        this.publish().map(|()| this)
    }

    /// Makes each CPU look up again what it has remembered. Call it after the write.
    pub fn publish(&mut self) -> Result<()> {
        self.written.epoch = self.written.epoch.wrapping_add(1).max(1);
        self.map.set(0, self.written)
    }

    pub fn change(&mut self, change: impl FnOnce(&mut maps::Settings)) -> Result<()> {
        let before = self.written;
        change(&mut self.written);
        if self.written == before {
            return Ok(());
        }
        // An array's value is overwritten in place, so the epoch goes in after the rest.
        self.map.set(0, self.written)?;
        self.publish()
    }
}
