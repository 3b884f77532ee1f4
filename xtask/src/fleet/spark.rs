//! Spark's programs, set up to listen on loopback only and to write only into a scratch folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;

use crate::guard::Scratch;
use crate::project;
use crate::shell::{self, Run};

pub const LOOPBACK: &str = "127.0.0.1";
const SETTINGS: &str = "spark-defaults.conf";

/// Returns the folder that has `spark-submit`, `ruff` and `mypy`.
pub fn install() -> Result<PathBuf> {
    shell::install(&["openjdk-17-jdk-headless", "python3-venv"])?;
    let folder = project::target().join("spark");
    let wanted = project::root().join("fleet/requirements.txt");
    let installed = folder.join("requirements.txt");
    if fs::read(&installed).ok() != Some(fs::read(&wanted)?) {
        eprintln!(
            "xtask: installing {} into {}",
            wanted.display(),
            folder.display()
        );
        let mut create = Command::new("python3");
        create.args(["-m", "venv", "--clear"]).arg(&folder).read()?;
        let mut pip = Command::new(folder.join("bin/pip"));
        pip.args(["install", "--requirement"]).arg(&wanted).read()?;
        fs::copy(wanted, installed)?;
    }
    Ok(folder.join("bin"))
}

pub struct Spark {
    /// Local mode, until a cluster is started.
    pub master: String,
    /// The working folder of every command.
    pub folder: Scratch,
    tools: PathBuf,
    binary: PathBuf,
}

impl Spark {
    pub fn new(tools: &Path, binary: &Path) -> Result<Self> {
        let folder = Scratch::new()?;
        fs::set_permissions(folder.path(), Permissions::from_mode(0o700))?;
        // Or any user of this machine could have the workers run a program.
        let secret = fs::read_to_string("/proc/sys/kernel/random/uuid")?;
        let settings = format!(
            "spark.authenticate true\nspark.authenticate.secret {secret}\n\
             spark.driver.host {LOOPBACK}\nspark.ui.enabled false\nspark.ui.killEnabled false\n\
             spark.master.rest.enabled false\nspark.sql.catalogImplementation in-memory\n"
        );
        fs::write(folder.join(SETTINGS), settings)?;
        Ok(Self {
            master: "local[2]".into(),
            folder,
            tools: tools.into(),
            binary: binary.into(),
        })
    }

    pub fn command(&self, tool: &str) -> Command {
        let mut path = self.tools.clone().into_os_string();
        path.push(":");
        path.push(std::env::var_os("PATH").unwrap_or_default());
        let mut command = Command::new(self.tools.join(tool));
        command
            .current_dir(self.folder.path())
            .env_remove("SPARK_HOME")
            .env("PATH", path)
            .envs(["SPARK_LOCAL_IP", "SPARK_LOCAL_HOSTNAME"].map(|it| (it, LOOPBACK)))
            .envs(["SPARK_CONF_DIR", "SPARK_LOCAL_DIRS"].map(|it| (it, self.folder.path())))
            .env("PYTHONDONTWRITEBYTECODE", "1")
            .stdin(Stdio::null());
        command
    }

    pub fn job(&self, traces: &str, output: &str) -> Command {
        let mut command = self.submit(&[]);
        command.args([traces, output].map(|it| self.folder.join(it)));
        command.arg("--forefetch").arg(&self.binary);
        command
    }

    /// The job without its arguments. `options` are for Spark.
    pub fn submit(&self, options: &[&str]) -> Command {
        let mut command = self.command("spark-submit");
        command.args(["--master", &self.master]).args(options);
        command.arg(project::root().join("fleet/job.py"));
        command
    }

    /// Gives Spark a file system that renames as S3A does, and returns the folder's URL in that.
    pub fn add_strict_file_system(&self) -> Result<String> {
        let mut python = Command::new(self.tools.join("python3"));
        let home = python.arg(self.tools.join("find_spark_home.py")).read()?;
        Command::new("javac")
            .args(["-proc:none", "-classpath", &format!("{home}/jars/*"), "-d"])
            .arg(self.folder.join("classes"))
            .arg(project::root().join("xtask/src/fleet/StrictRename.java"))
            .read()?;
        let (folder, path) = (self.folder.path().display(), self.folder.join(SETTINGS));
        let more = format!(
            "spark.driver.extraClassPath {folder}/classes\nspark.hadoop.fs.strict.impl StrictRename\n"
        );
        fs::write(&path, fs::read_to_string(&path)? + &more)?;
        Ok(format!("strict:{folder}"))
    }

    pub fn forefetch(&self, words: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command
            .current_dir(self.folder.path())
            .args(words.split(' '));
        command
    }

    pub fn read(&self, name: &str) -> Result<Vec<u8>> {
        Ok(fs::read(self.folder.join(name))?)
    }
}
