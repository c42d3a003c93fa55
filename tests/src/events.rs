//! Collecting a node's `events`.

use std::fs;

use crate::{Node, PATIENCE, Process, Value, wait_until, wait_within};

/// The events that a node has reported since [`Node::events`].
pub struct Events(Process);

impl Node {
    pub fn events(&self) -> Events {
        let process = self.spawn_command(self.ctl_command("events --json"));
        wait_until("`events` connects", || awaits_an_answer(process.pid()));
        // The daemon takes requests in order, so by this answer it has seen the subscription.
        self.json("neighbors");
        Events(process)
    }
}

impl Events {
    pub fn all(&self) -> Vec<Value> {
        self.0.output().lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    /// Those of one kind, such as `route_changed`.
    pub fn of(&self, kind: &str) -> Vec<Value> {
        self.all().into_iter().filter(|event| event["kind"] == kind).collect()
    }

    pub fn count(&self, kind: &str) -> usize {
        self.of(kind).len()
    }

    /// Waits for the first event of a kind, and checks that it gives a reason.
    #[track_caller]
    pub fn wait_for(&self, kind: &str) -> Value {
        let Some(event) = wait_within(PATIENCE, || self.of(kind).into_iter().next()) else {
            panic!("gave up waiting for {kind} among:\n{}", self.0.output())
        };
        assert!(event["reason"].as_str().is_some_and(|reason| !reason.is_empty()), "{event}");
        event
    }
}

/// Whether a process has a socket open and is asleep.
fn awaits_an_answer(pid: u32) -> bool {
    let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    let mut targets = files.filter_map(|file| fs::read_link(file.path()).ok());
    targets.any(|target| target.to_string_lossy().starts_with("socket:"))
        && fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| stat.contains(") S "))
}
