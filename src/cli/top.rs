//! `top`: the troubled channels, then the busiest.

use std::cmp::Reverse;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::Result;
use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};

use super::client::Client;
use super::output::Output;
use super::render::{self, escape};
use crate::api::channel::{ChannelRow, ChannelState};
use crate::api::{Filter, Request, Table};

const INTERVAL: Duration = Duration::from_secs(1);
/// A large table is read less often, so that it takes at most a part in so many of the daemon's time.
const REST: u32 = 10;
const MOST_PROBLEMS: usize = 3;

fn lost(row: &ChannelRow) -> Option<u64> {
    row.egress.iter().filter_map(|egress| egress.lost).max()
}

fn channels(client: &Client, filter: &Filter) -> Result<Vec<ChannelRow>> {
    let all = Filter {
        limit: None,
        after: None,
        ..filter.clone()
    };
    let mut reply = client.ask_in_pieces(&Request::Show {
        table: Table::Channels,
        filter: all,
    })?;
    let mut json = Vec::new();
    while let Some(piece) = reply.next_piece()? {
        json.extend(piece);
    }
    let mut rows: Vec<ChannelRow> = serde_json::from_slice(&json)?;
    rows.sort_by_key(|row| {
        (
            row.state.min(ChannelState::Live),
            lost(row).unwrap_or(0) == 0,
            Reverse(row.rate.max(egress_rates(row).max())),
        )
    });
    Ok(rows
        .into_iter()
        .skip(filter.after.unwrap_or(0))
        .take(filter.row_limit())
        .collect())
}

fn egress_rates(row: &ChannelRow) -> impl Iterator<Item = u64> {
    row.egress.iter().filter_map(|egress| egress.rate)
}

fn rate_text(bits: Option<u64>) -> String {
    match bits.map(|bits| bits as f64) {
        None => "-".into(),
        Some(bits @ ..1e6) => format!("{:.0}k", bits / 1e3),
        Some(bits @ ..1e9) => format!("{:.2}M", bits / 1e6),
        Some(bits) => format!("{:.2}G", bits / 1e9),
    }
}

fn table(rows: &[ChannelRow]) -> String {
    let header = [
        "STATE",
        "NAME",
        "SOURCE",
        "GROUP",
        "INGRESS",
        "BIT/S IN",
        "EGRESSES",
        "LEAST OUT",
        "LOST",
    ];
    let text = |text: &Option<String>| escape(text.as_deref().unwrap_or("-"));
    let line = |row: &ChannelRow| {
        let worst = row
            .egress
            .iter()
            .filter(|egress| egress.rate.is_some())
            .min_by_key(|egress| egress.rate);
        [
            row.state.to_string(),
            text(&row.name),
            text(&row.flow.source),
            text(&row.flow.group),
            escape(&row.ingress.join(",")),
            rate_text(row.rate),
            row.egress.len().to_string(),
            worst.map_or("-".into(), |egress| {
                format!("{} at {}", rate_text(egress.rate), escape(&egress.router))
            }),
            lost(row).map_or("-".into(), |lost| lost.to_string()),
        ]
    };
    render::align(
        [header.map(String::from)]
            .into_iter()
            .chain(rows.iter().map(line))
            .collect(),
    )
}

fn screen(client: &Client, filter: &Filter, most_rows: usize) -> Result<String> {
    let (problems, rows) = (
        render::problems(&client.ask(&Request::Status)?),
        channels(client, filter)?,
    );
    let troubled = rows
        .iter()
        .filter(|row| row.state < ChannelState::Live)
        .count();
    let mut text = format!(
        "{} channel(s), {troubled} in trouble; {} problem(s)\n",
        rows.len(),
        problems.len()
    );
    text.extend(
        problems
            .iter()
            .take(MOST_PROBLEMS)
            .map(|problem| format!("PROBLEM: {problem}\n")),
    );
    Ok(text + "\n" + &table(&rows[..rows.len().min(most_rows)]))
}

/// Puts the terminal back as it was, however `top` ends.
struct FullScreen;

impl FullScreen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let entered = Self;
        execute!(
            io::stdout(),
            EnterAlternateScreen,
            cursor::Hide,
            terminal::DisableLineWrap
        )?;
        Ok(entered)
    }

    fn draw(&self, text: &str, height: u16) -> io::Result<()> {
        let mut out = io::stdout().lock();
        let lines = text
            .lines()
            .chain(std::iter::repeat(""))
            .take(usize::from(height.max(1)) - 1);
        for (row, line) in (0..).zip(lines.chain(["q quits"])) {
            queue!(out, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            write!(out, "{line}")?;
        }
        out.flush()
    }
}

impl Drop for FullScreen {
    fn drop(&mut self) {
        let _ = execute!(
            io::stdout(),
            terminal::EnableLineWrap,
            cursor::Show,
            LeaveAlternateScreen
        );
        let _ = terminal::disable_raw_mode();
    }
}

/// Into a pipe, or as JSON, it prints once.
pub fn run(client: &Client, filter: Filter, output: Output) -> Result<()> {
    if output.json {
        return output.print(
            &serde_json::to_value(channels(client, &filter)?)?,
            render::any,
        );
    }
    if !io::stdout().is_terminal() {
        return Ok(io::stdout().write_all(screen(client, &filter, usize::MAX)?.as_bytes())?);
    }
    client.ask(&Request::Status)?;
    let full_screen = FullScreen::enter()?;
    loop {
        let (start, (_, height)) = (Instant::now(), terminal::size()?);
        // A daemon that is restarting comes back.
        let text = screen(client, &filter, height.into())
            .unwrap_or_else(|error| escape(&format!("{error:#}")));
        full_screen.draw(&text, height)?;
        if event::poll(INTERVAL.max(REST * start.elapsed()))?
            && let Event::Key(key) = event::read()?
            && (matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                || key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL)
        {
            return Ok(());
        }
    }
}
