//! The second stage: asking the device for pieces, and waiting for them.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use engine::{PAGE_BYTES, Pages};

use super::queue::Piece;
use super::{Fetched, Report, Shared};
use crate::cache::{Batch, CachedFile};

type Ranges = Vec<(Arc<CachedFile>, Pages)>;

/// What the requests of one turn share.
struct Turn<'a> {
    shared: &'a Shared,

    arrived: Arc<OnceLock<Instant>>,
    /// The block device, opened for the first gap.
    volume: Option<Option<Arc<CachedFile>>>,
}

/// Issues `requests`, each made of neighbouring pieces, and returns when they have arrived.
pub(super) fn read(
    shared: &Shared,
    requests: Vec<Vec<Piece>>,
    in_flight: usize,
    batch: &mut Batch,
    will_block: &mut dyn FnMut(),
) {
    let is_alone = shared.state().flight.requests == requests.len();
    let mut turn = Turn {
        shared,
        arrived: Arc::default(),
        volume: None,
    };
    let began = Instant::now();
    let (mut awaited, mut bytes) = (Ranges::new(), 0);
    for pieces in requests {
        let mut ranges = turn.book(pieces);
        if ranges
            .windows(2)
            .all(|pair| Arc::ptr_eq(&pair[0].0, &pair[1].0))
        {
            ranges
                .iter()
                .for_each(|(file, pages)| file.prefetch(*pages));
        } else {
            batch.prefetch(
                &ranges
                    .iter()
                    .map(|(file, pages)| (&**file, *pages))
                    .collect::<Vec<_>>(),
            );
        }
        bytes += ranges.iter().map(|(_, pages)| pages.bytes()).sum::<u64>();
        awaited.extend(ranges.pop());
    }
    let Some((file, first)) = awaited.first() else {
        return;
    };
    will_block();
    if is_alone {
        file.wait(*first);
        shared.state().device.waited_alone(began.elapsed());
    }
    awaited.iter().for_each(|(file, pages)| file.wait(*pages));
    let elapsed = turn.arrived.get_or_init(Instant::now).duration_since(began);
    shared
        .state()
        .device
        .measured(bytes / awaited.len() as u64, elapsed, in_flight);
}

impl Turn<'_> {
    /// Reports what is still to be read of one request, and returns it in the device's order.
    fn book(&mut self, pieces: Vec<Piece>) -> Ranges {
        let mut ranges = Ranges::new();
        let mut previous_end = None;
        for piece in pieces {
            let origin = Arc::clone(&piece.job.origin);
            // The program may have got there first while the piece was queued.
            let pages = if origin.is_cancelled() {
                Vec::new()
            } else {
                piece.file.missing(piece.request.pages)
            };
            let span = piece.span().filter(|_| !pages.is_empty());
            let gap = previous_end
                .zip(span.as_ref())
                .map(|(end, span)| end..span.start);
            previous_end = span.map(|span| span.end);
            if let Some(filler) = gap.and_then(|gap| self.filler(gap)) {
                self.shared.report(Report::Bridged {
                    origin: Arc::clone(&origin),
                    bytes: filler.1.bytes(),
                });
                ranges.push(filler);
            }
            if !pages.is_empty() {
                ranges.extend(pages.iter().map(|&run| (Arc::clone(&piece.file), run)));
                origin.first_fetch.get_or_init(Instant::now);
                let (path, arrived) = (piece.job.file.path.clone(), Arc::clone(&self.arrived));
                let fetched = Fetched {
                    origin,
                    path,
                    pages,
                    grant: piece.grant,
                    arrived,
                };
                self.shared.report(Report::Fetched(fetched));
            }
        }
        ranges
    }

    /// The bytes between two pieces belong to other files, so they are read from the volume.
    fn filler(&mut self, gap: std::ops::Range<u64>) -> Option<(Arc<CachedFile>, Pages)> {
        if gap.is_empty()
            || !gap.start.is_multiple_of(PAGE_BYTES)
            || !gap.end.is_multiple_of(PAGE_BYTES)
        {
            return None;
        }
        let open = || self.shared.volume()?.open().map(Arc::new);
        Some((
            self.volume.get_or_insert_with(open).clone()?,
            Pages::covering(gap.start, gap.end - gap.start),
        ))
    }
}
