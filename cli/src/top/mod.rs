//! `far top`.

mod map;
mod screen;
mod watched;

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use far_config as config;
use nix::sys::signal::{SigSet, Signal};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use watched::Watchlist;

use crate::output;

/// Long enough for a process to answer the first request for its map.
const FIRST_INTERVAL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    /// The time between updates
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = config::duration)]
    interval: Duration,
    /// Print one table and exit, as it does when the output is not a terminal
    #[arg(long)]
    once: bool,
    /// Print one JSON array and exit
    #[arg(long)]
    json: bool,
}

pub fn main(Args { interval, once, json }: Args) -> Result<ExitCode> {
    let mut list = Watchlist::default();
    list.refresh();
    if once || json || !io::stdout().is_terminal() {
        std::thread::sleep(interval.max(FIRST_INTERVAL));
        list.refresh();
        output::print(&if json { format!("{:#}\n", list.json()) } else { screen::as_text(&list) })?;
    } else {
        restore_on_signal()?;
        let mut terminal = ratatui::try_init().context("cannot use this terminal; try --once")?;
        let result = watch(&mut terminal, list, interval);
        ratatui::restore();
        result?;
    }
    Ok(ExitCode::SUCCESS)
}

/// A `kill` or a `timeout` must not leave the terminal raw.
fn restore_on_signal() -> Result<()> {
    let endings = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT]);
    endings.thread_block()?;
    std::thread::spawn(move || {
        let signal = endings.wait().unwrap_or(Signal::SIGTERM);
        let _ = ratatui::crossterm::execute!(io::stdout(), ratatui::crossterm::cursor::Show);
        ratatui::restore();
        std::process::exit(128 + signal as i32)
    });
    Ok(())
}

fn watch(terminal: &mut DefaultTerminal, mut list: Watchlist, interval: Duration) -> Result<()> {
    let mut due = Instant::now() + FIRST_INTERVAL;
    loop {
        terminal.draw(|frame| screen::draw(frame, &list))?;
        if !event::poll(due.saturating_duration_since(Instant::now()))? {
            list.refresh();
            due = Instant::now() + interval;
        } else if let Event::Key(key) = event::read()? {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                KeyCode::Up | KeyCode::Char('k') => list.move_selection(-1),
                KeyCode::Down | KeyCode::Char('j') => list.move_selection(1),
                _ => {}
            }
        }
    }
}
