//! The predictions that stand, and the advice about them that has not been taken yet.

use super::advice::Advice;
use super::prediction::{Cause, Prediction, PredictionId, Predictions};
use crate::Name;
use crate::user::User;

#[derive(Debug, Default)]
pub struct Registry {
    pub predictions: Predictions,
    pub advice: Vec<Advice>,
    last_id: PredictionId,
}

impl Registry {
    pub fn begin(&mut self, cause: Cause, trigger: Name, user: User, now_ns: i64) -> PredictionId {
        self.last_id.0 += 1;
        let prediction = Prediction::new(cause, trigger, user, now_ns);
        self.predictions.insert(self.last_id, Box::new(prediction));
        self.advice.push(Advice::Begin(self.last_id));
        self.last_id
    }

    /// Does nothing if it has ended.
    pub fn change(&mut self, id: PredictionId, change: impl FnOnce(&mut Prediction)) {
        if let Some(prediction) = self.predictions.get_mut(&id) {
            change(prediction);
        }
    }

    pub fn end(&mut self, id: PredictionId) {
        let ended = self.predictions.remove(&id);
        self.advice.extend(ended.map(|it| Advice::End(id, it)));
    }
}
