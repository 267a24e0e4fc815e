//! Commands and their flags.

use clap::{Arg, Command, CommandFactory};
use modgate::cli::Cli;

use super::names::Names;

#[test]
fn every_command_and_flag_is_kept() {
    let mut root = Cli::command();
    root.build();
    let mut names = Names::default();
    add_command(&mut names, root.get_name(), &root);
    for command in root.get_subcommands() {
        for name in command.get_all_aliases().chain([command.get_name()]) {
            add_command(&mut names, &format!("modgate {name}"), command);
        }
    }
    names.assert_includes_released("commands");
}

fn add_command(names: &mut Names, name: &str, command: &Command) {
    names.add(name.to_owned());
    for argument in command.get_arguments() {
        for spelling in spellings(argument) {
            names.add(format!("{name} {spelling}"));
            for property in properties(argument) {
                names.add(format!("{name} {spelling} {property}"));
            }
        }
    }
}

/// An alias counts, so a flag may get a new name if the old one still works.
fn spellings(argument: &Arg) -> Vec<String> {
    let long = argument.get_long().into_iter().chain(argument.get_all_aliases().unwrap_or_default());
    let short = argument.get_short().into_iter().chain(argument.get_all_short_aliases().unwrap_or_default());
    let position = argument.get_index().map(|index| format!("<{index}>"));
    long.map(|name| format!("--{name}")).chain(short.map(|letter| format!("-{letter}"))).chain(position).collect()
}

fn properties(argument: &Arg) -> Vec<String> {
    let mut properties = Vec::new();
    if !argument.is_required_set() {
        properties.push("is optional".to_owned());
    }
    if matches!(argument.get_action(), clap::ArgAction::Append) {
        properties.push("can be repeated".to_owned());
    }
    if argument.get_action().takes_values() {
        properties.push("takes a value".to_owned());
        properties.extend(argument.get_possible_values().iter().map(|value| format!("takes {}", value.get_name())));
        properties.extend(argument.get_default_values().iter().map(|value| format!("defaults to {}", value.display())));
    }
    properties
}
