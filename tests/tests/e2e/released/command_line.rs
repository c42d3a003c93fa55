//! The release's commands and flags, as its own help lists them, and its example program.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use mesh_lab::{Outcome, binary, released, workspace};

fn help(binary: &Path, command: &str) -> String {
    Outcome::of(Command::new(binary).args(command.split_whitespace()).arg("-h"), "").success()
}

/// The lines under a heading of a help text.
fn section<'a>(help: &'a str, heading: &'a str) -> impl Iterator<Item = &'a str> {
    help.lines().skip_while(move |line| *line != heading).skip(1).take_while(|it| !it.is_empty())
}

/// Each released command, such as `link drain`, with its help.
pub fn released_commands() -> Vec<(String, String)> {
    let (mut waiting, mut all) = (vec![String::new()], Vec::new());
    while let Some(command) = waiting.pop() {
        let help = help(released::binary(), &command);
        let below = section(&help, "Commands:").filter_map(|line| line.split_whitespace().next());
        let below = below.filter(|name| *name != "help");
        waiting.extend(below.map(|name| format!("{command} {name}").trim().to_owned()));
        all.push((command, help));
    }
    all
}

/// The flags of a help text, and the values that they are limited to.
fn flags(help: &str) -> BTreeSet<String> {
    let mut flags = BTreeSet::new();
    for line in help.lines().filter(|line| line.trim_start().starts_with('-')) {
        let names = line.split([' ', ',']).filter(|word| !word.is_empty());
        let names: Vec<_> = names.take_while(|word| word.starts_with('-')).collect();
        let values = line.split("[possible values: ").skip(1).flat_map(|it| it.split(']').next());
        for value in values.flat_map(|list| list.split(", ")) {
            flags.insert(format!("{} {value}", names[names.len() - 1]));
        }
        flags.extend(names.into_iter().map(str::to_owned));
    }
    flags
}

/// What the usage line says must be given.
fn required(help: &str) -> usize {
    let usage = help.lines().find(|line| line.starts_with("Usage:")).expect("a usage line");
    usage.split_whitespace().filter(|word| word.starts_with('<')).count()
}

#[test]
fn every_command_keeps_its_flags_and_requires_no_more() {
    let commands = released_commands();
    assert!(commands.iter().any(|(name, help)| name == "run" && flags(help).contains("--config")));
    for (command, then) in commands {
        let now = help(binary(), &command);
        assert_eq!(&flags(&then) - &flags(&now), BTreeSet::new(), "`{command}` lost these");
        assert!(required(&now) <= required(&then), "`{command}` requires more:\n{now}");
    }
}

/// The suite builds that file against today's `mesh-client`, and `rules::` runs it.
#[test]
fn the_example_program_is_unchanged() {
    const EXAMPLE: &str = "mesh-client/examples/send_by_rule.rs";
    let [then, now] =
        [released::file(EXAMPLE), workspace().join(EXAMPLE)].map(|it| fs::read(it).unwrap());
    assert!(then == now, "{EXAMPLE} stands for programs written against the release; leave it");
}
