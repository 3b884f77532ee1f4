//! Merges the tables of many hosts, to the same result in any order or grouping.
//!
//! Clustering variants is not associative, so tables are not merged with each other. Each becomes
//! [`Evidence`]: a set of its variants, and a set of which host has used which name. Merging is the
//! union of those sets, cut to a [`bound`] that does not depend on the order. A table is then a
//! function of the evidence alone.

mod adopted;
mod ageing;
mod blend;
mod bound;
mod cluster;
mod export;
mod hash;
mod sample;
mod stored;
#[cfg(test)]
mod tests;
mod union;
mod users;

pub use self::adopted::Adopted;
pub use self::stored::{Index, Stored};
pub use self::union::Evidence;
pub use self::users::HostId;
