//! How each image builder wants a file named.

/// mksquashfs writes the highest priority first, and gives 0 to the files that are not named.
const HIGHEST_PRIORITY: usize = i16::MAX as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// One name a line, for `tar --verbatim-files-from`, and through it mke2fs and mkfs.erofs
    List,
    /// A sort file for `mksquashfs -sort`
    Mksquashfs,
    /// A record for `ctr-remote images convert --estargz-record-in`
    Estargz,
}

impl Format {
    /// The entry for the relative `path` at `rank` in the order, or why there can be none.
    pub fn entry(
        self,
        path: &[u8],
        rank: usize,
        ends_with_null: bool,
    ) -> Result<Vec<u8>, &'static str> {
        match self {
            Self::List if ends_with_null => Ok([path, b"\0"].concat()),
            Self::List if path.contains(&b'\n') => Err("it has a line break; use --null"),
            // Even a tar that is not told `--verbatim-files-from` must find no option here.
            Self::List
                if path.starts_with(b"-") || path.first().is_some_and(|&it| is_space(it)) =>
            {
                Ok([b"./", path, b"\n"].concat())
            }
            Self::List => Ok([path, b"\n"].concat()),
            Self::Mksquashfs if path.contains(&b'\n') => {
                Err("a sort file cannot hold a line break")
            }
            Self::Mksquashfs if path.ends_with(b"/*") => {
                Err("mksquashfs would take it for its folder")
            }
            Self::Mksquashfs => {
                let escaped = path.iter().flat_map(|&byte| {
                    let is_special = is_space(byte) || b"\\#".contains(&byte);
                    is_special.then_some(b'\\').into_iter().chain([byte])
                });
                let priority = HIGHEST_PRIORITY.saturating_sub(rank).max(1);
                Ok(escaped.chain(format!(" {priority}\n").bytes()).collect())
            }
            Self::Estargz => {
                let path = str::from_utf8(path).map_err(|_| "a record holds only UTF-8")?;
                Ok(format!("{}\n", serde_json::json!({ "path": path })).into())
            }
        }
    }
}

/// As C's `isspace`, which also counts the vertical tab.
fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_beyond_the_priorities_still_come_before_unnamed_ones() {
        let entry = |rank: usize| Format::Mksquashfs.entry(b"a", rank, false).unwrap();
        assert_eq!([entry(0), entry(40_000)], [&b"a 32767\n"[..], b"a 1\n"]);
    }
}
