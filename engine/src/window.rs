//! How far a guess may run ahead of what has been confirmed.

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
    pub first: f64,
    /// What it grows by, for each unit that is confirmed.
    pub gain: f64,
    pub max: f64,
}

impl Window {
    pub const fn new(first: f64, gain: f64, max: f64) -> Self {
        Self { first, gain, max }
    }

    pub fn after(self, confirmed: f64) -> f64 {
        (self.first + self.gain * confirmed).min(self.max)
    }
}
