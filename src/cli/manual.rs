//! Man pages and shell completions, for packages.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use super::arguments::Arguments;

/// Fills `man1/`, `man8/` and `completions/`.
pub fn generate(directory: &Path, daemons: [clap::Command; 2]) -> Result<()> {
    let daemons = daemons.map(|command| ("8", command));
    for (section, mut command) in daemons.into_iter().chain([("1", Arguments::command())]) {
        let pages = directory.join(format!("man{section}"));
        let completions = directory.join("completions");
        for folder in [&pages, &completions] {
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot create {}", folder.display()))?;
        }
        let name = command.get_name().to_owned();
        for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
            clap_complete::generate_to(shell, &mut command.clone(), &name, &completions)?;
        }
        command = command.disable_help_subcommand(true);
        command.build();
        write_pages(&command, section, &pages)?;
    }
    Ok(())
}

fn write_pages(command: &clap::Command, section: &str, directory: &Path) -> Result<()> {
    clap_mangen::Man::new(command.clone())
        .section(section)
        .generate_to(directory)?;
    let mut verbs = command.get_subcommands().filter(|verb| !verb.is_hide_set());
    verbs.try_for_each(|verb| write_pages(verb, section, directory))
}
