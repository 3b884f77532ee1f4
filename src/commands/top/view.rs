//! The screen, laid out for 80 by 24 and stretched or squeezed from there.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{
    Block, Borders, Paragraph, RenderDirection, Row, Sparkline, Table, TableState, Wrap,
};

use super::state::{Order, Program, Rates, State};
use crate::account::{self, safe, span};
use crate::output::{bytes, percent};

pub const COLUMNS: [&str; 7] = [
    "program", "waiting", "waited", "saved", "fetched", "used", "triggers",
];
const WAITING: Color = Color::Yellow;
const SAVING: Color = Color::Green;

fn share(part: f64, whole: f64) -> String {
    if part > 0.0 && whole > 0.0 {
        percent(part / whole)
    } else {
        "-".into()
    }
}

pub fn cells(program: &Program) -> [String; 7] {
    let account = &program.account;
    [
        safe(&program.name),
        share(program.waiting, 1.0),
        span(account.waited_s),
        span(account.saved_s),
        bytes(account.fetched_bytes),
        share(account.used_bytes as f64, account.fetched_bytes as f64),
        account.triggers.to_string(),
    ]
}

pub fn draw(frame: &mut Frame, state: &State) {
    let roomy = frame.area().height >= 20;
    let heights = [
        Length(3),
        Length(if roomy { 4 } else { 0 }),
        Fill(3),
        Fill(2),
        Length(1),
    ];
    let [summary, history, programs, files, keys] = Layout::vertical(heights).areas(frame.area());
    draw_summary(frame, summary, state);
    let [waiting, saving] = Layout::horizontal([Fill(1); 2]).spacing(2).areas(history);
    draw_history(frame, waiting, state, ("waiting", WAITING), |rates| {
        rates.waiting
    });
    draw_history(frame, saving, state, ("saving", SAVING), |rates| {
        rates.saving
    });
    if state.shows_sources {
        draw_sources(frame, programs.union(files), state);
    } else {
        draw_programs(frame, programs, state);
        draw_files(frame, files, state);
    }
    frame.render_widget(
        Line::from("↑↓ choose   s order   c costs and gains   q quit").dim(),
        keys,
    );
}

fn pane(title: String) -> Block<'static> {
    Block::new()
        .borders(Borders::TOP)
        .border_style(Style::new().dim())
        .title(title.not_dim())
}

fn draw_summary(frame: &mut Frame, area: Rect, state: &State) {
    if let Some(trouble) = &state.trouble {
        let text = format!("Trying again: {}", safe(trouble));
        return frame.render_widget(Paragraph::new(text).red().wrap(Wrap { trim: true }), area);
    }
    let (status, total) = (&state.status, &state.status.total);
    let of_fetched = |part: u64| share(part as f64, total.fetched_bytes as f64);
    let doing = match (&status.paused, status.table.files) {
        (Some(reason), _) => format!("paused: {}", safe(reason)).red(),
        (None, 0) => "nothing learned yet".into(),
        (None, files) => format!("{files} paths learned, {} queued", status.queued).into(),
    };
    let lines = vec![
        Line::from(vec![
            "forefetch".bold(),
            format!("  up {}  ", span(status.uptime_s)).into(),
            doing,
        ]),
        Line::from(vec![
            "saved ".into(),
            span(total.saved_s).fg(SAVING).bold(),
            "  waited ".into(),
            span(total.waited_s).fg(WAITING).bold(),
            format!(
                "  pending {} of {}",
                bytes(status.pending_bytes),
                bytes(status.budget_bytes)
            )
            .into(),
        ]),
        Line::from(format!(
            "fetched {}  used {}  late {}  wasted {}",
            bytes(total.fetched_bytes),
            of_fetched(total.used_bytes),
            of_fetched(total.late_bytes),
            of_fetched(total.wasted_bytes),
        )),
    ];
    frame.render_widget(Paragraph::new(lines), area);
}

