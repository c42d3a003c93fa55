use anyhow::{Context, Result};
use rand::TryRngCore;
use rand::rngs::OsRng;

use super::output::print;

/// Print a new key
#[derive(clap::Args)]
#[command(after_help = "Example:\n  (umask 077; mesh-ctl keygen > /etc/mesh-ctl/key)")]
pub struct Args {}

impl Args {
    pub fn run(self) -> Result<()> {
        let mut key = [0; 32];
        OsRng.try_fill_bytes(&mut key).context("the system has no source of randomness")?;
        print(hex::encode(key))
    }
}
