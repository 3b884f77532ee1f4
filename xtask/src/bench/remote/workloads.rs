//! The programs, each with a tree of its own that is made once. Their interpreters are local.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;

use crate::guard::Scratch;
use crate::project;
use crate::shell::{self, Run};

const PYTHON: &str = "/usr/bin/python3";
const FOLDERS: usize = 10;
const FILES_IN_FOLDER: usize = 500;

const READ_ALL: &str = "import os, sys
for folder in sorted(os.listdir(sys.argv[1])):
    for name in sorted(os.listdir(f'{sys.argv[1]}/{folder}')):
        open(f'{sys.argv[1]}/{folder}/{name}', 'rb').read()";
const LINT: &str = "const { Linter } = require(process.argv[1] + '/node_modules/eslint');
new Linter().getRules()";
const DOWNLOAD: &str = "import sys, huggingface_hub
huggingface_hub.snapshot_download('openai-community/gpt2', local_dir=sys.argv[1],
    allow_patterns=['*.json', '*.txt', 'model.safetensors'], ignore_patterns=['onnx/*'])";
const ANSWER: &str = "import sys, transformers
tokenizer = transformers.AutoTokenizer.from_pretrained(sys.argv[1] + '/gpt2')
model = transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1] + '/gpt2')
model.generate(**tokenizer('A cold start', return_tensors='pt'), max_new_tokens=4)";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// `import pandas`
    Pandas,
    /// `import numpy`, which is small enough for an emulated processor
    Numpy,
    /// Node loads ESLint and its rules
    Eslint,
    /// One pass over 5,000 files of 4 to 28 KiB
    Files,
    /// The first words from GPT-2, with torch and transformers
    Gpt2,
}

impl Workload {
    /// Its tree, made if it is not there.
    pub fn tree(self) -> Result<PathBuf> {
        let tree = project::data()?
            .join("remote")
            .join(crate::report::name(self));
        if !tree.exists() {
            eprintln!("xtask: making {}", tree.display());
            let scratch = Scratch::new()?;
            self.fill(&scratch.join("tree"))?;
            fs::create_dir_all(tree.with_file_name(""))?;
            fs::rename(scratch.join("tree"), &tree)?;
        }
        Ok(tree)
    }

    pub fn imports_python(self) -> bool {
        matches!(self, Self::Pandas | Self::Numpy | Self::Gpt2)
    }

    /// With its tree at `top`.
    pub fn command(self, top: &Path) -> Command {
        let (program, flag, script) = match self {
            Self::Pandas => (PYTHON, "-c", "import pandas"),
            Self::Numpy => (PYTHON, "-c", "import numpy"),
            Self::Eslint => ("node", "-e", LINT),
            Self::Files => (PYTHON, "-c", READ_ALL),
            Self::Gpt2 => (PYTHON, "-c", ANSWER),
        };
        let mut command = Command::new(program);
        command.args([flag, script]).arg(top).stdin(Stdio::null());
        command.env("PYTHONPATH", top.join("site"));
        command.env("HF_HUB_OFFLINE", "1");
        command
    }

    fn fill(self, tree: &Path) -> Result<()> {
        match self {
            Self::Pandas => pip_install(tree, &["pandas"]),
            Self::Numpy => pip_install(tree, &["numpy"]),
            Self::Eslint => {
                if Command::new("npm").arg("--version").read().is_err() {
                    shell::install(&["nodejs", "npm"])?;
                }
                let mut npm = Command::new("npm");
                npm.args(["install", "--no-bin-links", "eslint@8", "--prefix"]);
                npm.arg(tree).read().map(drop)
            }
            Self::Files => write_files(tree),
            Self::Gpt2 => {
                pip_install(tree, &["torch", "transformers"])?;
                let mut python = Command::new(PYTHON);
                python.args(["-c", DOWNLOAD]).arg(tree.join("gpt2"));
                python.env("PYTHONPATH", tree.join("site")).read().map(drop)
            }
        }
    }
}

fn pip_install(tree: &Path, packages: &[&str]) -> Result<()> {
    shell::install(&["python3-pip"])?;
    let mut pip = Command::new(PYTHON);
    pip.args(["-m", "pip", "install", "--no-cache-dir", "--target"]);
    pip.arg(tree.join("site")).args(packages).read().map(drop)
}

fn write_files(tree: &Path) -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    for folder in (0..FOLDERS).map(|it| tree.join(format!("class-{it}"))) {
        fs::create_dir_all(&folder)?;
        for number in 0..FILES_IN_FOLDER {
            let mut bytes = vec![0; random.usize(4 << 10..28 << 10)];
            random.fill(&mut bytes);
            fs::write(folder.join(format!("{number:04}.jpg")), bytes)?;
        }
    }
    Ok(())
}
