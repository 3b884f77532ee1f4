//! Tells when the command waits for a file that its pack lacks.
//!
//! Then the replay must give way. Where the command waits for a packed file, it has overtaken the
//! replay, which must hurry.

use std::path::Path;

use engine::Name;
use engine::filter::below;
use foldhash::{HashMap, HashSet};
use rustix::process::Pid;

use crate::process::{self, Fields};

pub struct Waits {
    /// With links resolved, as `/proc` gives paths.
    root: Name,
    names: HashSet<Name>,
    /// What each process had read from devices, at the last look.
    read_bytes: HashMap<Pid, u64>,
}

impl Waits {
    /// The `names` below `root` are being fetched.
    pub fn new(root: &Path, names: impl Iterator<Item = Name>) -> Self {
        Self {
            root: root.canonicalize().unwrap_or_default().as_path().into(),
            names: names.collect(),
            read_bytes: HashMap::default(),
        }
    }

    /// The other files that `pid` has open, if it has needed a device since the last call.
    pub fn unforeseen(&mut self, pid: Pid) -> Vec<Vec<u8>> {
        let read = Fields::read(pid, "io").and_then(|it| it.first("read_bytes"));
        if read.is_none_or(|now| self.read_bytes.insert(pid, now).unwrap_or(0) == now) {
            return Vec::new();
        }
        let is_packed = |path: &[u8]| {
            let rest = below(path, self.root.as_bytes());
            rest.is_some_and(|rest| self.names.contains(&Name::new(&[b"/", rest].concat())))
        };
        process::open_files(pid)
            .filter(|it| !is_packed(it))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::io::{Read, Write};
    use std::os::unix::ffi::OsStrExt;
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn only_a_wait_beside_an_unpacked_file_is_unforeseen() {
        // A temporary folder may have no device.
        let beside = std::env::current_exe().unwrap().with_file_name("");
        let folder = tempfile::tempdir_in(beside).unwrap();
        for name in ["packed", "other"] {
            let mut file = File::create(folder.path().join(name)).unwrap();
            file.write_all(&[b'\n'; 1 << 16]).unwrap();
            file.sync_all().unwrap();
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        }
        let script =
            "exec 3<packed 5>log; read _ <&3; echo; read _; exec 4<other; read _ <&4; echo; read _";
        let mut shell = Command::new("sh");
        shell
            .args(["-c", script])
            .current_dir(&folder)
            .stderr(Stdio::piped());
        let mut shell = shell
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (pid, mut said) = (Pid::from_child(&shell), shell.stdout.take().unwrap());
        let mut waits = Waits::new(folder.path(), ["/packed".into()].into_iter());
        let mut unforeseen = || {
            let own = |it: &Vec<u8>| it.starts_with(folder.path().as_os_str().as_bytes());
            let paths = waits.unforeseen(pid).into_iter().filter(own);
            Vec::from_iter(paths.map(|it| Name::new(Name::new(&it).file_name())))
        };

        said.read_exact(&mut [0]).unwrap();
        assert_eq!(unforeseen(), []);
        shell.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
        said.read_exact(&mut [0]).unwrap();
        assert_eq!(unforeseen(), ["other".into()]);
        assert_eq!(unforeseen(), []);
        shell.wait().unwrap();
    }
}
