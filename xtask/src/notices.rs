//! The licence notices of all that is linked into a program.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::arch::Arch;
use crate::project;
use crate::shell::Run;

/// What the file is called in each package.
pub const FILE: &str = "THIRD-PARTY-NOTICES";

/// For `forefetch-exec` alone.
pub fn of_launcher(arch: Arch) -> Result<String> {
    of(&["forefetch-exec"], arch)
}

/// For `forefetch` with its probe, and `forefetch-exec`.
pub fn of_all(arch: Arch) -> Result<String> {
    of(&["forefetch", "forefetch-probe"], arch)
}

fn of(packages: &[&str], arch: Arch) -> Result<String> {
    let mut text = format!(
        "forefetch is under the MIT or the Apache-2.0 licence. It contains the following works of others.\n\n{}",
        glibc(arch)?
    );
    let sysroot = PathBuf::from(Command::new("rustc").args(["--print", "sysroot"]).read()?);
    let library = fs::read_to_string(sysroot.join("share/doc/rust/COPYRIGHT-library.html"));
    let summary = "Copyright The Rust Project Developers, under the MIT or the Apache-2.0 licence.";
    text += &section(
        "The Rust standard library",
        &library.map_or(summary.into(), |it| without_tags(&it)),
    );

    let linked = linked_crates(packages, arch)?;
    let mut cargo = project::cargo();
    cargo.args([
        "metadata",
        "--format-version=1",
        "--locked",
        "--all-features",
        "--filter-platform",
    ]);
    let metadata: Value = serde_json::from_str(&cargo.arg(arch.triple()).read()?)?;
    // Many crates have the same text.
    let mut users: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for package in metadata["packages"]
        .as_array()
        .context("cargo lists no packages")?
    {
        let field = |name: &str| package[name].as_str().unwrap_or_default();
        let name = format!("{} v{}", field("name"), field("version"));
        if package["source"].is_null() || !linked.contains(&name) {
            continue;
        }
        let mut texts = licence_texts(&Path::new(field("manifest_path")).with_file_name(""), 1)?;
        if texts.is_empty() {
            let authors = package["authors"].as_array().into_iter().flatten();
            let authors: Vec<&str> = authors.filter_map(Value::as_str).collect();
            texts.push(format!(
                "Published without a licence file. Authors: {}",
                authors.join(", ")
            ));
        }
        for text in texts {
            users
                .entry(text)
                .or_default()
                .insert(format!("{name} ({})", field("license")));
        }
    }
    for (licence, crates) in users {
        text += &section(&Vec::from_iter(crates).join("\n"), &licence);
    }
    Ok(text)
}

/// Each as `NAME vVERSION`.
fn linked_crates(packages: &[&str], arch: Arch) -> Result<BTreeSet<String>> {
    let mut tree = project::cargo();
    tree.args([
        "tree",
        "--locked",
        "--all-features",
        "--prefix=none",
        "--edges=normal,no-proc-macro",
    ]);
    tree.args(["--target", &arch.triple()]);
    let lines = tree
        .args(packages.iter().flat_map(|it| ["--package", it]))
        .read()?;
    let name = |line: &str| Vec::from_iter(line.split(' ').take(2)).join(" ");
    Ok(lines.lines().map(name).collect())
}

/// A crate that bundles a C library has that one's licence one folder down.
fn licence_texts(folder: &Path, depth: u32) -> Result<Vec<String>> {
    let mut texts = Vec::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .to_uppercase();
        let is_licence = ["LICEN", "COPYING", "COPYRIGHT", "NOTICE", "UNLICENSE"]
            .iter()
            .any(|it| name.starts_with(it));
        if path.is_dir() && depth > 0 {
            texts.extend(licence_texts(&path, depth - 1)?);
        } else if path.is_file() && is_licence && !name.ends_with(".RS") {
            texts.push(String::from_utf8_lossy(&fs::read(path)?).trim().into());
        }
    }
    Ok(texts)
}

fn glibc(arch: Arch) -> Result<String> {
    let package = match arch.is_foreign() {
        true => format!("libc6-dev-{}-cross", arch.name()),
        false => "libc6-dev".into(),
    };
    let version = Command::new("dpkg-query")
        .args(["--show", "--showformat=${Version}", &package])
        .read()?;
    let mut text = format!(
        "forefetch-exec is statically linked with the GNU C Library, from Debian's {package} {version},\n\
         under the GNU Lesser General Public License 2.1 or later. Its source is Debian's source package\n\
         glibc. To link forefetch-exec with another version, install that and run `cargo xtask launcher`\n\
         in forefetch's source. It also has parts of libgcc, under the GCC Runtime Library Exception.\n"
    );
    for path in [
        "/usr/share/doc/libc6/copyright",
        "/usr/share/common-licenses/LGPL-2.1",
    ] {
        let licence = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
        write!(text, "\n{licence}")?;
    }
    Ok(section("The GNU C Library", &text))
}

fn section(title: &str, text: &str) -> String {
    let rule = "=".repeat(80);
    format!("{rule}\n{title}\n{rule}\n\n{}\n\n", text.trim())
}

fn without_tags(html: &str) -> String {
    let body = html.split_once("<body>").map_or(html, |(_, body)| body);
    let texts = body
        .split('<')
        .map(|it| it.split_once('>').map_or(it, |(_, text)| text));
    let mut text = String::from_iter(texts);
    for (entity, letter) in [
        ("&#34;", "\""),
        ("&#39;", "'"),
        ("&#60;", "<"),
        ("&#62;", ">"),
        ("&#38;", "&"),
    ] {
        text = text.replace(entity, letter);
    }
    let lines = text.lines().map(str::trim).filter(|it| !it.is_empty());
    Vec::from_iter(lines).join("\n")
}
