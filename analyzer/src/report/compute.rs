//! Works out the figures of a report.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use engine::profile::Profile;
use engine::table::{Stream, Table};
use engine::{Name, filter};
use store::trace::Trace;

use super::device::{self, Latencies};
use super::figures::{Curve, DeviceSource, Predictor, Program, Report, Scenario, Setting, Wait};
use super::relations::{Relation, Relations};
use super::sample::{Sample, Sampler};
use crate::evaluate::{self, Evaluation, Role, Score};
use crate::predictors::Spec;
use crate::simulate::{self, Case, Outcome, Policy, Setup, Source};
use crate::stats::{Collector, Stats};
use crate::train::{self, Trainer};

/// How many events the comparisons simulate, unless told otherwise.
pub const DEFAULT_SAMPLE: u64 = 250_000;
/// The cold start is 2 simulations and the rest some 55, so it gets this many times the events.
const COLD_START_FACTOR: u64 = 5;
/// The files that the statistics keep, which fill a hash table of a million places.
const MOST_FILES: usize = 900_000;
const PROGRESS_EVERY: u64 = 1 << 16;
const LISTED: usize = 12;
/// The cold start's cache. The simulator's memory grows with what is in it.
const AMPLE_BYTES: u64 = 16 << 30;
/// The cases of one pass are in memory together, so their caches may add up to this much.
const PASS_BYTES: u64 = 16 << 30;
/// Each may have a predictor of its own, too.
const MOST_CASES_A_PASS: usize = 10;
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
    /// By default, the one that the trace's latencies suggest.
    pub profile: Option<Profile>,
    /// The most events to compare predictors and settings on.
    pub sample: u64,
    pub filtered: bool,
    /// The cache of the run that is short of memory, if it is not to be chosen.
    pub cache_bytes: Option<u64>,
    /// The table for the cold start, in place of one trained on the trace itself.
    pub table: Option<Arc<Table>>,
}

/// How far one step of the work has come.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub step: &'static str,
    pub done: u64,
    pub total: u64,
}

pub fn compute(
    trace: &Trace,
    options: &Options,
    progress: impl Fn(Progress),
) -> Result<Report, Error> {
    let mut setup =
        Setup::new((options.profile.clone()).unwrap_or_else(|| device::builtin(device::DEFAULT)));
    setup.rules.filter = options.filtered;
    setup.stream = Stream::Process;
    setup.check(&[case(
        Source::None,
        options.cache_bytes.unwrap_or(AMPLE_BYTES),
    )])?;

    let Survey {
        stats,
        latencies,
        large,
        small,
    } = Survey::of(trace, options, &progress)?;
    let device_source = match (&options.profile, latencies.suggestion()) {
        (Some(_), _) => DeviceSource::Given,
        (None, None) => DeviceSource::Default,
        (None, Some(profile)) => {
            setup.profile = profile;
            DeviceSource::Trace
        }
    };
    let events = stats.events + stats.filtered_events;
    let simulations = |sample| Simulations {
        sample,
        events,
        setup: &setup,
        progress: &progress,
        step: "simulating a cold start",
        footprint: AMPLE_BYTES / 2,
        done: Vec::new(),
    };

    let relations = relations(&large, options.filtered);
    let table = Source::Table(
        (options.table.clone()).unwrap_or_else(|| train(&large, options.filtered).into()),
    );
    let mut runs = simulations(large);
    runs.simulate([
        case(Source::None, AMPLE_BYTES),
        case(table.clone(), AMPLE_BYTES),
    ])?;
    let cold_start = runs.scenario(&table, AMPLE_BYTES);
    drop((runs, table));

    let scores = score(&small, options.filtered);
    let mut runs = simulations(small);
    runs.step = "choosing a cache size";
    runs.measure_footprint()?;
    let cache = options.cache_bytes.map_or_else(|| runs.tight_cache(), Ok)?;
    runs.step = "simulating each predictor";
    runs.simulate(Spec::trainable().map(|spec| case(Source::Online(spec), cache)))?;
    let predictors = runs.predictors(&scores, cache);
    runs.step = "simulating other cache sizes";
    let curves = runs.curves(&predictors)?;
    runs.step = "simulating the probability graph's settings";
    let map = runs.map(cache)?;
    Ok(Report {
        title: options.title.clone(),
        device: setup.profile.name.as_str().into(),
        device_source,
        stats,
        cold_start,
        trained_on_itself: options.table.is_none(),
        short_of_memory: runs.scenario(&Source::Online(Spec::default()), cache),
        predictors,
        curves,
        map,
        relations,
    })
}

