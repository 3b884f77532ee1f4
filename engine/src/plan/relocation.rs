//! Finds a learned file again under another name: in a new release's folder, or with a new version
//! number in it.

use std::hash::{BuildHasher, Hasher};

use crate::Name;
use crate::filter::below;
use crate::table::{File, FileId};
use crate::tuning::plan::SEARCHED_NAMESAKES;

/// Says that what was learned at or below one path now lies at another.
#[derive(Clone, Debug, PartialEq)]
pub struct Binding {
    learned: Name,
    real: Name,
}

impl Binding {
    /// The widest that takes `learned` to `real`. Equal paths bind their folder.
    pub fn between(learned: &Name, real: &Name) -> Self {
        let same = components(learned).zip(components(real));
        let same = same.take_while(|(a, b)| a == b).map(|(a, _)| a.len() + 1);
        let suffix: usize = same
            .take(if learned == real { 1 } else { usize::MAX })
            .sum();
        let prefix = |name: &Name| {
            let bytes = name.as_bytes();
            Name::new(&bytes[..bytes.len().saturating_sub(suffix)])
        };
        Self {
            learned: prefix(learned),
            real: prefix(real),
        }
    }

    pub fn covers(&self, learned: &Name) -> bool {
        below(learned.as_bytes(), self.learned.as_bytes()).is_some()
    }
}

/// The bindings of one launch. The deepest that covers a name counts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Bindings(Vec<Binding>);

impl Bindings {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, binding: Binding) {
        self.0.retain(|it| it.learned != binding.learned);
        self.0.push(binding);
    }

    /// Where the file is that was learned as `learned`, if it has moved.
    pub fn real(&self, learned: &Name) -> Option<Name> {
        replace_prefix(learned, self.0.iter().map(|it| (&it.learned, &it.real)))
    }

    /// The name under which `real` was learned, if it has moved.
    pub fn learned(&self, real: &Name) -> Option<Name> {
        replace_prefix(real, self.0.iter().map(|it| (&it.real, &it.learned)))
    }
}

fn replace_prefix<'a>(
    name: &Name,
    pairs: impl Iterator<Item = (&'a Name, &'a Name)>,
) -> Option<Name> {
    let covering = pairs.filter(|(from, _)| below(name.as_bytes(), from.as_bytes()).is_some());
    let (from, to) = covering.max_by_key(|(from, _)| from.as_bytes().len())?;
    let rest = &name.as_bytes()[from.as_bytes().len()..];
    (from != to).then(|| Name::new(&[to.as_bytes(), rest].concat()))
}

/// A table's files by their names without version numbers, together with either their folder's
/// name or their size. The name alone says too little: every package has an `__init__.py`.
#[derive(Debug, Default)]
pub struct Namesakes(Vec<(u32, FileId)>);

impl Namesakes {
    pub fn new(files: &[File]) -> Self {
        let mut entries = Vec::with_capacity(2 * files.len());
        for (file, id) in files.iter().zip(0..) {
            let size = file.version.map(|it| it.size);
            entries.extend(keys(&file.path, size).map(|key| (key, FileId(id))));
        }
        entries.sort_unstable();
        entries.shrink_to_fit();
        Self(entries)
    }

    pub fn of(&self, path: &Name, size: Option<u64>) -> impl Iterator<Item = FileId> {
        keys(path, size).flat_map(|key| {
            let from = self.0[self.0.partition_point(|it| it.0 < key)..].iter();
            let same = from.map_while(move |&(other, file)| (other == key).then_some(file));
            same.take(SEARCHED_NAMESAKES)
        })
    }
}

/// Orders namesakes by how much speaks for each being the file at `path`.
pub fn likeness(file: &File, path: &Name, size: Option<u64>) -> (usize, bool, usize) {
    let pairs = || components(&file.path).zip(components(path));
    (
        pairs().take_while(|(a, b)| words(a).eq(words(b))).count(),
        size.is_some() && file.version.map(|it| it.size) == size,
        pairs().take_while(|(a, b)| a == b).count(),
    )
}

fn keys(path: &Name, size: Option<u64>) -> impl Iterator<Item = u32> + use<> {
    let mut parts = components(path);
    let (name, folder) = (parts.next().unwrap_or_default(), parts.next());
    let mut hasher = foldhash::fast::FixedState::default().build_hasher();
    let count = words(name).inspect(|word| hasher.write(word)).count();
    let by_size = size.filter(|&it| it > 0).map(|size| {
        let mut hasher = hasher.clone();
        hasher.write_u64(size);
        hasher.finish() as u32
    });
    hasher.write_u8(b'/');
    words(folder.unwrap_or_default()).for_each(|word| hasher.write(word));
    let keys = [hasher.finish() as u32].into_iter().chain(by_size);
    keys.filter(move |_| count > 0)
}

/// From the last to the first.
fn components(path: &Name) -> impl Iterator<Item = &[u8]> {
    path.as_bytes().rsplit(|&byte| byte == b'/')
}

/// The words of a name, less the numbers at their ends. One with a digit inside is a hash.
fn words(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    let tokens = name.split(u8::is_ascii_punctuation);
    tokens.filter_map(|token| {
        let word = &token[..=token.iter().rposition(|byte| !byte.is_ascii_digit())?];
        let is_hash = word.iter().any(u8::is_ascii_digit)
            || word.len() < token.len() && word.iter().all(u8::is_ascii_hexdigit);
        (!is_hash).then_some(word)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn are_namesakes(learned: &str, real: &str) -> bool {
        let namesakes = Namesakes::new(&[File::unversioned(learned.into())]);
        namesakes.of(&real.into(), None).next().is_some()
    }

    #[test]
    fn version_numbers_and_hashes_do_not_tell_names_apart() {
        for (learned, real) in [
            ("/opt/releases/1.0/app", "/opt/releases/1.1/app"),
            ("/snap/editor/98/start", "/snap/editor/104/start"),
            ("/lib/libz.so.1.2.13", "/lib/libz.so.1.3"),
            ("/l/libblas64_p-0cf96a72.so", "/l/libblas64_p-fecdab12.so"),
            ("/s/0c7q2j-tool-1.2/run", "/s/zk19ab-tool-1.3/run"),
        ] {
            assert!(are_namesakes(learned, real), "{learned}");
        }
        assert!(!are_namesakes("/a/x/__init__.py", "/a/y/__init__.py"));
        assert!(!are_namesakes("/objects/12/3fa9c1", "/objects/13/77b0e2"));
    }

    #[test]
    fn the_deepest_binding_moves_a_name_there_and_back() {
        let mut bindings = Bindings::default();
        let mut bind = |a: &str, b: &str| bindings.insert(Binding::between(&a.into(), &b.into()));
        bind("/usr/bin/tool", "container:/usr/bin/tool");
        bind("/app/1.0/lib/a.py", "/app/1.1/lib/a.py");
        bind("/app/1.0/share/b", "/app/1.0/share/b");
        for (learned, real) in [
            ("/etc/hosts", "container:/etc/hosts"),
            ("/app/1.0/main.py", "/app/1.1/main.py"),
            ("/app/1.00/main.py", "container:/app/1.00/main.py"),
        ] {
            assert_eq!(bindings.real(&learned.into()), Some(real.into()));
            assert_eq!(bindings.learned(&real.into()), Some(learned.into()));
        }
        assert_eq!(bindings.real(&"/app/1.0/share/c".into()), None);
    }
}
