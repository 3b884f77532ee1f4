//! A folder with private files, and the many ways to them.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use fastrand::Rng;
use tempfile::TempDir;

use crate::common::{install, scratch};

/// Is in the name of everything private, and of nothing else.
pub const SECRET: &str = "Zq7x";
pub const PUBLIC: &str = "shopping";

const LINKS: [(&str, &str); 5] = [
    ("shortcut", "data/Private"),
    ("above", "data"),
    ("chain", "above/../shortcut/"),
    ("data/Private/self", "."),
    ("Zq7x.txt", "chain/Zq7x.txt"),
];
const WAYS: [&str; 7] = [
    "data/Private",
    "shortcut",
    "$PWD/above/Private",
    "chain/self",
    "data/../data/./Private",
    "above//Private/Zq7x.d/..",
    "passing",
];
/// `@` stands for a way into the private folder.
const USES: [&str; 10] = [
    "cat @/Zq7x.txt",
    "cat @/Zq7x.absent",
    "test -e @/Zq7x.d/Zq7x.deep",
    "ls -lR @/",
    "(cd @ && cat Zq7x.txt)",
    "@/Zq7x-tool shopping",
    "@/Zq7x.sh",
    "@/Zq7x.missing",
    "echo >@/Zq7x.new",
    "cat Zq7x.txt",
];

pub struct Home(TempDir);

impl Home {
    pub fn new() -> Self {
        let home = Self(scratch());
        fs::create_dir_all(home.path("data/Private/Zq7x.d")).unwrap();
        for name in [
            "data/Private/Zq7x.txt",
            "data/Private/Zq7x.d/Zq7x.deep",
            PUBLIC,
        ] {
            fs::write(home.path(name), "text").unwrap();
        }
        fs::write(
            home.path("script"),
            "#!/bin/sh\ncat shopping\ncat shopping\n",
        )
        .unwrap();
        install(home.path("script"), &home.path("data/Private/Zq7x.sh"));
        install("/bin/cat", &home.path("data/Private/Zq7x-tool"));
        for (link, target) in LINKS {
            symlink(target, home.path(link)).unwrap();
        }
        home
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(name)
    }

    /// One of the ways to name the private folder.
    pub fn pattern(&self, number: u64) -> String {
        let patterns = ["data/Private", "*/Private", "shortcut", "above/Priv*"];
        let pattern = self.path(patterns[number as usize % patterns.len()]);
        pattern.to_str().unwrap().into()
    }

    /// Uses the private files in every manner, by random ways. One of those is a link that it
    /// makes, and removes again.
    pub fn script(random: &mut Rng) -> String {
        let mut uses = USES.repeat(3);
        random.shuffle(&mut uses);
        let lines = uses
            .iter()
            .map(|it| it.replace('@', random.choice(WAYS).unwrap()));
        let lines = lines.collect::<Vec<_>>().join("\n");
        format!(
            "ln -s data/Private passing; cat passing/Zq7x.txt\n{lines}\nrm passing; cat {PUBLIC}"
        )
    }
}
