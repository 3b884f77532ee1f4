//! A predictor that learns from each reference, and then says what comes next.

use foldhash::HashMap;

use super::order::{Advisor, Instruction, Order, Target};
use crate::predictors::{Online, Prediction, Spec};
use crate::simulate::setup::Setup;
use crate::simulate::stream::Call;
use crate::simulate::units::FileKey;

/// The model's size is reported in steps of this many bytes.
const GRAIN: u64 = 1024;
const MOST_INODES: usize = 1 << 19;

pub(super) struct Learning {
    online: Online,
    predictions: Vec<Prediction>,
    reported_bytes: u64,
    /// Opening a predicted file loads its inode, so the simulator must know which that is.
    inodes: HashMap<FileKey, u64>,
}

impl Learning {
    pub fn new(spec: &Spec, setup: &Setup) -> Self {
        Self {
            online: Online::new(spec, setup.stream, setup.rules.filter),
            predictions: Vec::new(),
            reported_bytes: 0,
            inodes: HashMap::default(),
        }
    }
}

impl Advisor for Learning {
    fn observe(&mut self, position: usize, call: &Call, orders: &mut Vec<Order>) {
        if !self.online.observe(&call.event) {
            return;
        }
        if self.inodes.len() >= MOST_INODES {
            self.inodes.clear();
        }
        self.inodes.extend(Some(call.file).zip(call.event.inode));
        let order = |instruction| Order {
            after: position + 1,
            instruction,
        };
        let bytes = self.online.model_bytes().next_multiple_of(GRAIN);
        if std::mem::replace(&mut self.reported_bytes, bytes) != bytes {
            orders.push(order(Instruction::Model { bytes }));
        }
        self.online.predict(&call.event, &mut self.predictions);
        let catalog = self.online.catalog();
        for known in (self.predictions.iter()).filter_map(|next| catalog.get(next.file)) {
            let file = FileKey::of(known.path.as_bytes());
            orders.push(order(Instruction::Fetch(Target {
                path: known.path.clone(),
                file,
                size: known.version.map(|version| version.size),
                inode: self.inodes.get(&file).copied(),
                action: catalog.action(known),
            })));
        }
    }
}
