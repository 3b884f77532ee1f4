//! Checks that no source files of the workspace import each other in a cycle.
//!
//! A file imports another if one of its paths, in a `use` or inline, leads to an item that the
//! other defines. Re-exports are followed. `mod` lines and test code do not count.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};

use crate::project;

/// The segments of a path, or of a module's place below its crate's root.
type Segments = Vec<String>;

#[derive(Default)]
struct Module {
    file: PathBuf,
    /// What each name that a `use` brings in stands for.
    imports: BTreeMap<String, Segments>,
    /// The modules that it imports with `*`.
    globs: Vec<Segments>,
    defined: BTreeSet<String>,
    paths: Vec<Segments>,
}

/// Words, `::` and single characters, without literals.
fn flatten(stream: TokenStream, tokens: &mut Vec<String>) {
    let mut trees = stream.into_iter();
    while let Some(tree) = trees.next() {
        match tree {
            TokenTree::Group(group) => {
                let [open, close] = match group.delimiter() {
                    Delimiter::Brace => ["{", "}"],
                    Delimiter::Bracket => ["[", "]"],
                    _ => ["(", ")"],
                };
                tokens.push(open.into());
                flatten(group.stream(), tokens);
                tokens.push(close.into());
            }
            TokenTree::Punct(it) if it.as_char() == ':' && it.spacing() == Spacing::Joint => {
                tokens.extend(trees.next().map(|second| format!(":{second}")));
            }
            TokenTree::Literal(_) => {}
            other => tokens.push(other.to_string()),
        }
    }
}

