//! Accounting: what each prediction cost and gained, and what its source may spend on the next.
//!
//! The `ledger` follows fetched pages until they are used or given up on. Each prediction has a
//! `position`, which limits it while it runs and is settled into the `book` when it ends. The
//! ledger's gains are estimates, so `trials` compares launches with unaided ones.

mod book;
mod ledger;
mod pending;
mod position;
mod status;
mod stored;
#[cfg(test)]
mod tests;
mod totals;
mod trials;

pub use self::book::Owner;
pub(crate) use self::book::Yield;
pub(crate) use self::ledger::Ledger;
pub use self::status::{
    Account, HintAccount, Latency, Program, Restriction, SourceAccount, Status, TableSummary,
};
pub use self::stored::Stored;
pub(crate) use self::totals::REPORTED_PROGRAMS;
pub(crate) use self::trials::Wait;
