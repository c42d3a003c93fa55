//! What checks that run side by side have to say: a line each, and all the output of a failure.

use std::process::Command;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Result, ensure};

#[derive(Default)]
pub struct Report {
    failed: Mutex<Vec<String>>,
}

impl Report {
    /// Runs a check that prints for itself. Returns whether it passed.
    pub fn check(&self, title: &str, check: impl FnOnce() -> Result<()>) -> bool {
        self.record(title, || check().map(|()| String::new()))
    }

    /// Runs tests, and holds their output back unless they fail.
    pub fn tests(&self, title: &str, tests: &mut Command) {
        self.record(title, || {
            let output = tests.output()?;
            let text = [output.stdout, output.stderr].concat();
            let text = String::from_utf8_lossy(&text);
            let news = || text.lines().filter(|line| !line.ends_with("... ok"));
            ensure!(output.status.success(), "\n{}", news().collect::<Vec<_>>().join("\n"));
            Ok(format!(", {} tests", text.lines().count() - news().count()))
        });
    }

    fn record(&self, title: &str, check: impl FnOnce() -> Result<String>) -> bool {
        let start = Instant::now();
        let outcome = check();
        let seconds = start.elapsed().as_secs();
        // One write, so that no other check's output lands inside it.
        let line = match &outcome {
            Ok(detail) => format!("    passed  {title}{detail}, {seconds} s\n"),
            Err(error) => format!("    FAILED  {title}, {seconds} s: {error:#}\n"),
        };
        eprint!("{line}");
        self.failed.lock().expect("no check panics").extend(outcome.is_err().then(|| title.into()));
        outcome.is_ok()
    }

    pub fn finish(self) -> Result<()> {
        let failed = self.failed.into_inner().expect("no check panics");
        ensure!(failed.is_empty(), "these failed: {}", failed.join(", "));
        Ok(())
    }
}
