//! Seeded property tests: random programs on random devices, with completions in any order.

mod account;
mod disk;
mod hints;
mod host;
mod predictions;
