//! `modgate completions`: a shell's completion script, from the definition of the command line.

use clap::CommandFactory;
use clap_complete::{generate, shells};

use super::output::print;
use super::{Cli, Failure};

#[derive(clap::Args)]
#[command(after_help = "The Debian package installs them. Without it:
  modgate completions bash > ~/.local/share/bash-completion/completions/modgate
  modgate completions fish > ~/.config/fish/completions/modgate.fish
  modgate completions zsh > /usr/local/share/zsh/site-functions/_modgate")]
pub struct Args {
    /// The shell that is to read them
    shell: Shell,
}

// The library's own list would link in the generators for other systems' shells.
#[derive(Clone, clap::ValueEnum)]
enum Shell {
    Bash,
    Fish,
    Zsh,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let (command, mut script) = (&mut Cli::command(), Vec::new());
    match args.shell {
        Shell::Bash => generate(shells::Bash, command, "modgate", &mut script),
        Shell::Fish => generate(shells::Fish, command, "modgate", &mut script),
        Shell::Zsh => generate(shells::Zsh, command, "modgate", &mut script),
    }
    print(&String::from_utf8_lossy(&script))
}
