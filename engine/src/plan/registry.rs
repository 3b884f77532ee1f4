//! The predictions that stand, and the advice about them that has not been taken yet.

use foldhash::HashMap;

use super::advice::Advice;
use super::prediction::Prediction;
use crate::schedule::PredictionId;

#[derive(Debug, Default)]
pub struct Registry {
    pub predictions: HashMap<PredictionId, Box<Prediction>>,
    pub advice: Vec<Advice>,
    last_id: PredictionId,
}

impl Registry {
    pub fn begin(&mut self, prediction: Prediction) -> PredictionId {
        self.last_id.0 += 1;
        self.predictions.insert(self.last_id, Box::new(prediction));
        self.advice.push(Advice::Begin(self.last_id));
        self.last_id
    }

    /// Does nothing if it has ended.
    pub fn change(&mut self, id: PredictionId, change: impl FnOnce(&mut Prediction)) {
        if let Some(prediction) = self.predictions.get_mut(&id) {
            let before = prediction.policy();
            change(prediction);
            (self.advice).extend((prediction.policy() != before).then_some(Advice::Change(id)));
        }
    }

    pub fn end(&mut self, id: PredictionId) {
        let ended = self.predictions.remove(&id);
        self.advice.extend(ended.map(|_| Advice::End(id)));
    }
}
