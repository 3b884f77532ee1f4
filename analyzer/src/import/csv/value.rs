//! One cell, as the tools that write CSV spell it.

use engine::Name;
use engine::event::Op;

use crate::import::{Problem, text};

pub(super) struct Value<'a> {
    pub column: &'static str,
    pub cell: &'a [u8],
}

impl Value<'_> {
    pub fn is_null(&self) -> bool {
        let spellings = ["", "null", "na", "n/a", "nan", "none", "\\n"];
        spellings
            .iter()
            .any(|null| self.cell.eq_ignore_ascii_case(null.as_bytes()))
    }

    pub fn is_not(&self, wanted: &'static str) -> Problem {
        Problem::Value {
            column: self.column,
            value: Name::new(&self.cell[..self.cell.len().min(60)]),
            wanted,
        }
    }

    /// pandas writes `12.0` in a column that has gaps. `12.000` may be twelve thousand, and
    /// `1.7E+18` has lost its digits, so those are refused.
    pub fn integer<T: std::str::FromStr>(&self) -> Result<T, Problem> {
        let whole = match self.cell {
            [whole @ .., b'.' | b',', b'0'] | [whole @ .., b'.' | b',', b'0', b'0'] => whole,
            whole => whole,
        };
        text::number(whole)
            .or_else(|| text::number(&without_exponent(whole)?))
            .ok_or_else(|| {
                self.is_not(
                "a whole number in range; write plain digits, without separators or an exponent",
            )
            })
    }

    fn time(&self) -> Result<i64, Problem> {
        let time = self.integer()?;
        (time >= 0)
            .then_some(time)
            .ok_or_else(|| self.is_not("zero or more"))
    }

    /// A time since the epoch may have a fraction, given here in billionths. With ten digits
    /// before it, its point is no separator of thousands.
    pub fn time_and_fraction(&self) -> Result<(i64, i64), Problem> {
        match text::digits(self.cell) {
            (cell, [b'.' | b',', fraction @ ..])
                if cell.len() >= 10 && fraction.iter().all(u8::is_ascii_digit) =>
            {
                Ok((Self { cell, ..*self }.time()?, text::billionths(fraction)))
            }
            _ => Ok((self.time()?, 0)),
        }
    }

    /// The stored columns are signed.
    pub fn amount(&self) -> Result<u64, Problem> {
        self.time().map(i64::unsigned_abs)
    }

    pub fn boolean(&self) -> Result<bool, Problem> {
        match &self.cell.to_ascii_lowercase()[..] {
            b"true" | b"t" | b"yes" | b"1" => Ok(true),
            b"false" | b"f" | b"no" | b"0" => Ok(false),
            _ => Err(self.is_not("true or false")),
        }
    }

    pub fn op(&self) -> Result<Op, Problem> {
        Op::parse(&String::from_utf8_lossy(self.cell).to_ascii_lowercase()).ok_or_else(|| {
            self.is_not(
                "one of open, launch, exec, read, fault, map, lookup, list, fork, exit and lost",
            )
        })
    }

    /// Binary as DuckDB (`/a\xFF`) and Python (`b'/a\xff'`) write it.
    pub fn bytes(&self) -> Vec<u8> {
        match self.cell {
            [b'b', b'\'' | b'"', inner @ .., b'\'' | b'"'] => text::unescape(inner),
            plain => text::unescape(plain),
        }
    }
}

/// The digits of `1.2010000e+03`, as NumPy writes integers, if all of them are there.
fn without_exponent(number: &[u8]) -> Option<Vec<u8>> {
    let (first, rest) = number.split_first()?;
    let rest = rest.strip_prefix(b".").or(rest
        .first()
        .is_some_and(u8::is_ascii_alphabetic)
        .then_some(rest))?;
    let (fraction, [b'e' | b'E', exponent @ ..]) = text::digits(rest) else {
        return None;
    };
    let (whole, left) = fraction.split_at_checked(text::number(exponent)?)?;
    left.iter()
        .all(|&digit| digit == b'0')
        .then(|| [&[*first], whole].concat())
}
