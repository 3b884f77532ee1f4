//! The user who typed `sudo forefetch ...`, whose commands must not run as root.

use std::ffi::{CStr, CString, OsStr, OsString};
use std::io;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};

/// The kernel's limit on a process's groups.
const MAX_GROUPS: usize = 65_536;
const SUBORDINATE_IDS: &str = "/etc/subuid";

/// The ids that one user's processes may have.
pub type Ids = Vec<RangeInclusive<u32>>;

/// An entry of the user database.
#[derive(Clone, Debug)]
pub struct Account {
    uid: u32,
    name: CString,
    home: OsString,
}

impl Account {
    /// The id of the user with this name or number, and those of the user's rootless containers.
    pub fn ids_of(user: &str) -> Result<Ids, String> {
        let uid = user.parse().ok().or_else(|| Some(Self::named(user)?.uid));
        let uid =
            uid.ok_or_else(|| format!("there is no user `{user}`; give a name or a number"))?;
        let (number, name) = (uid.to_string(), Self::with_uid(uid).map(|it| it.name));
        let name = name.as_deref().map_or(user.into(), CStr::to_string_lossy);
        let list = std::fs::read(SUBORDINATE_IDS).unwrap_or_default();
        let mut ids = subordinate_ids(&String::from_utf8_lossy(&list), &[user, &number, &name]);
        ids.push(uid..=uid);
        Ok(ids)
    }

    fn named(name: &str) -> Option<Self> {
        let name = CString::new(name).ok()?;
        // SAFETY: `find` passes valid places, and the buffer's true size.
        Self::find(|entry, buffer, found| unsafe {
            libc::getpwnam_r(
                name.as_ptr(),
                entry,
                buffer.as_mut_ptr(),
                buffer.len(),
                found,
            )
        })
    }

    fn with_uid(uid: u32) -> Option<Self> {
        // SAFETY: `find` passes valid places, and the buffer's true size.
        Self::find(|entry, buffer, found| unsafe {
            libc::getpwuid_r(uid, entry, buffer.as_mut_ptr(), buffer.len(), found)
        })
    }

    fn find(
        ask: impl FnOnce(*mut libc::passwd, &mut [libc::c_char], &mut *mut libc::passwd) -> i32,
    ) -> Option<Self> {
        let mut entry = std::mem::MaybeUninit::uninit();
        let mut buffer = vec![0; 64 << 10];
        let mut found = std::ptr::null_mut();
        ask(entry.as_mut_ptr(), &mut buffer, &mut found);
        // SAFETY: `found` is null or points to `entry`, filled in with strings in `buffer`.
        unsafe {
            let entry = found.as_ref()?;
            Some(Self {
                uid: entry.pw_uid,
                name: CStr::from_ptr(entry.pw_name).into(),
                home: OsStr::from_bytes(CStr::from_ptr(entry.pw_dir).to_bytes()).into(),
            })
        }
    }

    fn groups(&self, primary: u32) -> Vec<u32> {
        let mut groups = vec![primary; MAX_GROUPS];
        let mut count = groups.len() as i32;
        // SAFETY: `groups` has room for `count` ids.
        unsafe { libc::getgrouplist(self.name.as_ptr(), primary, groups.as_mut_ptr(), &mut count) };
        groups[..(count as usize).min(MAX_GROUPS)].to_vec()
    }
}

/// The ranges that the lines `OWNER:FIRST:COUNT` of `list` give to any of `owners`.
fn subordinate_ids(list: &str, owners: &[&str]) -> Ids {
    let range = |line: &str| {
        let mut fields = line
            .trim_start_matches('\u{feff}')
            .split(':')
            .map(str::trim);
        fields.next().filter(|it| owners.contains(it))?;
        let mut number = || fields.next()?.parse::<u32>().ok();
        let (first, count) = (number()?, number()?);
        Some(first..=first.saturating_add(count.checked_sub(1)?))
    };
    list.lines().filter_map(range).collect()
}

#[derive(Clone, Copy, Debug)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
}

impl Caller {
    /// Who called sudo, if this process is root because of it.
    pub fn of_sudo() -> Result<Option<Self>> {
        if !rustix::process::geteuid().is_root() || std::env::var_os("SUDO_UID").is_none() {
            return Ok(None);
        }
        // The set*id calls take -1 to mean "stay as you are".
        let id = |name| {
            let id = std::env::var(name).ok().and_then(|text| text.parse().ok());
            id.filter(|&id| id != u32::MAX).with_context(|| {
                format!("{name} is not an id; unset SUDO_UID to run the command as root")
            })
        };
        match id("SUDO_UID")? {
            0 => Ok(None),
            uid => Ok(Some(Self {
                uid,
                gid: id("SUDO_GID")?,
            })),
        }
    }

    /// Runs `work` on a thread that uses files as this user. So do the threads that it starts.
    pub fn with_files<T: Send>(self, work: impl FnOnce() -> T + Send) -> T {
        let as_caller = || {
            // SAFETY: these change only the calling thread's ids, and touch no memory.
            unsafe {
                libc::setfsgid(self.gid);
                libc::setfsuid(self.uid);
            }
            work()
        };
        let outcome = std::thread::scope(|scope| scope.spawn(as_caller).join());
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Makes `command` run with this user's ids, groups and home.
    pub fn impersonate(self, command: &mut Command) {
        let account = Account::with_uid(self.uid);
        if let Some(account) = &account {
            let name = OsStr::from_bytes(account.name.as_bytes());
            command.envs([("USER", name), ("LOGNAME", name), ("HOME", &account.home)]);
        }
        for name in ["SUDO_UID", "SUDO_GID", "SUDO_USER", "SUDO_COMMAND"] {
            command.env_remove(name);
        }
        let groups = account.map_or(vec![self.gid], |account| account.groups(self.gid));
        // SAFETY: the closure only makes system calls, on memory that it owns.
        unsafe {
            command.pre_exec(move || {
                let changed = libc::setgroups(groups.len(), groups.as_ptr()) == 0
                    && libc::setgid(self.gid) == 0
                    && libc::setuid(self.uid) == 0;
                changed.then_some(()).ok_or_else(io::Error::last_os_error)
            });
        }
    }
}
