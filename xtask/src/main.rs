//! Development tasks, run as `cargo xtask TASK`: one file each, over a few shared helpers.

mod arch;
mod archive;
mod bench;
mod container;
mod deb;
mod demo;
mod disk;
mod dist;
mod fleet;
mod guard;
mod guest;
mod image;
#[cfg(test)]
mod import_cycles;
mod install_check;
mod kills;
mod launcher;
mod link;
mod notices;
mod payload;
mod poll;
mod probe;
mod project;
mod report;
mod rpm;
mod shell;
mod stats;
mod steal;
mod systemd;
mod test;
mod undo;
mod vm;
mod wheel;

use std::process::ExitCode;

use clap::Parser;

/// Development tasks of forefetch.
#[derive(Debug, Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Task {
    Demo(demo::Args),
    Test(test::Args),
    Bench(bench::Args),
    Fleet(fleet::Args),
    Deb(deb::Args),
    Launcher(launcher::Args),
    Wheel(wheel::Args),
    Container(container::Args),
    Dist(dist::Args),
    Systemd(systemd::Args),
    InstallCheck(install_check::Args),
    Probe(probe::Args),
    Vm(vm::Args),
    Kills(kills::Args),
}

impl Task {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(args) => demo::run(args),
            Self::Test(args) => test::run(args),
            Self::Bench(args) => bench::run(args),
            Self::Fleet(args) => fleet::run(args),
            Self::Deb(args) => deb::run(args),
            Self::Launcher(args) => launcher::run(args),
            Self::Wheel(args) => wheel::run(args),
            Self::Container(args) => container::run(args),
            Self::Dist(args) => dist::run(args),
            Self::Systemd(args) => systemd::run(args),
            Self::InstallCheck(args) => install_check::run(args),
            Self::Probe(args) => probe::run(args),
            Self::Vm(args) => vm::run(args),
            Self::Kills(args) => kills::run(args),
        }
    }
}

fn main() -> ExitCode {
    let task = Task::parse();
    match undo::undo_on_signals().and_then(|()| task.run()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}
