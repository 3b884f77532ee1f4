//! The traces that a command is given: their arguments, and reading them with a progress bar.

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, SyncSender};

use anyhow::{Result, bail};
use engine::event::{Event, Op};
use engine::table::Stream;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use store::trace::{self, Trace};

/// Events are decoded on a second thread, and handed over this many at a time.
const BATCH: usize = 8192;
/// Enough to cover the pause in which the next row group is unpacked.
const BATCHES_AHEAD: usize = 12;

#[derive(Debug, clap::Args)]
pub struct Input {
    /// Trace folders, or Parquet files out of them
    #[arg(value_name = "TRACE", required = true)]
    pub traces: Vec<PathBuf>,

    /// Keep pseudo file systems, devices and temporary files
    #[arg(long)]
    no_filter: bool,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum StreamArg {
    /// All references, in time order
    Global,
    /// Each process's references apart
    Process,
}

impl From<StreamArg> for Stream {
    fn from(stream: StreamArg) -> Self {
        match stream {
            StreamArg::Global => Self::Global,
            StreamArg::Process => Self::Process,
        }
    }
}

/// What [`read`] hands over.
#[derive(Clone, Copy, Debug)]
pub enum Item<'a> {
    Event(&'a Event),
    /// Pids and times start afresh after this.
    EndOfHost,
}

impl Input {
    pub fn filtered(&self) -> bool {
        !self.no_filter
    }

    pub fn open(&self) -> Result<Trace> {
        open(&self.traces)
    }

    /// Fails if the command found no reference to work on.
    pub fn require_references(&self, found: u64) -> Result<()> {
        match (found, self.filtered()) {
            (1.., _) => Ok(()),
            (0, true) => bail!(
                "the trace has no successful open or exec outside pseudo file systems, devices \
                 and temporary files; keep those with --no-filter, or record a program at work"
            ),
            (0, false) => {
                bail!("the trace has no successful open or exec; record a program at work")
            }
        }
    }
}

/// Opens traces, and warns of each segment that is skipped.
pub fn open(paths: &[PathBuf]) -> Result<Trace> {
    let trace = Trace::open(paths)?;
    for damaged in trace.damaged() {
        log::warn!("{damaged}");
    }
    if let Some((file, unit)) = trace.inferred_units().next() {
        log::warn!(
            "took `time_ns` in {} for {unit}, since as nanoseconds all its times lie in 1970",
            file.display()
        );
    }
    Ok(trace)
}

/// A bar on standard error that counts events. It shows only on a terminal, and clears itself.
pub fn progress(events: u64) -> ProgressBar {
    let style =
        ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} events, {eta} left")
            .expect("the template is valid");
    ProgressBar::new(events)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear)
}

/// Gives `visit` every event, unfiltered, one host after another. It warns of lost events.
pub fn read(trace: &Trace, visit: impl FnMut(Item<'_>)) -> Result<()> {
    read_batches(trace, one_by_one(visit))
}

/// [`read`] without the warning, for a further pass over the same trace.
pub fn read_quietly(trace: &Trace, visit: impl FnMut(Item<'_>)) -> Result<()> {
    read_in_background(trace, one_by_one(visit))
}

/// [`read`], many events at a time. `None` ends a host.
pub fn read_batches(trace: &Trace, mut visit: impl FnMut(Option<&[Event]>)) -> Result<()> {
    let mut lost = 0_u64;
    read_in_background(trace, |batch| {
        visit(batch);
        let losses = batch
            .into_iter()
            .flatten()
            .filter(|event| event.op == Op::Lost);
        lost = losses.fold(lost, |sum, event| sum.saturating_add(event.length));
    })?;
    if lost > 0 {
        log::warn!("{lost} events were lost while the trace was recorded, so it has gaps");
    }
    Ok(())
}

fn one_by_one(mut visit: impl FnMut(Item<'_>)) -> impl FnMut(Option<&[Event]>) {
    move |batch| match batch {
        Some(events) => events.iter().for_each(|event| visit(Item::Event(event))),
        None => visit(Item::EndOfHost),
    }
}

fn read_in_background(trace: &Trace, mut visit: impl FnMut(Option<&[Event]>)) -> Result<()> {
    let bar = progress(trace.rows());
    for host in trace.hosts() {
        let events = host.events();
        let (send_full, full) = mpsc::sync_channel(BATCHES_AHEAD);
        let (send_spent, spent) = mpsc::channel();
        let decoded = std::thread::scope(|scope| {
            let decoder = scope.spawn(move || decode(events, &send_full, &spent));
            for batch in full {
                visit(Some(&batch));
                bar.inc(batch.len() as u64);
                // Names are dropped where they were cloned, or both cores contend for their counts.
                let _decoder_is_done = send_spent.send(batch);
            }
            decoder.join()
        });
        decoded.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        visit(None);
    }
    Ok(())
}

fn decode(
    mut events: impl Iterator<Item = Result<Event, trace::Error>>,
    full: &SyncSender<Vec<Event>>,
    spent: &Receiver<Vec<Event>>,
) -> Result<(), trace::Error> {
    loop {
        let mut batch = spent.try_recv().unwrap_or_default();
        batch.clear();
        for event in events.by_ref().take(BATCH) {
            batch.push(event?);
        }
        let is_last = batch.len() < BATCH;
        if full.send(batch).is_err() || is_last {
            return Ok(());
        }
    }
}
