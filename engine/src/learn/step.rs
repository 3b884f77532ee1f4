//! A step as the learner keeps it: with its file in place of a table's number.

use crate::Name;
use crate::table::{Action, Builder, Micros, Step, Table, Version};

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

    /// A table knows one version of each file. Ranges learned on another are not carried over.
    pub fn export(&self, newest: Option<Version>, builder: &mut Builder) -> Step {
        let action = match (self.version, newest) {
            (Some(learned), Some(newest)) if learned != newest => Action::after_change(newest.size),
            _ => self.action.clone(),
        };
        let file = builder.file(&self.path, newest);
        builder.set_inode(file, self.inode.filter(|_| self.version == newest));
        Step {
            file,
            action,
            probability: self.probability,
            due: self.due,
        }
    }
}
