//! A step as the learner keeps it: with its file in place of a table's number.

use crate::Name;
use crate::table::{Action, Builder, FileId, Micros, Step, Table, Version};

#[derive(Clone, Debug)]
pub struct LearnedStep {
    pub path: Name,
    pub version: Option<Version>,
    pub inode: Option<u32>,
    pub action: Action,
    pub probability: f32,
    pub due: Micros,
}

impl LearnedStep {
    pub fn import(table: &Table, steps: &[Step]) -> Vec<Self> {
        let import = |step: &Step| {
            let file = table.file(step.file);
            let reads = !matches!(step.action, Action::LookUp | Action::List);
            Self {
                path: file.path.clone(),
                version: file.version.filter(|_| reads),
                inode: file.inode,
                action: step.action.clone(),
                probability: step.probability,
                due: step.due,
            }
        };
        steps.iter().map(import).collect()
    }

    pub fn size(&self) -> Option<u64> {
        self.version.map(|it| it.size)
    }

    pub fn add_file(&self, builder: &mut Builder) -> FileId {
        let file = match self.action.reads() {
            true => builder.read_file(&self.path, self.version),
            false => builder.file(&self.path, self.version),
        };
        builder.set_inode(file, self.inode);
        file
    }

    pub fn export(&self, builder: &mut Builder) -> Step {
        Step {
            file: self.add_file(builder),
            action: self.action.clone(),
            probability: self.probability,
            due: self.due,
        }
    }
}
