//! Tables whose checksum is right, and whose content is not.

use analyzer::predictors::Spec;
use analyzer::train::{Options, Trainer};
use engine::learn::prune;
use engine::plan::IndexedTable;
use fastrand::Rng;
use store::merged::{self, Content};

use crate::mutate::{mutated, with_peak};

pub const SOUND: &[u8] = include_bytes!("../../store/fixtures/table-v1.bin");
/// The mark and the version. The body's length and its checksum follow.
const START: usize = 12;

/// `sound` with a damaged body, under a header that fits it.
pub fn damaged(sound: &[u8], random: &mut Rng) -> Vec<u8> {
    let body = mutated(&sound[START + 8..], random);
    let fields = [body.len() as u32, crc32fast::hash(&body)].map(u32::to_le_bytes);
    [&sound[..START], fields.as_flattened(), &body].concat()
}

#[test]
fn a_damaged_table_is_refused_or_safe_to_use() {
    let newest = store::table::encode(&store::table::decode(SOUND).unwrap());
    let (mut random, mut accepted) = (Rng::with_seed(2), 0);
    for sound in [SOUND, &newest].repeat(5000) {
        let bytes = damaged(sound, &mut random);
        let (outcome, peak) = with_peak(|| store::table::decode(&bytes));
        assert!(peak < 8 << 20, "{peak} bytes for {}", bytes.escape_ascii());
        let Ok(mut table) = outcome else { continue };
        accepted += 1;
        drop(IndexedTable::new(table.clone()));
        let mut trainer = Trainer::new(&Spec::default(), Options::default());
        trainer.resume(&table);
        drop(trainer.finish());
        prune::remove_files(&mut table, |path| path.as_bytes().len().is_multiple_of(2));
        assert!(store::table::decode(&store::table::encode(&table)).is_ok());
    }
    assert!(accepted > 100, "{accepted}");
}

#[test]
fn damaged_evidence_is_refused_or_makes_a_sound_table() {
    let sound = include_bytes!("../../store/fixtures/table-v3.bin");
    let at = sound.windows(7).position(|it| it == b"FFEVIDE").unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    let (mut random, mut accepted) = (Rng::with_seed(3), 0);
    for _ in 0..5000 {
        let bytes = [&sound[..at], &damaged(&sound[at..], &mut random)].concat();
        std::fs::write(&file, &bytes).unwrap();
        let (outcome, peak) = with_peak(|| merged::load(file.path()));
        assert!(peak < 8 << 20, "{peak} bytes for {}", bytes.escape_ascii());
        if let Ok((kind, Content::Merged(evidence))) = outcome {
            accepted += 1;
            let table = evidence.table(1, |it| kind.holds(it));
            assert!(store::table::decode(&store::table::encode(&table)).is_ok());
        }
    }
    assert!(accepted > 100, "{accepted}");
}
