//! The programs that the benchmarks start, and the image that holds them.

use std::ffi::{CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{chdir, chroot};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::disk::Disk;
use crate::guard::{Cgroup, Mount};
use crate::image::Recipe;
use crate::project;
use crate::shell::{Run, wait_until};

/// A real program at a small, real job.
#[derive(Debug)]
pub struct Workload {
    pub name: &'static str,
    /// With `INPUT` in place of the input.
    words: &'static [&'static str],
    trained_on: &'static str,
    tested_on: &'static str,
}

const fn fixed(name: &'static str, words: &'static [&'static str]) -> Workload {
    varied(name, words, "", "")
}

const fn varied(
    name: &'static str,
    words: &'static [&'static str],
    trained_on: &'static str,
    tested_on: &'static str,
) -> Workload {
    Workload {
        name,
        words,
        trained_on,
        tested_on,
    }
}

#[rustfmt::skip]
pub static ALL: [Workload; 9] = [
    varied("gcc", &["gcc", "-O2", "INPUT", "-o", "/tmp/a.out"], "hello.c", "words.c"),
    fixed("g++", &["g++", "-c", "sort.cc", "-o", "/tmp/sort.o"]),
    varied("pdflatex", &["pdflatex", "-interaction=batchmode", "-output-directory=/tmp", "INPUT"], "note.tex", "letter.tex"),
    fixed("scipy", &["python3", "-c", "import scipy.stats"]),
    varied("script", &["python3", "digest.py", "INPUT"], "march.csv", "april.csv"),
    fixed("java", &["java", "Hello"]),
    varied("chromium", CHROMIUM, "list.html", "table.html"),
    varied("perl", &["pod2man", "INPUT"], "repo/Usage.pm", "repo/Checker.pm"),
    fixed("git", &["git", "-C", "repo", "grep", "--count", "sub"]),
];

/// The editor of the think-time sequence.
#[rustfmt::skip]
pub static EDIT: Workload =
    fixed("vim", &["vim.tiny", "-es", "-c", "%s/words/count/g", "-c", "wq! /tmp/words.c", "words.c"]);

#[rustfmt::skip]
const CHROMIUM: &[&str] = &[
    "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage",
    "--no-first-run", "--disable-background-networking", "--disable-component-update",
    "--disable-sync", "--disable-quic", "--user-data-dir=/tmp/profile", "--dump-dom", "INPUT",
];

pub fn named(name: &str) -> Result<&'static Workload> {
    ALL.iter().find(|it| it.name == name).with_context(|| {
        let names: Vec<_> = ALL.iter().map(|it| it.name).collect();
        format!("the workloads are {}", names.join(", "))
    })
}

impl Workload {
    pub fn training(&self) -> Vec<&'static str> {
        self.on(self.trained_on)
    }

    pub fn test(&self) -> Vec<&'static str> {
        self.on(self.tested_on)
    }

    /// Its name, starred if it is tested on an input that it was not trained on.
    pub fn label(&self) -> String {
        let unseen = self.trained_on != self.tested_on;
        format!("{}{}", self.name, if unseen { r"\*" } else { "" })
    }

    fn on(&self, input: &'static str) -> Vec<&'static str> {
        let fill = |&word| if word == "INPUT" { input } else { word };
        self.words.iter().map(fill).collect()
    }
}

