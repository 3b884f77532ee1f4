//! Which packs have been taken in, as a folder with an empty file for each.
//!
//! An empty file cannot be damaged, so this outlasts the loss of the table and the bookmark. The
//! packs are then taken in again, but for those from which `forget` may have removed a name.

use std::fs;
use std::io;
use std::path::PathBuf;

/// Ends the mark of a pack that was in the table during a `forget`.
const FINAL: &str = ".final";

pub struct Marks(pub PathBuf);

impl Marks {
    /// The checksums of the packs that are not to be taken in.
    pub fn packs(&self, has_table: bool) -> impl Iterator<Item = u32> {
        let marks = self.list().unwrap_or_default().into_iter();
        marks.filter(move |it| has_table || it.1).map(|it| it.0)
    }

    /// `packs` are those of the table that has just been saved.
    pub fn set(&self, packs: &[u32]) -> io::Result<()> {
        let marks = self.list()?;
        for &(lost, _) in marks.iter().filter(|it| !it.1 && !packs.contains(&it.0)) {
            fs::remove_file(self.path(lost, false))?;
        }
        let is_new = |pack: &u32| marks.iter().all(|it| it.0 != *pack);
        self.create(packs.iter().copied().filter(is_new), false)
    }

    /// Keeps `packs`, and all that have a mark, from ever being taken in again.
    pub fn make_final(&self, packs: &[u32]) -> io::Result<()> {
        let open = self.list()?.into_iter().filter(|it| !it.1).map(|it| it.0);
        let open: Vec<u32> = open.collect();
        self.create(open.iter().chain(packs).copied(), true)?;
        (open.iter()).try_for_each(|&pack| fs::remove_file(self.path(pack, false)))
    }

    fn create(&self, packs: impl Iterator<Item = u32>, is_final: bool) -> io::Result<()> {
        for pack in packs {
            store::trace::create_folder(&self.0)?;
            store::atomic::write(&self.path(pack, is_final), b"", 0o600)?;
        }
        Ok(())
    }

    fn path(&self, pack: u32, is_final: bool) -> PathBuf {
        let ending = if is_final { FINAL } else { "" };
        self.0.join(format!("{pack:08x}{ending}"))
    }

    /// Each checksum, and whether its mark is final.
    fn list(&self) -> io::Result<Vec<(u32, bool)>> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?.collect::<io::Result<Vec<_>>>()?,
        };
        let parse = |entry: &fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let pack = u32::from_str_radix(name.get(..8)?, 16).ok()?;
            let is_final = name.ends_with(FINAL);
            (entry.path() == self.path(pack, is_final)).then_some((pack, is_final))
        };
        Ok(entries.iter().filter_map(parse).collect())
    }
}
