//! Scores one candidate: a weighted sum of its inputs, plus one hidden layer for their interplay.
//!
//! It learns by gradient descent after every reference. Each row of weights has its own step size,
//! which falls as the row settles but never to nothing, so rare inputs learn fast and none freezes.

const HIDDEN: usize = 23;
/// The hidden units, then the direct path.
const WIDTH: usize = HIDDEN + 1;
const RATE: f32 = 0.15;
/// What a squared gradient still counts for after each later one.
const MEMORY: f32 = 0.998;
/// A smaller error teaches too little to be worth the time.
const LEAST_ERROR: f32 = 0.002;

/// A position among the inputs, and its value. The inputs that are left out are zero.
pub(super) type Input = (usize, f32);

/// One run, as far as learning needs it.
pub(super) struct Pass {
    hidden: [f32; WIDTH],
    pub score: f32,
}

#[derive(Clone)]
struct Row {
    weights: [f32; WIDTH],
    gradient: [f32; WIDTH],
    squares: f32,
    is_blamed: bool,
}

pub(super) struct Network {
    /// One for each input, then one for the output.
    rows: Vec<Row>,
    blamed: Vec<usize>,
}

impl Network {
    /// At first it gives little more than the sum of the `trusted` inputs, each with its weight.
    pub fn new(inputs: usize, trusted: &[Input]) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let mut row = |spread: f32, direct: f32| Row {
            weights: std::array::from_fn(|at| match at {
                HIDDEN => direct,
                _ => (random.f32() - 0.5) * spread,
            }),
            gradient: [0.0; WIDTH],
            squares: 1.0,
            is_blamed: false,
        };
        let mut rows: Vec<Row> = (0..inputs).map(|_| row(0.3, 0.0)).collect();
        rows.push(row(1.0, 1.0));
        for &(input, weight) in trusted {
            rows[input].weights[HIDDEN] = weight;
        }
        Self {
            rows,
            blamed: Vec::new(),
        }
    }

    pub fn run(&self, inputs: &[Input]) -> Pass {
        let mut hidden = [0.0_f32; WIDTH];
        for &(input, value) in inputs {
            add(&mut hidden, &self.rows[input].weights, value);
        }
        (hidden[..HIDDEN].iter_mut()).for_each(|unit| *unit = unit.max(0.0));
        let output = &self.rows[self.rows.len() - 1].weights;
        let score = hidden.iter().zip(output).map(|(a, b)| a * b).sum();
        Pass { hidden, score }
    }

    /// Notes that the score of `pass` should move against `error`.
    pub fn backpropagate(&mut self, inputs: &[Input], pass: &Pass, error: f32) {
        if error.abs() < LEAST_ERROR {
            return;
        }
        let output = self.rows.len() - 1;
        let slopes = std::array::from_fn(|at| match at == HIDDEN || pass.hidden[at] > 0.0 {
            true => self.rows[output].weights[at],
            false => 0.0,
        });
        for &(input, value) in inputs {
            self.backpropagate_row(input, &slopes, error * value);
        }
        let mut units = pass.hidden;
        units[HIDDEN] = 0.0;
        self.backpropagate_row(output, &units, error);
    }

    fn backpropagate_row(&mut self, index: usize, slopes: &[f32; WIDTH], error: f32) {
        let row = &mut self.rows[index];
        add(&mut row.gradient, slopes, error);
        if !std::mem::replace(&mut row.is_blamed, true) {
            self.blamed.push(index);
        }
    }

    /// Moves the weights by what has been noted.
    pub fn step(&mut self) {
        for index in self.blamed.drain(..) {
            let row = &mut self.rows[index];
            let gradient = std::mem::take(&mut row.gradient);
            let square: f32 = gradient.iter().map(|slope| slope * slope).sum();
            row.squares = (row.squares * MEMORY + square).max(1.0);
            add(&mut row.weights, &gradient, -RATE / row.squares.sqrt());
            row.is_blamed = false;
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.rows[..])
    }
}

fn add(sums: &mut [f32; WIDTH], terms: &[f32; WIDTH], factor: f32) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum += term * factor;
    }
}
