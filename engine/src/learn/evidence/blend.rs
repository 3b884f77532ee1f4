//! Blends lists of steps into one, page by page. Each probability and time is a weighted mean.

use foldhash::HashMap;

use crate::learn::step::LearnedStep;
use crate::table::{Action, Micros};
use crate::tuning::learn::{
    ALIKE_PROBABILITY, MAX_OBSERVED_STEPS, MIN_STEP_PROBABILITY, STEP_PAGES, STEP_TIME,
};
use crate::tuning::merge::{LEAST_PROBABILITY, OPEN_STEPS};
use crate::tuning::schedule::MAX_REPLAYED_BYTES;
use crate::{Name, PageSet, Pages};

/// A step of one of the lists.
#[derive(Clone, Copy)]
struct Vote<'a> {
    list: usize,
    step: &'a LearnedStep,
    sum: Sum,
}

/// Probabilities by their lists' shares, and times and positions by both.
#[derive(Clone, Copy, Default)]
struct Sum {
    probability: f64,
    due: f64,
    position: f64,
}

impl Sum {
    fn plus(self, other: Self, factor: f64) -> Self {
        Self {
            probability: self.probability + other.probability * factor,
            due: self.due + other.due * factor,
            position: self.position + other.position * factor,
        }
    }

    fn order(self) -> (Micros, u64) {
        let mean = |sum: f64| (sum / self.probability).round();
        (Micros(mean(self.due) as u32), mean(self.position) as u64)
    }
}

/// A step of the result, and what it is sorted by.
type Placed = ((Micros, u64), LearnedStep);

/// The shares of `lists` add up to 1.
pub fn blend(lists: &[(f64, &[LearnedStep])]) -> Vec<LearnedStep> {
    let mut numbers: HashMap<&Name, usize> = HashMap::default();
    let mut files: Vec<Vec<Vote>> = Vec::new();
    // What a predictor has kept below the usual floor is not dropped where all hosts agree.
    let mut floor = MIN_STEP_PROBABILITY;
    for (list, &(share, steps)) in lists.iter().enumerate() {
        for (position, step) in steps.iter().enumerate() {
            let number = *numbers.entry(&step.path).or_insert(files.len());
            files.resize_with(numbers.len(), Vec::new);
            let probability = share * f64::from(step.probability);
            let sum = Sum {
                probability,
                due: probability * f64::from(step.due.0),
                position: probability * position as f64,
            };
            files[number].push(Vote { list, step, sum });
            floor = floor.min(step.probability);
        }
    }
    let floor = f64::from(floor.max(LEAST_PROBABILITY).next_down());
    let mut steps: Vec<Placed> = files.iter().flat_map(|it| blend_file(it, floor)).collect();

    steps.sort_by(|a, b| {
        b.1.probability
            .total_cmp(&a.1.probability)
            .then(a.0.cmp(&b.0))
    });
    steps.truncate(MAX_OBSERVED_STEPS);
    let mut bytes = 0_u64;
    steps.retain(|(_, step)| {
        bytes = bytes.saturating_add(step.action.bytes());
        bytes <= MAX_REPLAYED_BYTES
    });
    steps.sort_by_key(|it| it.0);
    steps.into_iter().map(|it| it.1).collect()
}

