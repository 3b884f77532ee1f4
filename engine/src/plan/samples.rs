//! The few steps by which a variant is judged to be cached or not.

use foldhash::HashMap;

use crate::table::{Action, Step, Table, Variant};
use crate::tuning::learn::{BYTES_PER_REQUEST, USUAL_STEP};
use crate::tuning::plan::{SAMPLED_FOLDERS, SAMPLES};

/// Steps that lie evenly over what a cold start would cost, and the costliest read in each of the
/// costliest folders, since the files of a folder tend to be used and evicted together.
pub fn choose(table: &Table, variant: &Variant) -> Box<[u32]> {
    // That a name is not cached proves little unless the file exists: look-ups that fail are the
    // first thing that the kernel forgets.
    let cost = |step: &Step| {
        let exists = step.action.reads() || table.file(step.file).inode.is_some();
        match exists && step.probability >= USUAL_STEP {
            true => 1.0 + step.action.bytes() as f32 / BYTES_PER_REQUEST,
            false => 0.0,
        }
    };
    let stride = variant.steps.iter().map(cost).sum::<f32>() / SAMPLES as f32;
    let mut passed = stride / 2.0;
    let chosen = variant.steps.iter().zip(0..).filter(|(step, _)| {
        let before = (passed / stride) as usize;
        passed += cost(step);
        (passed / stride) as usize > before
    });
    let mut chosen: Vec<u32> = chosen.map(|(_, at)| at).collect();
    let mut folders: HashMap<&[u8], (f32, u32)> = HashMap::default();
    let reads = variant
        .steps
        .iter()
        .zip(0..)
        .filter(|(step, _)| step.action.reads());
    for (step, at) in reads.filter(|(step, _)| cost(step) > 0.0) {
        let folder = table.file(step.file).path.folder();
        let (sum, costliest) = folders.entry(folder).or_insert((0.0, at));
        *sum += cost(step);
        if cost(step) > cost(&variant.steps[*costliest as usize]) {
            *costliest = at;
        }
    }
    let mut folders: Vec<(f32, u32)> = folders.into_values().collect();
    folders.sort_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    chosen.extend(folders.iter().take(SAMPLED_FOLDERS).map(|it| it.1));
    chosen.sort_unstable();
    chosen.dedup();
    chosen.into()
}

/// One call tells whether a range is cached, so a sample has only its step's longest.
pub fn narrowed(step: &Step) -> Step {
    let longest = step.action.runs().iter().max_by_key(|run| run.len());
    Step {
        action: longest.map_or_else(|| step.action.clone(), |&run| Action::Read([run].into())),
        ..*step
    }
}
