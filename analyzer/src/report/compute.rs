//! Works out the figures of a report.

use std::collections::BTreeMap;
use std::sync::Arc;

use engine::Name;
use engine::profile::Profile;
use engine::table::{Stream, Table};
use store::trace::Trace;

use super::figures::{Curve, Predictor, Program, Report, Scenario, Setting, Wait};
use super::relations::{Relation, Relations};
use crate::evaluate::{self, Evaluation, Role, Score};
use crate::predictors::Spec;
use crate::simulate::{self, Case, Outcome, Policy, Setup, Source};
use crate::stats::{Collector, Stats};
use crate::train::{self, Trainer};

const LISTED: usize = 12;
/// The cold start's cache. The simulator's memory grows with what is in it.
const AMPLE_BYTES: u64 = 16 << 30;
/// The cases of one pass are in memory together, so their caches may add up to this much.
const PASS_BYTES: u64 = 32 << 30;
/// A cache is too small if it makes the read wait this many times as long.
const TIGHT: f64 = 1.5;
/// The sweep goes down to a 32nd of this, which must hold a block.
const SMALLEST_FOOTPRINT: u64 = 128 << 10;
pub(super) const LOOKAHEADS: [u32; 5] = [1, 2, 4, 8, 16];
pub(super) const MIN_CHANCES: [f64; 5] = [0.1, 0.3, 0.5, 0.65, 0.9];

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Trace(#[from] store::trace::Error),
    #[error(transparent)]
    Simulate(#[from] simulate::Error),
    #[error(
        "the trace has no successful open or exec to report on; record a program at work, or keep pseudo and temporary files with --no-filter"
    )]
    Empty,
}

#[derive(Clone, Debug)]
pub struct Options {
    /// What the page calls the trace.
    pub title: Name,
    pub profile: Profile,
    pub filtered: bool,
    /// The cache of the run that is short of memory, if it is not to be chosen.
    pub cache_bytes: Option<u64>,
    /// The table for the cold start, in place of one trained on the trace itself.
    pub table: Option<Arc<Table>>,
}

/// `progress` is told of each step as it begins.
pub fn compute(trace: &Trace, options: &Options, progress: impl Fn(&str)) -> Result<Report, Error> {
    let mut setup = Setup::new(options.profile.clone());
    setup.rules.filter = options.filtered;
    setup.stream = Stream::Process;
    setup.check(&[case(
        Source::None,
        options.cache_bytes.unwrap_or(AMPLE_BYTES),
    )])?;

    progress("scoring the predictors");
    let first_pass = FirstPass::of(trace, options)?;
    progress("simulating a cold start");
    let mut runs = Simulations {
        trace,
        setup,
        footprint: AMPLE_BYTES,
        done: Vec::new(),
    };
    let table = Source::Table(first_pass.table);
    runs.simulate([
        case(Source::None, AMPLE_BYTES),
        case(table.clone(), AMPLE_BYTES),
    ])?;
    let fetched_bytes = runs.bytes(runs.get(&Source::None, AMPLE_BYTES).fetched);
    runs.footprint =
        (fetched_bytes / first_pass.stats.hosts.max(1)).clamp(SMALLEST_FOOTPRINT, AMPLE_BYTES);
    let cache = options.cache_bytes.map_or_else(|| runs.tight_cache(), Ok)?;

    progress("simulating each predictor");
    runs.simulate(Spec::trainable().map(|spec| case(Source::Online(spec), cache)))?;
    let predictors = runs.predictors(&first_pass.scores, cache);
    progress("simulating other cache sizes");
    let curves = runs.curves(&predictors)?;
    progress("simulating the probability graph's settings");
    let map = runs.map(cache)?;
    Ok(Report {
        title: options.title.clone(),
        device: options.profile.name.as_str().into(),
        stats: first_pass.stats,
        cold_start: runs.scenario(&table, AMPLE_BYTES),
        trained_on_itself: options.table.is_none(),
        short_of_memory: runs.scenario(&Source::Online(Spec::default()), cache),
        predictors,
        curves,
        map,
        relations: first_pass.relations,
    })
}