fn blend_file(votes: &[Vote], floor: f64) -> Vec<Placed> {
    let whole = |action: Action| {
        let is_for = |it: &Action| *it == action || action == Action::LookUp;
        let (sum, like) = tally(votes, is_for).filter(|it| it.0.probability >= floor)?;
        Some(placed(like, action, sum.order(), sum.probability))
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

/// The sum of each list's likeliest step with such an action, and one of those steps that has
/// the size with the most votes.
fn tally<'a>(
    votes: &[Vote<'a>],
    is_for: impl Fn(&Action) -> bool,
) -> Option<(Sum, &'a LearnedStep)> {
    let mut sizes: Vec<(Sum, &LearnedStep)> = Vec::new();
    for list in votes.chunk_by(|a, b| a.list == b.list) {
        let own = list.iter().filter(|it| is_for(&it.step.action));
        let Some(vote) = own.min_by(|a, b| b.sum.probability.total_cmp(&a.sum.probability)) else {
            continue;
        };
        match sizes.iter_mut().find(|it| it.1.size() == vote.step.size()) {
            Some((sum, _)) => *sum = sum.plus(vote.sum, 1.0),
            None => sizes.push((vote.sum, vote.step)),
        }
    }
    let all = (sizes.iter()).fold(Sum::default(), |all, it| all.plus(it.0, 1.0));
    let usual = sizes
        .iter()
        .max_by(|a, b| a.0.probability.total_cmp(&b.0.probability))?;
    Some((all, usual.1))
}

fn blend_pages(votes: &[Vote], floor: f64) -> Vec<Placed> {
    let has_pages = |it: &Action| matches!(it, Action::Read(_));
    let Some((all, like)) = tally(votes, has_pages) else {
        return Vec::new();
    };
    // Pages of another size are no guide, but that the file was read is.
    let mut votes = votes.to_vec();
    votes.retain(|it| it.step.size() == like.size());
    let scale = tally(&votes, has_pages).map_or(1.0, |it| all.probability / it.0.probability);

    let mut edges: Vec<(u32, f64, Sum)> = Vec::new();
    for vote in &votes {
        let both = |run: &Pages| [(run.start, scale, vote.sum), (run.end, -scale, vote.sum)];
        edges.extend(vote.step.action.runs().iter().flat_map(both));
    }
    edges.sort_by_key(|edge| edge.0);
    let (mut pieces, mut sum) = (Vec::new(), Sum::default());
    for pair in edges.windows(2) {
        sum = sum.plus(pair[0].2, pair[0].1);
        let pages = Pages::new(pair[0].0, pair[1].0);
        if !pages.is_empty() && sum.probability >= floor {
            pieces.push((sum, pages));
        }
    }
    pieces.sort_by_key(|it| it.0.order());
    let step = |it: Group| {
        let probability = it.likely_pages / f64::from(it.count);
        placed(
            like,
            Action::Read(it.pages.runs().into()),
            it.first.order(),
            probability,
        )
    };
    group(pieces).into_iter().map(step).collect()
}

/// The pages of one step.
struct Group {
    first: Sum,
    pages: PageSet,
    count: u32,
    /// The sum of their probabilities.
    likely_pages: f64,
}

/// Joins `pieces`, which are in order of need, as an observation joins a file's pages.
fn group(pieces: Vec<(Sum, Pages)>) -> Vec<Group> {
    let mut groups: Vec<Group> = Vec::new();
    for (sum, pages) in pieces {
        let fits = |it: &&mut Group| {
            (sum.probability - it.first.probability).abs() <= f64::from(ALIKE_PROBABILITY)
                && sum.order().0.0 - it.first.order().0.0 <= STEP_TIME.0
                && it.count.saturating_add(pages.len()) <= STEP_PAGES
        };
        let likely_pages = sum.probability * f64::from(pages.len());
        match groups.iter_mut().rev().take(OPEN_STEPS).find(fits) {
            Some(group) => {
                group.pages.insert(pages);
                group.count += pages.len();
                group.likely_pages += likely_pages;
            }
            None => groups.push(Group {
                first: sum,
                pages: [pages].into_iter().collect(),
                count: pages.len(),
                likely_pages,
            }),
        }
    }
    groups
}

fn placed(like: &LearnedStep, action: Action, order: (Micros, u64), probability: f64) -> Placed {
    let step = LearnedStep {
        path: like.path.clone(),
        version: like.version.filter(|_| action.reads()),
        inode: None,
        action,
        probability: probability.min(1.0) as f32,
        due: order.0,
    };
    (order, step)
}