/// The image with all workloads and peers, built if need be.
pub fn image() -> Result<PathBuf> {
    let inputs = project::root().join("xtask/src/bench/inputs");
    #[rustfmt::skip]
    let packages = &[
        "gcc", "g++", "libc6-dev", "make", "texlive-latex-base", "python3-scipy", "git", "perl",
        "openjdk-17-jdk-headless", "chromium", "fonts-dejavu-core", "vim-tiny", "vmtouch", "preload",
    ];
    let hooks = &[
        format!(r#"cp -r '{}' "$1{HOME}""#, inputs.display()),
        format!(r#"chroot "$1" sh {HOME}/prepare.sh"#),
    ];
    let recipe = Recipe {
        file: "root.img",
        packages,
        hooks,
        size: "3G",
    };
    recipe.image()
}

const HOME: &str = "/home/bench";

/// The image, mounted so that programs can run in it.
pub struct Root {
    _tmp: Mount,
    _proc: Mount,
    image: Mount,
    _layers: Vec<Mount>,
}

impl Root {
    pub fn mount_cold(disk: &Disk, point: &Path) -> Result<Self> {
        Self::on(disk.mount_cold(point)?)
    }

    pub fn on(image: Mount) -> Result<Self> {
        let point = image.path();
        Ok(Self {
            _tmp: Mount::new(&["-t", "tmpfs"], "tmpfs", &point.join("tmp"))?,
            _proc: Mount::new(&["-t", "proc"], "proc", &point.join("proc"))?,
            image,
            _layers: Vec::new(),
        })
    }

    /// With an upper layer in memory, as a live system has it.
    pub fn on_overlay(lower: Mount, point: &Path) -> Result<Self> {
        let memory = Mount::new(&["-t", "tmpfs"], "tmpfs", &point.with_extension("upper"))?;
        let mut options = format!("lowerdir={}", lower.path().display());
        for name in ["upperdir", "workdir"] {
            let folder = memory.path().join(name);
            std::fs::create_dir(&folder)?;
            options += &format!(",{name}={}", folder.display());
        }
        let mut root = Self::on(Mount::new(
            &["-t", "overlay", "-o", &options],
            "overlay",
            point,
        )?)?;
        root._layers = vec![lower, memory];
        Ok(root)
    }

    /// From the file `image` in `holder`, as a snap is mounted.
    pub fn in_file(holder: Mount, point: &Path) -> Result<Self> {
        let image = holder.path().join("image");
        let mut root = Self::on(Mount::new(&["-o", "loop,ro"], image, point)?)?;
        root._layers = vec![holder];
        Ok(root)
    }

    pub fn path(&self) -> &Path {
        self.image.path()
    }

    /// Removes what programs have written, so that the next launch does the same work again.
    pub fn empty_tmp(&self) -> Result<()> {
        // Chromium's helpers go on writing for a moment after it has ended.
        wait_until("the image's /tmp to empty", Duration::from_secs(10), || {
            let mut find = Command::new("find");
            find.arg(self.path().join("tmp"));
            Ok(find.args(["-mindepth", "1", "-delete"]).read().is_ok())
        })
    }

    /// Runs `words` in the image, with a fixed environment and no network.
    pub fn command(&self, words: &[&str]) -> Command {
        self.command_under(&[], words)
    }

    /// The same in `group`, which sees no program start but that one.
    pub fn command_in(&self, group: &Cgroup, words: &[&str]) -> Result<Command> {
        let mut command = offline(words[0].as_ref());
        group.enter(command.args(&words[1..]))?;
        let root = CString::new(self.path().as_os_str().as_bytes())?;
        let home = CString::new(HOME)?;
        let enter = move || Ok(chroot(&root).and_then(|()| chdir(&home))?);
        // SAFETY: the closure makes two system calls and allocates nothing.
        unsafe { command.pre_exec(enter) };
        Ok(command)
    }

    /// The same, started by a `wrapper` of this machine such as `forefetch record --`.
    pub fn command_under(&self, wrapper: &[&OsStr], words: &[&str]) -> Command {
        // Unlike chroot(1), this can also set the working folder. It makes no namespace.
        let enter = ["unshare", "--wd", HOME, "--root"].map(AsRef::as_ref);
        let line = [wrapper, &enter].concat();
        let mut command = offline(line[0]);
        command.args(&line[1..]).arg(self.path()).args(words);
        command
    }
}

fn offline(program: &OsStr) -> Command {
    let mut command = Command::new(program);
    command
        .env_clear()
        .envs([("PATH", "/usr/bin"), ("HOME", "/tmp"), ("LANG", "C.UTF-8")])
        .stdin(Stdio::null());
    // SAFETY: a new network namespace affects neither descriptors nor memory.
    let leave_network = || Ok(unsafe { unshare_unsafe(UnshareFlags::NEWNET) }?);
    // SAFETY: the closure makes one system call and allocates nothing.
    unsafe { command.pre_exec(leave_network) };
    command
}