/// All that the one pass over the whole trace gives.
struct Survey {
    stats: Stats,
    latencies: Latencies,
    large: Sample,
    small: Sample,
}

impl Survey {
    fn of(trace: &Trace, options: &Options, progress: &dyn Fn(Progress)) -> Result<Self, Error> {
        let (total, mut done) = (trace.rows(), 0_u64);
        let mut collector = Collector::new(options.filtered).with_most_files(MOST_FILES);
        let mut latencies = Latencies::default();
        let budgets = [
            options.sample.saturating_mul(COLD_START_FACTOR),
            options.sample,
        ];
        let mut samplers = budgets.map(|budget| Sampler::new(total, budget));
        for host in trace.hosts() {
            samplers.iter_mut().for_each(Sampler::begin_host);
            for event in host.events() {
                let event = event?;
                if done.is_multiple_of(PROGRESS_EVERY) {
                    let step = "reading the trace";
                    progress(Progress { step, done, total });
                }
                done += 1;
                collector.observe(&event);
                if event.latency_ns > 0 && filter::keeps(&event) {
                    latencies.observe(&event);
                }
                samplers.iter_mut().for_each(|it| it.observe(&event));
            }
            collector.end_stream();
        }
        let stats = collector.finish(LISTED);
        if stats.total.references == 0 {
            return Err(Error::Empty);
        }
        let [large, small] = samplers.map(Sampler::finish);
        Ok(Self {
            stats,
            latencies,
            large,
            small,
        })
    }
}

fn relations(sample: &Sample, filtered: bool) -> Vec<Relation> {
    let mut relations = Relations::default();
    for host in &sample.hosts {
        host.iter().for_each(|it| relations.observe(it, filtered));
        relations.end_stream();
    }
    relations.strongest(LISTED)
}

fn train(sample: &Sample, filtered: bool) -> Table {
    let stream = Stream::Process;
    let mut trainer = Trainer::new(&Spec::default(), train::Options { stream, filtered });
    for host in &sample.hosts {
        trainer.observe_all(host);
        trainer.end_stream();
    }
    trainer.finish()
}

fn score(sample: &Sample, filtered: bool) -> Vec<Score> {
    let cases = Spec::trainable().map(|spec| evaluate::Case {
        spec,
        stream: Stream::Process,
        alpha: 0.5,
        lookahead: None,
    });
    let mut evaluation = Evaluation::new(cases, filtered, std::time::Duration::ZERO);
    for host in &sample.hosts {
        for event in host {
            evaluation.observe(event, Role::Online);
        }
        evaluation.end_stream();
    }
    evaluation.finish()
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
    sample: Sample,
    /// Those of the whole trace.
    events: u64,
    setup: &'a Setup,
    progress: &'a dyn Fn(Progress),
    step: &'static str,
    /// What one host reads from the device when nothing is ever evicted.
    footprint: u64,
    done: Vec<(Case, Outcome)>,
}

impl Simulations<'_> {
    fn simulate(&mut self, cases: impl IntoIterator<Item = Case>) -> Result<(), Error> {
        let is_new = |case: &Case| self.done.iter().all(|(done, _)| done != case);
        let cases: Vec<Case> = cases.into_iter().filter(is_new).collect();
        let passes = cases.chunks(((PASS_BYTES / self.footprint) as usize).min(MOST_CASES_A_PASS));
        let (step, total) = (self.step, self.sample.events() * passes.len() as u64);
        let done = Cell::new(0);
        let advance = |rows| {
            done.set(total.min(done.get() + rows));
            (self.progress)(Progress {
                step,
                done: done.get(),
                total,
            });
        };
        for pass in passes {
            let outcomes = simulate::run_events(&self.sample.hosts, self.setup, pass, advance)?;
            self.done.extend(pass.iter().cloned().zip(outcomes));
        }
        Ok(())
    }

    fn measure_footprint(&mut self) -> Result<(), Error> {
        self.simulate([case(Source::None, AMPLE_BYTES)])?;
        let fetched_bytes = self.bytes(self.get(&Source::None, AMPLE_BYTES).fetched);
        let hosts = self.sample.hosts.len().max(1) as u64;
        self.footprint = (fetched_bytes / hosts).clamp(SMALLEST_FOOTPRINT, AMPLE_BYTES);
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
            sampled_share: self.sample.events() as f64 / self.events as f64,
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