/// Both charts have one scale, so that they can be compared.
fn draw_history(
    frame: &mut Frame,
    area: Rect,
    state: &State,
    (title, colour): (&str, Color),
    rate: fn(&Rates) -> f64,
) {
    let shown = || state.history.iter().take(area.width.into());
    let peak = shown()
        .map(|rates| rates.waiting.max(rates.saving))
        .fold(0.01, f64::max);
    let chart = Sparkline::default()
        .block(pane(format!("{title} (0 to {} a second) ", span(peak))))
        .data(shown().map(|rates| (rate(rates) / peak * 1000.0) as u64))
        .max(1000)
        .direction(RenderDirection::RightToLeft)
        .fg(colour);
    frame.render_widget(chart, area);
}

fn row<const N: usize>(cells: [String; N]) -> Row<'static> {
    let align = |(at, cell)| match at {
        0 => Line::from(cell),
        _ => Line::from(cell).right_aligned(),
    };
    Row::new(cells.into_iter().enumerate().map(align))
}

fn draw_sources(frame: &mut Frame, area: Rect, state: &State) {
    let (sources, restrictions) = (&state.status.sources, &state.status.restrictions);
    let [above, below] = Layout::vertical([Length(sources.len() as u16 + 2), Fill(1)]).areas(area);
    let widths = [Fill(1), Length(12), Length(12), Length(12), Length(12)];
    let table = Table::new(sources.iter().map(account::cells).map(row), widths)
        .header(row(account::COLUMNS.map(String::from)).bold())
        .block(pane("costs and gains ".into()));
    frame.render_widget(table, above);
    let lines: Vec<Line> = match (restrictions.is_empty(), state.is_root) {
        (true, true) => vec!["nothing".dim().into()],
        (true, false) => vec!["Only root is told: try sudo.".into()],
        _ => restrictions
            .iter()
            .map(|it| account::sentence(it).into())
            .collect(),
    };
    let text = Paragraph::new(lines).wrap(Wrap { trim: true });
    frame.render_widget(text.block(pane("what does not pay ".into())), below);
}

fn draw_programs(frame: &mut Frame, area: Rect, state: &State) {
    let block = pane("programs ".into());
    if state.programs.is_empty() {
        let why = match state.is_root {
            true => "No program has waited for the disk or been prefetched for yet.",
            false => "Only root is told of programs and files: try sudo.",
        };
        return frame.render_widget(Paragraph::new(why).block(block), area);
    }
    let mut header = COLUMNS.map(String::from);
    let ordered_by = match state.order {
        Order::Waiting => 1,
        Order::Waited => 2,
        Order::Saved => 3,
        Order::Fetched => 4,
    };
    header[ordered_by].insert(0, '▾');
    let widths = [
        Fill(1),
        Length(8),
        Length(9),
        Length(9),
        Length(10),
        Length(7),
        Length(8),
    ];
    let table = Table::new(state.programs.iter().map(cells).map(row), widths)
        .header(row(header).bold())
        .row_highlight_style(Style::new().reversed())
        .block(block);
    frame.render_stateful_widget(
        table,
        area,
        &mut TableState::new().with_selected(state.position()),
    );
}

fn draw_files(frame: &mut Frame, area: Rect, state: &State) {
    let Some(program) = state.programs.get(state.position()) else {
        return;
    };
    let files = program
        .recent_files
        .iter()
        .map(|file| ending(&safe(file), area.width.into()).into());
    let mut lines: Vec<Line> = files.collect();
    if lines.is_empty() {
        lines.push("nothing yet".dim().into());
    }
    let block = pane(format!("last fetched for {} ", safe(&program.name)));
    frame.render_widget(Paragraph::new(lines).block(block), area);
}

/// As much of the end of `path` as fits in `columns`, since the end is what tells files apart.
fn ending(path: &str, columns: usize) -> String {
    let width = |text: &str| Span::raw(text).width();
    if width(path) <= columns {
        return path.into();
    }
    let tails = path.char_indices().rev().map(|(at, _)| &path[at..]);
    format!(
        "…{}",
        tails
            .take_while(|tail| width(tail) < columns)
            .last()
            .unwrap_or_default()
    )
}
