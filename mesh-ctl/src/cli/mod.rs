//! The command line. Each command has a file with its `Args` and its `run`.

mod check;
mod keygen;
pub mod output;
pub mod table;

use std::io;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::text::printable;

/// An eBPF router for Linux wireless mesh backhaul nodes
#[derive(Parser)]
#[command(name = "mesh-ctl", version)]
#[command(after_help = "Example:\n  mesh-ctl run --config /etc/mesh-ctl/config.yaml")]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Check(check::Args),
    Keygen(keygen::Args),
}

impl Cli {
    fn run(self) -> Result<()> {
        match self.command {
            Command::Check(args) => args.run(),
            Command::Keygen(args) => args.run(),
        }
    }
}

/// Runs the command given to this process. The status is 0 done, 1 failed, 2 wrong usage.
pub fn main() -> ExitCode {
    match Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if reader_left(&error) => ExitCode::SUCCESS,
        Err(error) => {
            let lines: Vec<_> = format!("{error:#}").lines().map(printable).collect();
            eprintln!("mesh-ctl: {}", lines.join("\n"));
            ExitCode::FAILURE
        }
    }
}

/// Whether output went to a pipe whose reader, such as `head`, has had enough.
fn reader_left(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe)
}
