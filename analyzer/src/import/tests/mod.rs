mod plain;
mod properties;
mod strace;
mod strace_forms;

use engine::event::{Event, Op};

use super::*;

/// Imports named files from memory.
fn import_files(
    files: &[(&str, &[u8])],
    format: Option<Format>,
) -> Result<(Vec<Event>, Summary), Error> {
    let options = Options {
        format,
        ..Options::default()
    };
    let mut importer = Importer::new(&std::env::temp_dir(), "test", &options)?;
    for &(name, mut content) in files {
        importer.read(
            &Origin {
                name: name.into(),
                found: false,
            },
            &mut content,
        )?;
    }
    let sink = importer.finish()?;
    let mut events = Vec::new();
    sink.sorter.drain(|_, event| {
        events.push(event);
        Ok(())
    })?;
    Ok((events, sink.summary))
}

#[track_caller]
fn import(text: impl AsRef<[u8]>) -> (Vec<Event>, Summary) {
    import_files(&[("in", text.as_ref())], None).unwrap()
}

#[track_caller]
fn refusal(text: impl AsRef<[u8]>) -> String {
    import_files(&[("in", text.as_ref())], None)
        .unwrap_err()
        .to_string()
}

fn paths(events: &[Event]) -> Vec<String> {
    events.iter().map(|event| event.path.to_string()).collect()
}

/// One line an event: `pid op path`, then the range or the error.
fn describe(events: &[Event]) -> Vec<String> {
    let tell = |event: &Event| {
        let detail = match event.op {
            _ if event.errno != 0 => format!("!{}", event.errno),
            Op::Read | Op::Map => format!("{}+{}", event.offset, event.length),
            Op::Fork => format!("<{}", event.ppid),
            _ => String::new(),
        };
        let words = [
            event.pid.to_string(),
            event.op.as_str().into(),
            event.path.to_string(),
            detail,
        ];
        words
            .into_iter()
            .filter(|word| !word.is_empty())
            .collect::<Vec<_>>()
            .join(" ")
    };
    events
        .iter()
        .filter(|event| event.op != Op::Launch)
        .map(tell)
        .collect()
}
