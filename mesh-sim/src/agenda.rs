//! The virtual clock, and what is to happen on it.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use mesh_proto::Time;

use crate::channel::Arrival;

/// Something that happens at a set time. Numbers index hosts, ports or flows.
pub(crate) enum Step {
    Timeout(usize),
    /// A port tries to send the frame at the head of its queue.
    Attempt(usize),
    /// A port's transmission ends.
    Finish(usize),
    /// A delayed frame arrives.
    Arrive(Box<Arrival>),
    ReadAllLinks(usize),
    ReadActiveLinks(usize),
    Emit(usize),
    /// Every watched route is compared with the optimum.
    Survey,
    Drift,
}

struct Entry {
    at: Time,
    /// Keeps steps of the same time in the order in which they were planned.
    serial: u64,
    step: Step,
}

impl Ord for Entry {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.at, other.serial).cmp(&(self.at, self.serial))
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.serial == other.serial
    }
}

impl Eq for Entry {}

#[derive(Default)]
pub(crate) struct Agenda {
    pub now: Time,
    planned: u64,
    entries: BinaryHeap<Entry>,
}

impl Agenda {
    pub fn plan(&mut self, at: Time, step: Step) {
        self.planned += 1;
        self.entries.push(Entry { at: at.max(self.now), serial: self.planned, step });
    }

    /// Moves the clock to the next step and returns it, or to `end` if none comes by then.
    pub fn next_by(&mut self, end: Time) -> Option<Step> {
        if self.entries.peek().is_none_or(|entry| entry.at > end) {
            self.now = self.now.max(end);
            return None;
        }
        let entry = self.entries.pop()?;
        self.now = entry.at;
        Some(entry.step)
    }
}
