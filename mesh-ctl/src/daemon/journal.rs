//! Events on their way to the log and to clients.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use mesh_proto::Time;
use mesh_proto::event::{Event, EventKind};
use strum::EnumCount;
use tokio::sync::broadcast;
use tracing::{info, warn};

use crate::text::printable;

/// The events kept for `events --recent`, and the most that a subscriber may fall behind.
const KEPT: usize = 256;
/// Each kind gets [`LINES`] of the log in this time, which spares a router's flash in a storm.
const WINDOW: Duration = Duration::from_secs(10);
const LINES: u32 = 50;

pub struct Journal {
    recent: VecDeque<mesh_client::Event>,
    subscribers: broadcast::Sender<mesh_client::Event>,
    kinds: [Tally; EventKind::COUNT],
}

/// The events of one kind.
#[derive(Default)]
struct Tally {
    count: u64,
    latest: Option<(Time, Event)>,
    window_start: Time,
    in_window: u32,
}

impl Journal {
    pub fn new() -> Self {
        Self {
            recent: VecDeque::new(),
            subscribers: broadcast::Sender::new(KEPT),
            kinds: std::array::from_fn(|_| Tally::default()),
        }
    }

    pub fn record(&mut self, now: Time, event: Event) {
        let stamped = mesh_client::Event {
            time: timestamp(),
            kind: <&str>::from(event.kind).into(),
            subject: event.subject.clone(),
            reason: event.reason.clone(),
        };
        let tally = &mut self.kinds[event.kind as usize];
        tally.log(now, &event);
        tally.count += 1;
        tally.latest = Some((now, event));
        if self.recent.len() == KEPT {
            self.recent.pop_front();
        }
        self.recent.push_back(stamped.clone());
        self.subscribers.send(stamped).ok();
    }

    pub fn recent(&self) -> &VecDeque<mesh_client::Event> {
        &self.recent
    }

    pub fn subscribe(&self) -> broadcast::Receiver<mesh_client::Event> {
        self.subscribers.subscribe()
    }

    pub fn count(&self, kind: EventKind) -> u64 {
        self.kinds[kind as usize].count
    }

    /// The latest event of a kind, if it came after `since`.
    pub fn latest(&self, kind: EventKind, since: Time) -> Option<&Event> {
        let (time, event) = self.kinds[kind as usize].latest.as_ref()?;
        (*time >= since).then_some(event)
    }
}

impl Tally {
    fn log(&mut self, now: Time, event: &Event) {
        if now - self.window_start >= WINDOW {
            (self.window_start, self.in_window) = (now, 0);
        }
        self.in_window += 1;
        let kind = <&str>::from(event.kind);
        let line = || printable(&format!("{kind} {}: {}", event.subject, event.reason));
        match self.in_window {
            ..=LINES if event.kind.is_fault() => warn!("{}", line()),
            ..=LINES => info!("{}", line()),
            n if n == LINES + 1 => warn!("too many {kind} events to log; see `mesh-ctl events`"),
            _ => {}
        }
    }
}

/// The wall clock, which a router may have set to anything.
pub fn timestamp() -> String {
    let year_9999 = SystemTime::UNIX_EPOCH + Duration::from_secs(253_370_764_800);
    let now = SystemTime::now().clamp(SystemTime::UNIX_EPOCH, year_9999);
    humantime::format_rfc3339_millis(now).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn storm_is_counted_in_full_and_pushes_out_only_the_oldest() {
        let mut journal = Journal::new();
        let event = |kind, n: usize| Event { kind, subject: n.to_string(), reason: "why".into() };
        journal.record(Time(5), event(EventKind::DuplicateAddress, 0));
        (1..=1000).for_each(|n| journal.record(Time(6), event(EventKind::Unreachable, n)));
        assert_eq!(journal.count(EventKind::Unreachable), 1000);
        assert_eq!(journal.recent().len(), KEPT);
        assert_eq!(journal.recent().back().unwrap().subject, "1000");
        assert!(journal.latest(EventKind::DuplicateAddress, Time(5)).is_some());
        assert!(journal.latest(EventKind::DuplicateAddress, Time(6)).is_none());
    }
}
