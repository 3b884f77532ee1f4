//! `forefetch top`: `state` follows the agent and the keys, and `view` draws it.

mod state;
#[cfg(test)]
mod tests;
mod view;

use std::io::{IsTerminal, stdout};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use agent::{Status, client};
use anyhow::{Context, Result};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use tokio::signal::unix::{SignalKind, signal};

use self::state::State;
use crate::output;
use crate::socket::SocketArg;

/// Watch which programs wait for the disk, what is fetched for them, and the time saved
///
/// The arrows choose a program, s changes the order, c shows costs and gains, and q quits. Only root is told of programs
/// and files. If the output is not a terminal, the programs are printed once.
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    socket: SocketArg,

    /// How often to ask the agent
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,

    /// Print the figures once, as JSON
    #[arg(long)]
    json: bool,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let span = crate::device::span(text)?;
    (span >= Duration::from_millis(100))
        .then_some(span)
        .ok_or("give 100ms or more")
}

enum Message {
    Answer(Box<Result<Status, client::Error>>),
    Terminal(Event),
    Quit,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let status = client::status(&args.socket.path)?;
    if args.json {
        output::json(&status)?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut state = State::new(status, rustix::process::geteuid().is_root());
    if !stdout().is_terminal() {
        let rows = state
            .programs
            .iter()
            .map(|program| view::cells(program).into());
        output::table(&view::COLUMNS, rows)?;
        return Ok(ExitCode::SUCCESS);
    }
    let (sender, messages) = mpsc::channel();
    quit_on_signals(sender.clone())?;
    ask_repeatedly(args.socket.path, args.interval, sender.clone());
    let shown = ratatui::try_init().and_then(|mut terminal| {
        read_terminal(sender);
        show(&mut terminal, &mut state, &messages)
    });
    ratatui::restore();
    shown.context("cannot use the terminal; try `forefetch status`")?;
    Ok(ExitCode::SUCCESS)
}

fn show(
    terminal: &mut DefaultTerminal,
    state: &mut State,
    messages: &Receiver<Message>,
) -> std::io::Result<()> {
    loop {
        terminal.draw(|frame| view::draw(frame, state))?;
        match messages.recv().unwrap_or(Message::Quit) {
            Message::Answer(answer) => state.update(answer.map_err(|error| error.to_string())),
            Message::Terminal(Event::Key(key)) if quits(key) => return Ok(()),
            Message::Terminal(Event::Key(key)) => state.press(key.code),
            Message::Terminal(_) => {}
            Message::Quit => return Ok(()),
        }
    }
}

fn quits(key: KeyEvent) -> bool {
    match key.code {
        KeyCode::Char('c' | 'd') => key.modifiers.contains(KeyModifiers::CONTROL),
        code => matches!(code, KeyCode::Char('q') | KeyCode::Esc),
    }
}

/// On a thread of its own, so that the keys work while an agent fails to answer.
fn ask_repeatedly(socket: PathBuf, interval: Duration, sender: Sender<Message>) {
    thread::spawn(move || {
        loop {
            thread::sleep(interval);
            if sender
                .send(Message::Answer(Box::new(client::status(&socket))))
                .is_err()
            {
                return;
            }
        }
    });
}

fn read_terminal(sender: Sender<Message>) {
    thread::spawn(move || {
        while event::read().is_ok_and(|event| sender.send(Message::Terminal(event)).is_ok()) {}
        sender.send(Message::Quit)
    });
}

/// Dying of the signal would leave the terminal raw.
fn quit_on_signals(sender: Sender<Message>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?;
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (_context, sender) = (runtime.enter(), sender.clone());
        let mut signal = signal(kind)?;
        runtime.spawn(async move {
            signal.recv().await;
            sender.send(Message::Quit)
        });
    }
    thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    Ok(())
}
