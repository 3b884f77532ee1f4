//! `forefetch manual`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap_complete::Shell;

/// Where Debian's shells look, below `/usr/share`.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "forefetch"),
    (Shell::Fish, "fish/vendor_completions.d", "forefetch.fish"),
    (Shell::Zsh, "zsh/vendor-completions", "_forefetch"),
];

/// Write the man pages and shell completions, for packagers
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder that stands for /usr/share
    folder: PathBuf,
}

pub fn run(args: Args, command: fn() -> clap::Command) -> Result<ExitCode> {
    write(&args.folder, command)
        .with_context(|| format!("cannot write to {}", args.folder.display()))?;
    Ok(ExitCode::SUCCESS)
}

fn write(share: &Path, command: fn() -> clap::Command) -> std::io::Result<()> {
    let pages = share.join("man/man1");
    fs::create_dir_all(&pages)?;
    clap_mangen::generate_to(command(), pages)?;
    for (shell, folder, file) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command(), "forefetch", &mut script);
        fs::create_dir_all(share.join(folder))?;
        fs::write(share.join(folder).join(file), script)?;
    }
    Ok(())
}
