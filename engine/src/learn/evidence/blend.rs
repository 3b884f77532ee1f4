//! Blends lists of steps into one, page by page.
//!
//! Each probability is a weighted mean. Times and order are those of the first list that has the
//! page, since the mean of several orders is one in which no program has read.

use foldhash::HashMap;

use crate::learn::merge::group_by_probability;
use crate::learn::step::LearnedStep;
use crate::table::Action;
use crate::tuning::learn::{MAX_OBSERVED_STEPS, MIN_STEP_PROBABILITY};
use crate::tuning::merge::LEAST_PROBABILITY;
use crate::tuning::schedule::MAX_REPLAYED_BYTES;
use crate::{Name, PageSet, Pages};

/// A step of one of the lists.
#[derive(Clone, Copy)]
struct Vote<'a> {
    list: usize,
    position: usize,
    step: &'a LearnedStep,
    /// The step's probability, times its list's share.
    weight: f64,
}

/// A step of the result, with its position in the list that it came from.
type Placed = (usize, LearnedStep);

impl Vote<'_> {
    fn with(&self, action: Action, probability: f64) -> Placed {
        let step = LearnedStep {
            path: self.step.path.clone(),
            version: self.step.version.filter(|_| action.reads()),
            action,
            probability: probability.min(1.0) as f32,
            ..*self.step
        };
        (self.position, step)
    }
}

/// The shares of `lists` add up to 1, and the largest comes first.
pub fn blend(lists: &[(f64, &[LearnedStep])]) -> Vec<LearnedStep> {
    let mut numbers: HashMap<&Name, usize> = HashMap::default();
    let mut files: Vec<Vec<Vote>> = Vec::new();
    // What a predictor has kept below the usual floor is not dropped where all hosts agree.
    let mut floor = MIN_STEP_PROBABILITY;
    for (list, &(share, steps)) in lists.iter().enumerate() {
        for (position, step) in steps.iter().enumerate() {
            let number = *numbers.entry(&step.path).or_insert(files.len());
            files.resize_with(numbers.len(), Vec::new);
            let weight = share * f64::from(step.probability);
            files[number].push(Vote {
                list,
                position,
                step,
                weight,
            });
            floor = floor.min(step.probability);
        }
    }
    let floor = f64::from(floor.max(LEAST_PROBABILITY).next_down());
    let mut steps: Vec<Placed> = files.iter().flat_map(|it| blend_file(it, floor)).collect();

    steps.sort_by(|a, b| {
        b.1.probability
            .total_cmp(&a.1.probability)
            .then(a.1.due.cmp(&b.1.due))
    });
    steps.truncate(MAX_OBSERVED_STEPS);
    let mut bytes = 0_u64;
    steps.retain(|(_, step)| {
        bytes = bytes.saturating_add(step.action.bytes());
        bytes <= MAX_REPLAYED_BYTES
    });
    steps.sort_by_key(|(position, step)| (step.due, *position));
    steps.into_iter().map(|it| it.1).collect()
}

fn blend_file(votes: &[Vote], floor: f64) -> Vec<Placed> {
    let whole = |action: Action| {
        let is_for = |it: &Action| *it == action || action == Action::LookUp;
        let (probability, usual) = tally(votes, is_for).filter(|it| it.0 >= floor)?;
        Some(usual.with(action, probability))
    };
    let mut steps = blend_pages(votes, floor);
    steps.extend(
        [Action::ReadAll, Action::List]
            .into_iter()
            .filter_map(whole),
    );
    if steps.is_empty() {
        steps.extend(whole(Action::LookUp));
    }
    steps
}

/// The probability of such an action, and the first vote for it at the size with the most weight.
fn tally<'a>(votes: &[Vote<'a>], is_for: impl Fn(&Action) -> bool) -> Option<(f64, Vote<'a>)> {
    let mut sizes: Vec<(f64, Vote)> = Vec::new();
    for list in votes.chunk_by(|a, b| a.list == b.list) {
        let own = list.iter().filter(|it| is_for(&it.step.action));
        let Some(&vote) = own.min_by(|a, b| b.weight.total_cmp(&a.weight)) else {
            continue;
        };
        match sizes
            .iter_mut()
            .find(|it| it.1.step.size() == vote.step.size())
        {
            Some((weight, _)) => *weight += vote.weight,
            None => sizes.push((vote.weight, vote)),
        }
    }
    let usual = sizes.iter().min_by(|a, b| b.0.total_cmp(&a.0))?;
    Some((sizes.iter().map(|it| it.0).sum(), usual.1))
}

fn blend_pages(votes: &[Vote], floor: f64) -> Vec<Placed> {
    let has_pages = |it: &Action| matches!(it, Action::Read(_));
    let Some((is_read, usual)) = tally(votes, has_pages) else {
        return Vec::new();
    };
    // Pages of another size are no guide, but that the file was read is.
    let mut votes = votes.to_vec();
    votes.retain(|it| it.step.size() == usual.step.size());
    let scale = tally(&votes, has_pages).map_or(1.0, |it| is_read / it.0);
    let mut likely = probabilities(&votes, scale);
    likely.retain(|it| it.0 >= floor);

    let (mut steps, mut taken) = (Vec::new(), PageSet::default());
    for vote in &votes {
        let mut parts: Vec<(f32, Pages)> = Vec::new();
        for &run in vote.step.action.runs() {
            for new in taken.missing(run) {
                let later = &likely[likely.partition_point(|it| it.1.end <= new.start)..];
                let within = later.iter().take_while(|it| it.1.start < new.end);
                parts.extend(within.map(|it| (it.0 as f32, it.1.intersect(new))));
            }
            taken.insert(run);
        }
        let groups = group_by_probability(parts).into_iter();
        steps.extend(groups.map(|(probability, action)| vote.with(action, probability.into())));
    }
    steps
}

/// The pages in order, in runs of one probability.
fn probabilities(votes: &[Vote], scale: f64) -> Vec<(f64, Pages)> {
    let mut edges: Vec<(u32, f64)> = Vec::new();
    for vote in votes {
        let both = |run: &Pages| [(run.start, vote.weight), (run.end, -vote.weight)];
        edges.extend(vote.step.action.runs().iter().flat_map(both));
    }
    edges.sort_by_key(|edge| edge.0);
    let mut sum = 0.0;
    let runs = edges.windows(2).map(|pair| {
        sum += pair[0].1;
        (sum * scale, Pages::new(pair[0].0, pair[1].0))
    });
    runs.filter(|it| !it.1.is_empty()).collect()
}