/// All that one plain pass over the trace gives.
struct FirstPass {
    stats: Stats,
    scores: Vec<Score>,
    relations: Vec<Relation>,
    table: Arc<Table>,
}

impl FirstPass {
    fn of(trace: &Trace, options: &Options) -> Result<Self, Error> {
        let (filtered, stream) = (options.filtered, Stream::Process);
        let scored = Spec::trainable().map(|spec| evaluate::Case {
            spec,
            stream,
            alpha: 0.5,
            lookahead: None,
        });
        let mut evaluation = Evaluation::new(scored, filtered, std::time::Duration::ZERO);
        let mut trainer = Trainer::new(&Spec::default(), train::Options { stream, filtered });
        let (mut collector, mut relations) = (Collector::new(filtered), Relations::default());
        for host in trace.hosts() {
            for event in host.events() {
                let event = event?;
                collector.observe(&event);
                relations.observe(&event, filtered);
                evaluation.observe(&event, Role::Online);
                if options.table.is_none() {
                    trainer.observe(&event);
                }
            }
            collector.end_stream();
            relations.end_stream();
            evaluation.end_stream();
            trainer.end_stream();
        }
        let stats = collector.finish(LISTED);
        if stats.total.references == 0 {
            return Err(Error::Empty);
        }
        Ok(Self {
            stats,
            scores: evaluation.finish(),
            relations: relations.strongest(LISTED),
            table: (options.table.clone()).unwrap_or_else(|| Arc::new(trainer.finish())),
        })
    }
}

fn case(source: Source, cache_bytes: u64) -> Case {
    Case {
        source,
        cache_bytes,
        policy: Policy::default(),
    }
}

fn online(spec: &str) -> Source {
    Source::Online(spec.parse().expect("the report's own predictors are valid"))
}

/// The simulations so far. The page's parts share many cases, and each is run once.
struct Simulations<'a> {
    trace: &'a Trace,
    setup: Setup,
    /// What one host reads from the device when nothing is ever evicted.
    footprint: u64,
    done: Vec<(Case, Outcome)>,
}

