use agent::{Account, Program, Status};
use engine::account::{Restriction, SourceAccount};
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::KeyCode;

use super::state::State;
use super::view;

fn status(uptime_s: f64, waits: &[(&str, f64)]) -> Status {
    let account = |waited_s| Account {
        waited_s,
        saved_s: 1.0 / waited_s,
        ..Account::default()
    };
    let program = |&(name, waited_s): &(&str, f64)| Program {
        name: name.into(),
        account: account(waited_s),
        recent_files: vec![format!("/lib/{name}.so")],
    };
    Status {
        pid: 7,
        uptime_s,
        total: account(waits.iter().map(|(_, wait)| wait).sum()),
        programs: waits.iter().map(program).collect(),
        ..Status::default()
    }
}

fn screen_of(state: &State, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| view::draw(frame, state)).unwrap();
    terminal.backend().to_string()
}

fn screen(state: &State) -> String {
    screen_of(state, 80, 24)
}

fn names(state: &State) -> Vec<&str> {
    state
        .programs
        .iter()
        .map(|program| &*program.name)
        .collect()
}

#[test]
fn who_waits_now_comes_first_and_the_choice_follows_its_program() {
    let mut state = State::new(status(10.0, &[("gcc", 9.0), ("vim", 2.0)]), true);
    state.press(KeyCode::Home);
    state.update(Ok(status(12.0, &[("gcc", 9.0), ("vim", 3.0)])));
    assert_eq!((names(&state), state.position()), (vec!["vim", "gcc"], 1));
    let shown = screen(&state);
    let vim = shown.lines().find(|line| line.contains("vim")).unwrap();
    assert!(
        vim.contains("50.0%") && vim.contains("3.00 s") && shown.contains("/lib/gcc.so"),
        "{shown}"
    );
    state.press(KeyCode::Char('s'));
    assert_eq!(names(&state), ["gcc", "vim"]);
    assert!(screen(&state).contains("▾waited"));
}

#[test]
fn a_long_list_scrolls_to_the_chosen_program() {
    let names: Vec<String> = (1..50).map(|number| format!("p{number}.")).collect();
    let waits: Vec<(&str, f64)> = names.iter().map(|name| (&**name, 1.0)).collect();
    let mut state = State::new(status(1.0, &waits), true);
    state.press(KeyCode::End);
    state.press(KeyCode::Down);
    let shown = screen(&state);
    assert!(
        shown.contains("p48.") && shown.contains("/lib/p49..so") && !shown.contains("p1."),
        "{shown}"
    );
}

#[test]
fn odd_names_stay_text_and_keep_their_ends_at_any_size() {
    let mut odd = status(1.0, &[("a\x1b[2J\nb", 1e9)]);
    odd.programs[0]
        .recent_files
        .push(format!("/{}/end\u{202e}.txt", "漢".repeat(300)));
    let state = State::new(odd, true);
    let shown = screen(&state);
    assert!(
        shown.contains("a\\u{1b}[2J\\nb") && shown.contains("/end\\u{202e}.txt"),
        "{shown}"
    );
    for (width, height) in [(1, 1), (5, 40), (40, 8), (300, 100)] {
        assert!(!screen_of(&state, width, height).contains('\x1b'));
    }
}

#[test]
fn a_lost_agent_is_named_and_its_successor_starts_afresh() {
    let mut state = State::new(status(10.0, &[("gcc", 1.0)]), true);
    state.update(Err("no agent is listening".into()));
    assert!(screen(&state).contains("no agent is listening"));
    state.update(Ok(Status {
        pid: 8,
        ..status(11.0, &[("gcc", 5.0)])
    }));
    assert!(!screen(&state).contains("no agent"));
    assert_eq!(state.programs[0].waiting, 0.0);
}

#[test]
fn an_empty_list_says_why() {
    assert!(screen(&State::new(Status::default(), false)).contains("try sudo"));
    assert!(screen(&State::new(Status::default(), true)).contains("No program has waited"));
}

#[test]
fn a_key_shows_the_sources_and_what_was_stopped_as_text() {
    let status = Status {
        sources: vec![SourceAccount {
            name: "scans".into(),
            gain_s: -1.5,
            ..SourceAccount::default()
        }],
        restrictions: vec![Restriction {
            source: "scans".into(),
            program: "a\x1b[2J".into(),
            is_stopped: true,
            cost_s: 2.0,
            ..Restriction::default()
        }],
        ..status(1.0, &[("gcc", 1.0)])
    };
    let mut state = State::new(status, true);
    state.press(KeyCode::Char('c'));
    let shown = screen(&state);
    assert!(
        shown.contains("-1.50 s") && shown.contains("stopped scans for a"),
        "{shown}"
    );
    assert!(
        shown.contains("(2.00 s lost)") && !shown.contains('\x1b'),
        "{shown}"
    );
    state.press(KeyCode::Char('c'));
    assert!(screen(&state).contains("/lib/gcc.so"));
}

#[test]
fn a_program_that_has_only_had_a_stray_miss_gets_no_row() {
    let state = State::new(status(1.0, &[("runc", 0.0006), ("app", 0.2)]), true);
    assert_eq!(names(&state), ["app"]);
}
