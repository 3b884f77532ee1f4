//! A map of bounded size, which is what keeps every model's memory bounded.

use std::borrow::Borrow;
use std::hash::Hash;

use foldhash::HashMap;

/// When it is full, it forgets the half that was written longest ago.
#[derive(Debug)]
pub(crate) struct Recent<K, V> {
    entries: HashMap<K, (u64, V)>,
    limit: usize,
    clock: u64,
}

impl<K: Hash + Eq, V> Recent<K, V> {
    /// Holds as many entries as fit a hash table of `2^bits` slots.
    pub fn with_slots(bits: u32) -> Self {
        Self {
            entries: HashMap::default(),
            limit: 7 << (bits - 3),
            clock: 0,
        }
    }

    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub fn get_mut<Q: Hash + Eq + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let (written, value) = self.entries.get_mut(key)?;
        self.clock += 1;
        *written = self.clock;
        Some(value)
    }

    /// The value of `key`, which `make` gives if there is none.
    pub fn entry(&mut self, key: K, make: impl FnOnce() -> V) -> &mut V {
        if self.entries.len() >= self.limit {
            self.forget_older_half();
        }
        self.clock += 1;
        let (written, value) = self.entries.entry(key).or_insert_with(|| (0, make()));
        *written = self.clock;
        value
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.entries.remove(key).map(|(_, value)| value)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// The entries, in an order that differs from run to run.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter().map(|(key, (_, value))| (key, value))
    }

    /// The memory of the entries themselves, without what they point to.
    pub fn bytes(&self) -> usize {
        self.entries.len() * size_of::<(K, (u64, V))>()
    }

    #[cold]
    pub fn forget_older_half(&mut self) {
        let mut times: Vec<u64> = self.entries.values().map(|entry| entry.0).collect();
        let middle = times.len() / 2;
        if middle == 0 {
            return;
        }
        let oldest_kept = *times.select_nth_unstable(middle).1;
        // `retain` would leave tombstones, which make the table double before it is full again.
        let mut kept = Vec::with_capacity(middle + 1);
        kept.extend((self.entries.drain()).filter(|(_, entry)| entry.0 >= oldest_kept));
        self.entries.extend(kept);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_map_keeps_what_is_in_use_and_stops_growing() {
        let mut map = Recent::with_slots(6);
        for key in 1..10_000 {
            *map.entry(0, || 0) += 1;
            map.entry(key, || key);
            assert!(map.entries.capacity() <= 56);
        }
        assert_eq!(map.get(&0), Some(&9999));
        assert_eq!(map.get(&9990), Some(&9990));
        assert_eq!(map.get(&9900), None);
    }
}
