//! Groups in the forms that other programs take.

use engine::table::{Micros, Table};

use super::{Group, Groups};
use crate::predictors::{Learned, Prediction};
use crate::train::rules::{Capacity, Selection};

impl Groups {
    /// A table in which a reference to any member fetches the rest of its group.
    pub fn table(&self) -> Table {
        let finder = &self.finder;
        let mut builder = (finder.options).builder(format!("groups:m={}", finder.stability.0));
        let mut selection = Selection::new(Capacity::WHOLE_TABLE, &finder.catalog);
        for group in &self.groups {
            (0..group.members.len()).for_each(|member| selection.offer(group.rule(member)));
        }
        selection.export(&Table::default(), &mut builder);
        builder.table
    }
}

impl Group {
    /// One path a line, as they are. A path with a line break cannot be told from two, so it is
    /// left out; the second value counts those.
    pub fn list(&self) -> (Vec<u8>, usize) {
        let (broken, plain): (Vec<&[u8]>, Vec<&[u8]>) = (self.files.iter())
            .map(|path| path.as_bytes())
            .partition(|path| path.contains(&b'\n') || path.contains(&b'\r'));
        let lines = plain.into_iter().flat_map(|path| [path, b"\n"]);
        (lines.flatten().copied().collect(), broken.len())
    }

    /// The members after `trigger` in order, then those before it.
    fn rule(&self, trigger: usize) -> Learned {
        let count = self.members.len();
        let mut due = 0_u32;
        let predictions = (1..count).map(|ahead| {
            let link = self.members[(trigger + ahead - 1) % count].1;
            due = due.saturating_add(link.map_or(0, |link| link.due.0));
            Prediction {
                file: self.members[(trigger + ahead) % count].0,
                probability: self.held.unwrap_or(1.0) as f32,
                due: Micros(due),
                within: ahead as u16,
            }
        });
        Learned {
            context: vec![self.members[trigger].0],
            predictions: predictions.collect(),
            support: self.uses,
        }
    }
}
