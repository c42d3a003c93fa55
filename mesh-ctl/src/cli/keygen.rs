use anyhow::{Context, Result};
use rand::TryRngCore;
use rand::rngs::OsRng;
use serde_json::json;

use super::output::Format;

/// Print a new key
#[derive(clap::Args)]
#[command(after_help = "Example:\n  (umask 077; mesh-ctl keygen > /etc/mesh-ctl/key)")]
pub struct Args {
    #[command(flatten)]
    format: Format,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let mut key = [0; 32];
        OsRng.try_fill_bytes(&mut key).context("the system has no source of randomness")?;
        let key = hex::encode(key);
        self.format.show(&json!({ "key": key }), |_| &key)
    }
}
