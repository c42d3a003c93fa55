use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use super::Cli;

/// Each shell's completions, where it looks for them below `share`.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "mesh-ctl"),
    (Shell::Fish, "fish/vendor_completions.d", "mesh-ctl.fish"),
    (Shell::Zsh, "zsh/vendor-completions", "_mesh-ctl"),
];

/// Write the man pages, and completions for bash, fish and zsh
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mesh-ctl manuals /usr/local/share")]
pub struct Args {
    /// The `share` directory to write below
    #[arg(value_name = "DIR")]
    share: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<()> {
        write(&self.share).with_context(|| format!("cannot write below {}", self.share.display()))
    }
}

fn write(share: &Path) -> Result<()> {
    let directory = |name: &str| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(Cli::command(), directory("man/man1")?)?;
    for (shell, below, file) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "mesh-ctl", &mut script);
        fs::write(directory(below)?.join(file), script)?;
    }
    Ok(())
}