/// What follows the item, field or statement that `tokens` begin with.
fn skip_item<'a>(tokens: &'a [&'a str]) -> &'a [&'a str] {
    let mut depth = 0;
    let end = tokens.iter().position(|&token| {
        depth += i32::from("{([".contains(token)) - i32::from("})]".contains(token));
        depth <= 0 && "};,".contains(token)
    });
    &tokens[end.map_or(tokens.len(), |end| end + 1)..]
}

impl Module {
    /// Returns the module, and the names of the children that have files of their own.
    fn parse(file: &Path) -> (Self, Vec<String>) {
        let text = fs::read_to_string(file).unwrap();
        let (mut module, mut children) = (Self::default(), Vec::new());
        module.file = file.to_owned();
        let mut tokens = Vec::new();
        flatten(text.parse().unwrap(), &mut tokens);
        let mut rest = &Vec::from_iter(tokens.iter().map(String::as_str))[..];
        while !rest.is_empty() {
            rest = match rest {
                ["#", "[", "cfg", "(", "test", ")", "]", rest @ ..] => skip_item(rest),
                ["pub", "(", "in", rest @ ..] => {
                    &rest[rest.iter().take_while(|&&it| it != ")").count()..]
                }
                ["mod", name, ";", rest @ ..] => {
                    children.push((*name).to_owned());
                    rest
                }
                ["use", rest @ ..] if rest[0] != "<" => module.parse_use(Vec::new(), rest),
                ["const" | "static", rest @ ..] if matches!(rest[0], "fn" | "mut") => rest,
                [
                    "struct" | "enum" | "trait" | "type" | "fn" | "const" | "static" | "mod",
                    name,
                    rest @ ..,
                ] => {
                    module.defined.insert((*name).to_owned());
                    rest
                }
                [first, "::", ..] => {
                    let pairs = rest[1..].chunks_exact(2).take_while(|pair| pair[0] == "::");
                    let path = [*first].into_iter().chain(pairs.map(|pair| pair[1]));
                    let path: Segments = path.map(String::from).collect();
                    let length = 2 * path.len() - 1;
                    module.paths.push(path);
                    &rest[length..]
                }
                _ => &rest[1..],
            };
        }
        (module, children)
    }

    /// Takes one tree of a `use`, below `path`, and returns what follows it.
    fn parse_use<'a>(&mut self, mut path: Segments, tokens: &'a [&'a str]) -> &'a [&'a str] {
        let (name, alias, rest) = match tokens {
            ["{", ..] => {
                let mut rest = tokens;
                while rest[0] != "}" && rest[1] != "}" {
                    rest = self.parse_use(path.clone(), &rest[1..]);
                }
                return &rest[1 + usize::from(rest[0] != "}")..];
            }
            ["::", rest @ ..] => return self.parse_use(path, rest),
            [name, "::", rest @ ..] => {
                path.push((*name).to_owned());
                return self.parse_use(path, rest);
            }
            [name, "as", alias, rest @ ..] => (*name, Some(*alias), rest),
            _ => (tokens[0], None, &tokens[1..]),
        };
        path.extend((name != "self" && name != "*").then(|| name.to_owned()));
        match name {
            "*" => self.globs.push(path.clone()),
            _ => {
                let alias = alias.unwrap_or(&path[path.len() - 1]).to_owned();
                self.imports.insert(alias, path.clone());
            }
        }
        self.paths.push(path);
        rest
    }
}

#[derive(Default)]
struct Crate(BTreeMap<Segments, Module>);

impl Crate {
    fn load(&mut self, place: Segments, file: &Path) {
        let (module, children) = Module::parse(file);
        let folder = match place.is_empty() || file.ends_with("mod.rs") {
            true => file.with_file_name(""),
            false => file.with_extension(""),
        };
        for child in children {
            let files =
                [format!("{child}.rs"), format!("{child}/mod.rs")].map(|it| folder.join(it));
            if let Some(file) = files.iter().find(|file| file.exists()) {
                self.load([&place[..], &[child]].concat(), file);
            }
        }
        self.0.insert(place, module);
    }

    /// The module that defines what `path` names in the module `from`, unless another crate does.
    fn resolve(&self, from: &[String], path: &[String], hops: u32) -> Option<Segments> {
        let Some((first, rest)) = path.split_first() else {
            return Some(from.to_vec());
        };
        let (module, child) = (&self.0[from], [from, &path[..1]].concat());
        match first.as_str() {
            "crate" => self.resolve(&[], rest, hops),
            "self" => self.resolve(from, rest, hops),
            "super" => self.resolve(from.split_last()?.1, rest, hops),
            _ if self.0.contains_key(&child) => self.resolve(&child, rest, hops),
            // An import such as `use anyhow::anyhow` leads to itself.
            _ if module.imports.contains_key(first) => {
                let path = [&module.imports[first], rest].concat();
                self.resolve(from, &path, hops.checked_sub(1)?)
            }
            _ if module.defined.contains(first) => Some(from.to_vec()),
            _ => (module.globs.iter().filter(|glob| glob[0] != *first))
                .find_map(|glob| self.resolve(from, &[glob, path].concat(), hops.checked_sub(1)?)),
        }
    }

    /// The files that `from` imports.
    fn imported_by(&self, from: &[String]) -> BTreeSet<&Path> {
        let paths = self.0[from].paths.iter();
        let places = paths.filter_map(|path| self.resolve(from, path, 6));
        places.map(|place| &*self.0[&place].file).collect()
    }
}

/// Describes each strongly connected group of files in the crate at `root`, with its imports.
fn cycles(root: &Path) -> BTreeSet<String> {
    let mut modules = Crate::default();
    modules.load(Vec::new(), root);
    let imports: BTreeMap<&Path, BTreeSet<&Path>> = (modules.0.iter())
        .map(|(place, module)| (&*module.file, modules.imported_by(place)))
        .collect();
    let mut reachable = BTreeMap::new();
    for &file in imports.keys() {
        let (mut found, mut pending) = (BTreeSet::new(), vec![file]);
        while let Some(next) = pending.pop() {
            pending.extend(imports[next].iter().filter(|&&other| found.insert(other)));
        }
        reachable.insert(file, found);
    }
    let name = |file: &Path| {
        file.strip_prefix(root.with_file_name(""))
            .unwrap()
            .display()
            .to_string()
    };
    let describe = |file: &Path| {
        let mut group = reachable[file].clone();
        group.retain(|other| reachable[other].contains(file));
        let line = |&member: &&Path| {
            let others = imports[member]
                .intersection(&group)
                .filter(|&&other| other != member);
            let others: Vec<String> = others.map(|other| name(other)).collect();
            format!("  {} -> {}\n", name(member), others.join(", "))
        };
        (group.len() > 1).then(|| group.iter().map(line).collect())
    };
    imports.keys().filter_map(|file| describe(file)).collect()
}

/// The root files of the crates and programs in and below `folder`.
fn roots(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let found = entries.flat_map(|entry| match entry.file_name().to_str() {
        Some("lib.rs" | "main.rs") => vec![entry.path()],
        _ if folder.ends_with("bin") && entry.path().is_file() => vec![entry.path()],
        _ => roots(&entry.path()),
    });
    found.collect()
}

#[test]
fn no_files_import_each_other_in_a_cycle() {
    let members = fs::read_dir(project::root()).unwrap().flatten();
    let crates = members.map(|entry| entry.path()).chain([project::root()]);
    let mut report = String::new();
    for root in crates.flat_map(|folder| roots(&folder.join("src"))) {
        for cycle in cycles(&root) {
            report += &format!("in the crate of {}:\n{cycle}", root.display());
        }
    }
    assert!(report.is_empty(), "files import each other\n{report}");
}

#[test]
fn a_cycle_is_found_through_a_re_export_but_not_through_tests_or_text() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in [
        (
            "lib.rs",
            "mod a; mod b; mod c; pub use self::{b::*, c::C}; struct Top;",
        ),
        (
            "a.rs",
            "use crate::{B as Other,}; pub fn f() { Other('\"', super::C) }",
        ),
        ("b.rs", "pub struct B; fn g() { crate::a::f() }"),
        (
            "c.rs",
            "pub struct C; // crate::Top\n#[cfg(test)] mod tests { use crate::Top; }",
        ),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
    }
    let found = Vec::from_iter(cycles(&folder.path().join("lib.rs")));
    assert_eq!(found, ["  a.rs -> b.rs\n  b.rs -> a.rs\n"]);
}
