//! Small pieces of HTML, and figures as people read them.

use std::fmt::Display;

use engine::Name;

/// Whatever comes from a trace or from the user passes through here.
pub(super) fn text(value: impl Display) -> String {
    let mut escaped = String::new();
    for c in value.to_string().chars() {
        match c {
            '&' | '<' | '>' | '"' | '\'' => escaped += &format!("&#{};", u32::from(c)),
            _ => escaped.push(c),
        }
    }
    escaped
}

/// A path with its folder in a fainter colour.
pub(super) fn path(name: &Name) -> String {
    let whole = name.to_string();
    let (folder, file) = whole.split_at(whole.rfind('/').map_or(0, |slash| slash + 1));
    format!(
        "<code><span class=faint>{}</span><wbr>{}</code>",
        text(folder),
        text(file)
    )
}

pub(super) fn section(title: &str, introduction: &str, body: &str) -> String {
    format!("<section><h2>{title}</h2><p class=intro>{introduction}</p>{body}</section>\n")
}

/// `kind` is a class that sets the columns' alignment and widths.
pub(super) fn table<const N: usize>(
    kind: &str,
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let row = |cells: [String; N]| format!("<tr><td>{}</tr>\n", cells.join("<td>"));
    let rows: String = rows.into_iter().map(row).collect();
    format!(
        "<div class=scroll><table class={kind}><tr><th>{}</tr>\n{rows}</table></div>",
        header.join("<th>")
    )
}

/// A horizontal bar, as long as `value` is of `full`.
pub(super) fn bar(class: &str, value: f64, full: f64) -> String {
    let width = if full > 0.0 {
        (100.0 * value / full).clamp(0.0, 100.0)
    } else {
        0.0
    };
    format!("<div class='bar {class}' style='width:{width:.1}%'></div>")
}

pub(super) fn legend(entries: &[(&str, &str)]) -> String {
    let entry = |(class, label): &(&str, &str)| {
        format!("<span><i class={class}></i>{}</span>", text(label))
    };
    format!(
        "<p class=legend>{}</p>",
        entries.iter().map(entry).collect::<String>()
    )
}

/// Three digits at most, in the unit that suits.
pub(super) fn time(seconds: f64) -> String {
    let units = [
        (7200.0, 3600.0, "h"),
        (120.0, 60.0, "min"),
        (1.0, 1.0, "s"),
        (1e-3, 1e-3, "ms"),
    ];
    let fitting = units.into_iter().find(|(from, ..)| seconds >= *from);
    let (_, size, unit) = fitting.unwrap_or((0.0, 1e-6, if seconds > 0.0 { "µs" } else { "s" }));
    let value = seconds / size;
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    let rounded: f64 = format!("{value:.decimals$}").parse().unwrap_or(value);
    format!("{rounded}\u{a0}{unit}")
}

pub(super) fn bytes(count: u64) -> String {
    bytesize::ByteSize(count)
        .display()
        .iec()
        .to_string()
        .replace(".0 ", " ")
        .replace(' ', "\u{a0}")
}

pub(super) fn percent(share: f64) -> String {
    format!("{}%", (share * 100.0).round() as i64).replace('-', "−")
}

pub(super) fn count(number: u64) -> String {
    let digits = number.to_string();
    let groups = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}
