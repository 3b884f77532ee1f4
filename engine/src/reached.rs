//! How far a program has got in an order of need.

/// The least of its latest three positions, so that a page which is used out of turn moves nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reached<T>([T; 3]);

impl<T: Copy + Ord> Reached<T> {
    pub fn note(&mut self, position: T) {
        self.0 = [self.0[1], self.0[2], position];
    }

    pub fn get(self) -> T {
        self.0[0].min(self.0[1]).min(self.0[2])
    }
}
