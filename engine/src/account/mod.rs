//! Accounting: what became of the fetched pages, and how much waiting they saved.

mod ledger;
mod status;
mod totals;

pub(crate) use self::ledger::Ledger;
pub use self::status::{Account, HintAccount, Latency, Program, Status, TableSummary};
