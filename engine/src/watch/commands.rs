//! Which commands are known well enough to start unwatched.

use foldhash::HashMap;

use super::control::{Control, Silence};
use crate::Name;
use crate::event::{Event, ExecKeys};
use crate::plan::IndexedTable;
use crate::table::Version;
use crate::token_bucket::TokenBucket;
use crate::tuning::learn::RECURRED_WEIGHT;
use crate::tuning::watch::{
    MAX_COMMANDS, MISSED_LAUNCHES, NEW_COMMANDS, NEW_COMMANDS_PER_S, WATCHED_LAUNCHES,
};

/// One version of a program.
#[derive(Debug)]
struct Program {
    new_commands: TokenBucket,
    /// How many more of its launches may be missed and not count.
    retries: u8,
}

#[derive(Debug, Default)]
pub struct Commands {
    programs: HashMap<u32, Program>,
    /// How often each command has been watched.
    launches: HashMap<u32, u8>,
    /// The keys that the probe has been told of, with their programs' paths and users.
    silenced: HashMap<u32, (Name, u32, Silence)>,
}

impl Commands {
    /// Counts an exec, and says whether it has anything to teach.
    pub fn is_unknown(&mut self, exec: &Event, table: &IndexedTable) -> bool {
        if self.launches.len() >= MAX_COMMANDS {
            (self.programs, self.launches) = Default::default();
        }
        let ExecKeys { program, command } = exec.keys;
        let program = self.programs.entry(program).or_insert_with(|| {
            // Arguments are never stored, so the table stands for the first that are seen.
            let is_known = !crate::filter::keeps(exec) || is_learned(exec, table);
            (self.launches).insert(command, if is_known { WATCHED_LAUNCHES } else { 0 });
            Program {
                new_commands: TokenBucket::new(NEW_COMMANDS, NEW_COMMANDS_PER_S),
                retries: if is_known { 0 } else { MISSED_LAUNCHES },
            }
        });
        if !self.launches.contains_key(&command) {
            if program.new_commands.tokens(exec.time_ns) < 1.0 {
                return false;
            }
            program.new_commands.spend(1.0, exec.time_ns);
        }
        let launches = self.launches.entry(command).or_default();
        let is_unknown = *launches < WATCHED_LAUNCHES;
        *launches += u8::from(is_unknown);
        is_unknown
    }

    /// Takes back a launch that was over before the probe was attached, if the program has a retry.
    pub fn retry(&mut self, keys: ExecKeys) -> bool {
        let program = self.programs.get_mut(&keys.program);
        let Some(program) = program.filter(|it| it.retries > 0) else {
            return false;
        };
        program.retries -= 1;
        (self.launches.entry(keys.command)).and_modify(|it| *it = it.saturating_sub(1));
        true
    }

    /// Silences a known command, or its whole program if that has had too many.
    pub fn silence(&mut self, exec: &Event, silence: Silence, controls: &mut Vec<Control>) {
        let key = match self.launches.contains_key(&exec.keys.command) {
            true => exec.keys.command,
            false => exec.keys.program,
        };
        if self.silenced.len() >= MAX_COMMANDS {
            self.review(|_, _| Silence::No, exec.time_ns, controls);
        }
        let before = self
            .silenced
            .insert(key, (exec.path.clone(), exec.uid, silence));
        if before.is_none_or(|(.., before)| before != silence) {
            controls.push(Control::SilenceExecs(key, silence));
        }
    }

    /// Asks `silence_of` again for each silenced program.
    pub fn review(
        &mut self,
        silence_of: impl Fn(&Name, u32) -> Silence,
        now_ns: i64,
        controls: &mut Vec<Control>,
    ) {
        self.silenced.retain(|&key, (path, uid, silence)| {
            let program = self.programs.get(&key);
            let new = match program.is_some_and(|it| it.new_commands.tokens(now_ns) >= 1.0) {
                true => Silence::No,
                false => silence_of(path, *uid),
            };
            if std::mem::replace(silence, new) != new {
                controls.push(Control::SilenceExecs(key, new));
            }
            new != Silence::No
        });
    }
}

/// Whether the table has seen this very version of the program start more than once.
fn is_learned(exec: &Event, table: &IndexedTable) -> bool {
    let found = exec.size.map(|size| Version {
        size,
        mtime_ns: exec.mtime_ns,
    });
    table.launch_of(&exec.path).is_some_and(|episode| {
        let learned = table.file(episode.triggers[0]).version;
        episode.weight() > RECURRED_WEIGHT
            && learned
                .zip(found)
                .is_none_or(|(learned, found)| learned.matches(found))
    })
}
