//! Collecting a node's events.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;

use crate::{Node, PATIENCE, Value, wait_within};

/// The events that a node's daemon has reported since [`Node::events`].
pub struct Events(Arc<Mutex<Vec<Value>>>);

impl Node {
    pub fn events(&self) -> Events {
        // Unlike the `events` command, the socket says when the subscription is in force.
        let mut socket = UnixStream::connect(self.socket()).expect("the daemon runs");
        socket.write_all(b"{\"version\":1,\"command\":\"events\"}\n").expect("subscribe");
        let lines = BufReader::new(socket).lines().map_while(Result::ok);
        let mut replies = lines.map(|line| serde_json::from_str::<Value>(&line).expect("JSON"));
        let first = replies.next().expect("the daemon answers");
        assert!(first.get("result").is_some(), "{first}");

        let events = Events(Arc::default());
        let list = events.0.clone();
        thread::spawn(move || replies.for_each(|reply| list.lock().push(reply["result"].clone())));
        events
    }
}

impl Events {
    pub fn all(&self) -> Vec<Value> {
        self.0.lock().clone()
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
            panic!("gave up waiting for {kind} among {:#}", Value::from(self.all()))
        };
        assert!(event["reason"].as_str().is_some_and(|reason| !reason.is_empty()), "{event}");
        event
    }
}
