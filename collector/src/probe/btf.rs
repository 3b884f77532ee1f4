//! Looks structs, members and functions up in the kernel's BTF.
//!
//! aya does not expose members, and the crates that do build a tree of all of the kernel's types.
//! This only indexes the bytes in place, which keeps the agent small and its start quick.

use foldhash::HashMap;

const MAGIC: u16 = 0xeb9f;

const INT: u32 = 1;
const ARRAY: u32 = 3;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const ENUM: u32 = 6;
const TYPEDEF: u32 = 8;
const VOLATILE: u32 = 9;
const CONST: u32 = 10;
const RESTRICT: u32 = 11;
const FUNC: u32 = 12;
const FUNC_PROTO: u32 = 13;
const VAR: u32 = 14;
const DATASEC: u32 = 15;
const DECL_TAG: u32 = 17;
const TYPE_TAG: u32 = 18;
const ENUM64: u32 = 19;

/// A name, then kind and count, then a size or another type.
const TYPE_BYTES: usize = 12;

pub(super) struct Btf<'a> {
    strings: &'a [u8],
    /// Each type's bytes, by its id. Id 0 is `void`.
    types: Vec<&'a [u8]>,
    structs: HashMap<&'a [u8], u32>,
}

impl<'a> Btf<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        if bytes.len() < 24 || bytes[..2] != MAGIC.to_ne_bytes() {
            return None;
        }
        let body = bytes.get(word(bytes, 1) as usize..)?;
        let section = |at| {
            body.get(word(bytes, at) as usize..)?
                .get(..word(bytes, at + 1) as usize)
        };
        let mut rest = section(2)?;
        let mut btf = Self {
            strings: section(4)?,
            types: vec![&[0; TYPE_BYTES]],
            structs: HashMap::default(),
        };
        while !rest.is_empty() {
            let header = rest.get(..TYPE_BYTES)?;
            let (entry, after) = rest.split_at_checked(TYPE_BYTES + trailing_bytes(header))?;
            if kind(entry) == STRUCT {
                let name = btf.name(entry);
                btf.structs.entry(name).or_insert(btf.types.len() as u32);
            }
            btf.types.push(entry);
            rest = after;
        }
        Some(btf)
    }

    /// The byte offset of `struct.member.member`.
    pub(super) fn offset(&self, path: &str) -> Option<u32> {
        let mut parts = path.split('.').map(str::as_bytes);
        let outer = *self.structs.get(parts.next()?)?;
        let (_, offset) = parts.try_fold((outer, 0), |(id, offset), name| {
            let (id, inner) = self.member(id, name)?;
            Some((id, offset + inner))
        })?;
        Some(offset)
    }

    pub(super) fn has_tracepoint(&self, name: &str) -> bool {
        self.id(TYPEDEF, &format!("btf_trace_{name}")).is_some()
    }

    pub(super) fn function(&self, name: &str) -> Option<u32> {
        self.id(FUNC, name)
    }

    pub(super) fn enumerator(&self, name: &str) -> Option<u32> {
        let enums = self.types.iter().filter(|entry| kind(entry) == ENUM);
        let mut values = enums.flat_map(|entry| entry[TYPE_BYTES..].chunks_exact(8));
        let value = values.find(|value| self.is_named(value, name))?;
        Some(word(value, 1))
    }

    fn id(&self, wanted: u32, name: &str) -> Option<u32> {
        let matches = |entry: &&[u8]| kind(entry) == wanted && self.is_named(entry, name);
        self.types.iter().position(matches).map(|id| id as u32)
    }

    /// The type and offset of a member, which may lie in an anonymous struct or union.
    fn member(&self, id: u32, name: &[u8]) -> Option<(u32, u32)> {
        let entry = self.types.get(id as usize)?;
        match kind(entry) {
            TYPEDEF | VOLATILE | CONST | RESTRICT | TYPE_TAG => self.member(word(entry, 2), name),
            STRUCT | UNION => entry[TYPE_BYTES..].chunks_exact(12).find_map(|member| {
                // The top byte may hold the width of a bit field.
                let (id, offset) = (word(member, 1), (word(member, 2) & 0xff_ffff) / 8);
                match self.name(member) {
                    b"" => self.member(id, name).map(|(id, at)| (id, offset + at)),
                    own => (own == name).then_some((id, offset)),
                }
            }),
            _ => None,
        }
    }

    /// The name of a type, member or enumerator, and everything after it.
    fn strings_from(&self, entry: &[u8]) -> &'a [u8] {
        let start = word(entry, 0) as usize;
        self.strings.get(start..).unwrap_or_default()
    }

    fn name(&self, entry: &[u8]) -> &'a [u8] {
        let name = std::ffi::CStr::from_bytes_until_nul(self.strings_from(entry));
        name.unwrap_or_default().to_bytes()
    }

    fn is_named(&self, entry: &[u8], name: &str) -> bool {
        let rest = self.strings_from(entry).strip_prefix(name.as_bytes());
        matches!(rest, Some([0, ..]))
    }
}

fn word(bytes: &[u8], index: usize) -> u32 {
    let at = 4 * index;
    u32::from_ne_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn kind(entry: &[u8]) -> u32 {
    (word(entry, 1) >> 24) & 0x1f
}

fn trailing_bytes(header: &[u8]) -> usize {
    let count = (word(header, 1) & 0xffff) as usize;
    match kind(header) {
        INT | VAR | DECL_TAG => 4,
        ARRAY => 12,
        STRUCT | UNION | DATASEC | ENUM64 => 12 * count,
        ENUM | FUNC_PROTO => 8 * count,
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `struct file { int a; union { const struct path p; }; }` and `struct path { int a, d; }`.
    fn sample() -> Vec<u8> {
        let strings = b"\0file\0path\0a\0p\0d\0";
        let types: [&[u32]; 5] = [
            &[0, INT << 24, 4, 32],
            &[1, STRUCT << 24 | 2, 16, 11, 1, 0, 0, 3, 64],
            &[0, UNION << 24 | 1, 8, 13, 4, 0],
            &[0, CONST << 24, 5],
            &[6, STRUCT << 24 | 2, 8, 11, 1, 0, 15, 1, 32],
        ];
        let types = types.concat();
        let length = 4 * types.len() as u32;
        let header = [0x1_eb9f, 24, 0, length, length, strings.len() as u32];
        let words = header.iter().chain(&types);
        let bytes = words.flat_map(|word| word.to_ne_bytes());
        bytes.chain(*strings).collect()
    }

    #[test]
    fn members_are_found_through_anonymous_unions_and_qualifiers() {
        let bytes = sample();
        let btf = Btf::parse(&bytes).unwrap();
        assert_eq!(btf.offset("file.p.d"), Some(12));
        assert_eq!(btf.offset("file.d"), None);
    }

    #[test]
    fn cut_btf_is_refused() {
        let bytes = sample();
        assert!((0..bytes.len()).all(|cut| Btf::parse(&bytes[..cut]).is_none()));
    }
}