impl Simulations<'_> {
    fn simulate(&mut self, cases: impl IntoIterator<Item = Case>) -> Result<(), Error> {
        let is_new = |case: &Case| self.done.iter().all(|(done, _)| done != case);
        let cases: Vec<Case> = cases.into_iter().filter(is_new).collect();
        for pass in cases.chunks((PASS_BYTES / self.footprint) as usize) {
            let outcomes = simulate::run(self.trace, &self.setup, pass, |_| {})?;
            self.done.extend(pass.iter().cloned().zip(outcomes));
        }
        Ok(())
    }

    fn get(&self, source: &Source, cache_bytes: u64) -> &Outcome {
        let wanted = case(source.clone(), cache_bytes);
        let found = self.done.iter().find(|(case, _)| *case == wanted);
        &found.expect("a case is simulated before it is asked for").1
    }

    /// Powers of two, up to the first that holds everything.
    fn sizes(&self) -> [u64; 6] {
        [5, 4, 3, 2, 1, 0].map(|halvings| self.footprint.next_power_of_two() >> halvings)
    }

    /// The largest cache that is clearly too small. It is chosen before any predictor has run.
    fn tight_cache(&mut self) -> Result<u64, Error> {
        let sizes = self.sizes();
        self.simulate(sizes.map(|size| case(Source::None, size)))?;
        let wait = |size| self.get(&Source::None, size).read_wait_s;
        let tight = sizes
            .into_iter()
            .rfind(|&size| wait(size) >= TIGHT * wait(AMPLE_BYTES));
        Ok(tight.unwrap_or(sizes[0]))
    }

    fn bytes(&self, blocks: u64) -> u64 {
        blocks.saturating_mul(self.setup.rules.block_bytes)
    }

    fn wait(&self, source: &Source, cache: u64) -> Wait {
        Wait {
            read_wait_s: self.get(&Source::None, cache).read_wait_s,
            prefetched_read_wait_s: self.get(source, cache).read_wait_s,
        }
    }

    fn scenario(&self, source: &Source, cache: u64) -> Scenario {
        let (without, with) = (self.get(&Source::None, cache), self.get(source, cache));
        let mut waits: BTreeMap<&str, Wait> = BTreeMap::new();
        for program in &without.programs {
            waits.entry(&program.name).or_default().read_wait_s = program.read_wait_s;
        }
        for program in &with.programs {
            waits
                .entry(&program.name)
                .or_default()
                .prefetched_read_wait_s = program.read_wait_s;
        }
        let mut programs: Vec<Program> = waits
            .into_iter()
            .map(|(name, wait)| Program {
                name: name.into(),
                wait,
            })
            .collect();
        let longest = |program: &Program| {
            program
                .wait
                .read_wait_s
                .max(program.wait.prefetched_read_wait_s)
        };
        programs.sort_by(|a, b| longest(b).total_cmp(&longest(a)));
        programs.truncate(LISTED);
        Scenario {
            cache_bytes: cache,
            wait: self.wait(source, cache),
            run_time_s: without.run_time_s,
            prefetched_bytes: self.bytes(with.prefetched),
            wasted_bytes: self.bytes(with.wasted),
            programs,
            lead_times: with.lead_times.clone(),
        }
    }

    fn predictors(&self, scores: &[Score], cache: u64) -> Vec<Predictor> {
        let compare = |score: &Score| {
            let source = online(&score.predictor);
            Predictor {
                predictor: score.predictor.clone(),
                wait: self.wait(&source, cache),
                wasted_bytes: self.bytes(self.get(&source, cache).wasted),
                success_per_reference: score.success_per_reference,
                effective_success_rate: score.effective_success_rate,
            }
        };
        let mut predictors: Vec<Predictor> = scores.iter().map(compare).collect();
        predictors.sort_by(|a, b| b.wait.saved_s().total_cmp(&a.wait.saved_s()));
        predictors
    }

    /// For no prefetching, the best of the published `predictors`, and `auto`.
    fn curves(&mut self, predictors: &[Predictor]) -> Result<Vec<Curve>, Error> {
        let sizes = self.sizes();
        let mut names = predictors.iter().map(|entry| entry.predictor.as_str());
        let published = names.find(|name| !["none", "auto"].contains(name));
        let names: Vec<&str> = ["none"]
            .into_iter()
            .chain(published)
            .chain(["auto"])
            .collect();
        let cases = |&name| sizes.iter().map(move |&size| case(online(name), size));
        self.simulate(names.iter().flat_map(cases))?;
        let curve = |&name: &&str| Curve {
            predictor: name.into(),
            cache_bytes: sizes.into(),
            read_wait_s: sizes
                .iter()
                .map(|&size| self.get(&online(name), size).read_wait_s)
                .collect(),
        };
        Ok(names.iter().map(curve).collect())
    }

    fn map(&mut self, cache: u64) -> Result<Vec<Setting>, Error> {
        let grid = || {
            LOOKAHEADS
                .into_iter()
                .flat_map(|lookahead| MIN_CHANCES.map(|chance| (lookahead, chance)))
        };
        let graph = |(lookahead, chance)| {
            online(&format!("graph:lookahead={lookahead},min-chance={chance}"))
        };
        self.simulate(grid().map(|setting| case(graph(setting), cache)))?;
        let setting = |(lookahead, min_chance)| Setting {
            lookahead,
            min_chance,
            wait: self.wait(&graph((lookahead, min_chance)), cache),
        };
        Ok(grid().map(setting).collect())
    }
}
