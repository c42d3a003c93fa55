//! A thread that ends with its handle.

use std::panic;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

/// Work in the background. Dropping it asks the work to stop, and waits.
pub struct Worker<T> {
    stop: Stop,
    thread: Option<JoinHandle<T>>,
}

/// Tells a [`Worker`]'s thread when to return.
#[derive(Clone, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    pub fn requested(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

impl<T: Send + 'static> Worker<T> {
    pub fn start(work: impl FnOnce(Stop) -> T + Send + 'static) -> Self {
        let stop = Stop::default();
        let theirs = stop.clone();
        Self { stop, thread: Some(thread::spawn(move || work(theirs))) }
    }
}

impl<T> Worker<T> {
    /// Stops the work, and returns its result.
    pub fn finish(mut self) -> T {
        self.join().expect("joined only once").unwrap_or_else(|cause| panic::resume_unwind(cause))
    }

    fn join(&mut self) -> Option<thread::Result<T>> {
        self.stop.0.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join)
    }
}

impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        self.join();
    }
}
