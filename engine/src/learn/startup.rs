//! Learns what is read in the first minutes after a boot and after its first login.
//!
//! A boot is one observation, merged into the earlier ones as a launch is into its variant.

use foldhash::HashSet;

use super::merge::merge;
use super::observation::{Limit, Observation};
use super::step::LearnedStep;
use crate::Name;
use crate::event::Event;
use crate::table::{Builder, Table};
use crate::tuning::learn::{
    FIRST_STARTUP_RATE, MAX_OBSERVED_STEPS, MAX_STARTUP_FILE_BYTES, MIN_STARTUP_PROBABILITY,
    STARTUP_RATE, STARTUP_WINDOW_NS,
};

/// Events in, [`Table::startup`] out.
pub struct StartupLearner {
    /// What earlier boots taught.
    earlier: Vec<LearnedStep>,
    this_boot: Option<Observation>,
    /// From the opening of the first window to the end of the last.
    window_ns: std::ops::Range<i64>,
}

impl StartupLearner {
    pub fn resume(table: &Table) -> Self {
        Self {
            earlier: LearnedStep::import(table, &table.startup),
            this_boot: None,
            window_ns: 0..0,
        }
    }

    /// Adds the files of `pack` that no boot has read, as if one had.
    pub fn adopt(&mut self, pack: &Table) {
        let known: HashSet<Name> = self.earlier.iter().map(|it| it.path.clone()).collect();
        let new = LearnedStep::import(pack, &pack.startup).into_iter();
        let new = new.filter(|it| !known.contains(&it.path));
        let room = MAX_OBSERVED_STEPS.saturating_sub(self.earlier.len());
        self.earlier.extend(new.take(room).map(|step| LearnedStep {
            probability: FIRST_STARTUP_RATE,
            ..step
        }));
        self.earlier.sort_by_key(|step| step.due);
    }

    /// Learns from the events of the next minutes.
    pub fn open_window(&mut self, now_ns: i64) {
        if self.this_boot.is_none() {
            self.this_boot = Some(Observation::new(
                now_ns,
                Limit::EachFile(MAX_STARTUP_FILE_BYTES),
            ));
            self.window_ns.start = now_ns;
        }
        self.window_ns.end = now_ns + STARTUP_WINDOW_NS;
    }

    pub fn has_learned(&self) -> bool {
        self.this_boot.as_ref().is_some_and(|boot| !boot.is_empty())
    }

    pub fn observe(&mut self, event: &Event) {
        if let Some(boot) = &mut self.this_boot
            && self.window_ns.contains(&event.time_ns)
            && !event.path.is_empty()
            && event.root_length.is_none()
            && crate::filter::keeps(event)
        {
            boot.observe(event);
        }
    }

    pub fn forget(&mut self, unwanted: impl Fn(&Name) -> bool) {
        self.earlier.retain(|step| !unwanted(&step.path));
        if let Some(boot) = &mut self.this_boot {
            boot.forget(unwanted);
        }
    }

    /// Call it after the episodes and rules are in: what they know of a file is newer.
    pub fn export(&self, builder: &mut Builder) {
        let rate = if self.earlier.is_empty() {
            FIRST_STARTUP_RATE
        } else {
            STARTUP_RATE
        };
        let mut steps = match &self.this_boot {
            Some(boot) if !boot.is_empty() => merge(&self.earlier, boot.clone().into_steps(), rate),
            _ => self.earlier.clone(),
        };
        steps.retain(|step| step.probability >= MIN_STARTUP_PROBABILITY);
        for step in steps {
            let step = step.export(builder);
            builder.table.startup.push(step);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::Op;
    use crate::table::Step;

    fn read(path: &str, time_ns: i64, length: u64) -> Event {
        Event {
            time_ns,
            op: Op::Read,
            path: path.into(),
            length,
            ..Event::default()
        }
    }

    fn export(startup: &StartupLearner) -> Table {
        let mut builder = Builder::default();
        startup.export(&mut builder);
        builder.table
    }

    /// The table after a boot that read `paths`, one a minute.
    fn boot(table: &Table, paths: &[&str]) -> Table {
        let mut startup = StartupLearner::resume(table);
        startup.open_window(0);
        for (path, minute) in paths.iter().zip(0..) {
            startup.observe(&read(path, minute * 60_000_000_000, 1));
        }
        export(&startup)
    }

    fn chances(table: &Table) -> Vec<String> {
        let chance =
            |step: &Step| format!("{} {:.2}", table.file(step.file).path, step.probability);
        table.startup.iter().map(chance).collect()
    }

    #[test]
    fn what_boots_keep_reading_grows_likelier_and_the_rest_fades() {
        let first = boot(&Table::default(), &["/a", "/b", "/too/late"]);
        assert_eq!(chances(&first), ["/a 0.90", "/b 0.90"]);
        assert_eq!(boot(&first, &[]), first);
        let second = boot(&first, &["/a", "/c"]);
        assert_eq!(chances(&second), ["/a 0.95", "/b 0.45", "/c 0.50"]);
        let fourth = boot(&boot(&second, &["/a", "/proc/stat"]), &["/a"]);
        assert_eq!(chances(&fourth), ["/a 0.99"]);
    }

    #[test]
    fn neither_a_huge_file_nor_a_forgotten_one_disturbs_the_others() {
        let mut startup = StartupLearner::resume(&Table::default());
        startup.open_window(0);
        for (path, length) in [("/secret", 1), ("/huge", 2 << 30), ("/a", 1)] {
            startup.observe(&read(path, 0, length));
        }
        startup.forget(|path| *path == "/secret".into());
        startup.observe(&read("/a", 1, 8192));
        let table = export(&startup);
        let bytes: u64 = table.steps().map(|step| step.action.bytes()).sum();
        assert_eq!(
            (table.files.len(), bytes),
            (2, MAX_STARTUP_FILE_BYTES + 8192)
        );
    }
}
