//! One path a line, each taken as an open.

use engine::event::Event;

use super::Error;
use super::lines::Lines;
use super::sink::Sink;
use super::text::unquote;

const MOST_TITLE_LINES: usize = 3;

fn entries<'a>(lines: &'a Lines) -> Vec<&'a [u8]> {
    let sample = lines.sample().filter(|line| !line.starts_with(b"#"));
    sample.map(unquote).collect()
}

fn is_rooted(entry: &[u8]) -> bool {
    [&b"/"[..], b"./", b"../"]
        .iter()
        .any(|root| entry.starts_with(root))
}

/// Prose has spaces and a table has separators. A relative path seldom has either.
fn is_word(entry: &[u8]) -> bool {
    !entry.iter().any(|byte| b" \t,;|{<".contains(byte))
}

/// Whether most lines look like paths. A file that nobody named must leave no doubt.
pub(super) fn recognises(lines: &Lines) -> bool {
    let entries = entries(lines);
    let entries = &entries[title_lines(&entries)..];
    let plausible = |entry: &[u8]| match lines.origin.found {
        true => is_rooted(entry),
        false => is_rooted(entry) || is_word(entry) || is_word(first_part(entry)),
    };
    let is_table =
        |separator: &u8| entries.len() > 2 && entries.iter().all(|e| e.contains(separator));
    entries.iter().filter(|entry| plausible(entry)).count() * 2 > entries.len()
        && !b"\t,;".iter().any(is_table)
}

fn first_part(entry: &[u8]) -> &[u8] {
    &entry[..memchr::memchr(b'/', entry).unwrap_or(entry.len())]
}

/// How many of the first entries stand out from all the others as not being paths.
fn title_lines(entries: &[&[u8]]) -> usize {
    let odd_ones = |is_path: fn(&[u8]) -> bool| {
        let odd = entries.iter().take_while(|entry| !is_path(entry)).count();
        let (title, rest) = entries.split_at(odd);
        let worded = |line: &&[u8]| line.contains(&b' ') || !line.iter().any(|b| b"/.".contains(b));
        let stands_out = !rest.is_empty() && rest.iter().all(|entry| is_path(entry));
        (odd <= MOST_TITLE_LINES && stands_out && title.iter().all(worded)).then_some(odd)
    };
    odd_ones(is_rooted)
        .or_else(|| odd_ones(is_word))
        .unwrap_or(0)
}

pub(super) fn read(lines: &mut Lines, sink: &mut Sink) -> Result<(), Error> {
    let mut title = title_lines(&entries(lines));
    while lines.advance_to_text()? {
        let entry = unquote(lines.line());
        if lines.line().trim_ascii().starts_with(b"#") {
            sink.skip(lines, "a comment");
        } else if title > 0 {
            title -= 1;
            sink.skip(lines, "a title");
        } else if !entry.is_empty() {
            let path = sink.path(entry).map_err(|problem| lines.refuse(problem))?;
            sink.push_untimed(Event {
                path,
                ..Event::default()
            })?;
        }
    }
    Ok(())
}
