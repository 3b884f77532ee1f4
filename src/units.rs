//! Periods and disk or memory budgets, for which zero or a bare number would be a slip.

pub use launcher::period;

/// A size with a unit. A bare `500` is more likely a slip than a wish to keep 500 bytes.
pub fn budget(text: &str) -> Result<u64, String> {
    match crate::device::size(text) {
        Ok(bytes @ 4096..) => Ok(bytes),
        _ => Err(format!(
            "`{text}` is not a size of at least 4KiB, such as 500MiB"
        )),
    }
}
