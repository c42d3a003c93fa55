//! Changes to the config while the daemon runs.

use anyhow::Result;
use mesh_client::Applied;
use mesh_proto::event::EventKind;
use tokio::signal::unix::Signal;
use tracing::warn;

use super::{Daemon, Handle};

impl Daemon {
    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<Applied> {
        let applied = self.store.set(key, value)?;
        self.apply("set", &applied);
        Ok(applied)
    }

    pub(super) fn reload(&mut self) -> Result<Applied> {
        let reloaded = self.store.reload();
        self.problems.set("reload", pending(&reloaded));
        let applied = reloaded?;
        applied.warnings.iter().for_each(|warning| warn!("{warning}"));
        self.apply("reload", &applied);
        Ok(applied)
    }

    /// Puts the store's config into force.
    fn apply(&mut self, command: &str, applied: &Applied) {
        let now = self.now();
        self.node.set_settings(now, self.config().settings.clone());
        self.node.set_keys(now, self.store.keys().to_vec());
        self.apply_record();
        self.apply_policies();
        self.set_links(self.links.clone());
        self.recheck.notify_one();
        self.changes.send_replace(());
        let reason = match applied.changed.is_empty() {
            true => "nothing changed".into(),
            false => format!("changed {}", applied.changed.join(", ")),
        };
        self.report(EventKind::ConfigChanged, command, reason);
    }
}

/// How the file differs from what is in force after a reload.
fn pending(reloaded: &Result<Applied>) -> Option<String> {
    match reloaded {
        Err(error) => Some(format!("The last reload was refused, and changed nothing: {error:#}")),
        Ok(Applied { needs_restart, .. }) if needs_restart.is_empty() => None,
        Ok(Applied { needs_restart, .. }) => {
            Some(format!("The config file needs a restart for: {}", needs_restart.join(", ")))
        }
    }
}

pub async fn reload_on(mut hangup: Signal, handle: Handle) {
    while hangup.recv().await.is_some() {
        // A refusal is in the log and in `status`.
        handle.with(Daemon::reload).ok();
    }
}
