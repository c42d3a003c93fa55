//! One daemon to a network namespace, and one to a `pin_dir`.

use std::fs::{File, TryLockError};
use std::io::ErrorKind;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

/// How long a daemon that was told to stop may take to do so.
const PATIENCE: Duration = Duration::from_secs(1);

/// A lock on a `pin_dir`, which the kernel frees however its holder ends.
pub struct Lock {
    _directory: File,
}

impl Lock {
    /// Locks the directory, if there is one.
    pub fn take(pin_dir: &Path) -> Result<Option<Self>> {
        let shown = pin_dir.display();
        let directory = match File::open(pin_dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened.with_context(|| format!("cannot open pin_dir {shown}"))?,
        };
        let deadline = Instant::now() + PATIENCE;
        loop {
            match directory.try_lock() {
                Ok(()) => return Ok(Some(Self { _directory: directory })),
                Err(TryLockError::Error(error)) => bail!("cannot lock pin_dir {shown}: {error}"),
                Err(_) if Instant::now() < deadline => std::thread::sleep(PATIENCE / 50),
                Err(_) => bail!("a daemon is already running, with pin_dir {shown}; stop it first"),
            }
        }
    }
}
