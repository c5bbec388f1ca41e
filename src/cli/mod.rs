//! `bierctl`.

mod arguments;
mod check;
mod client;
mod decode;
mod diagnose;
mod lab;
mod manual;
mod output;
mod render;
mod top;
mod traffic;
mod traffic_engineering;

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Error, Result, ensure};
use clap::Parser;
use serde_json::Value;

use self::arguments::{Arguments, PathVerb, Place, Verb};
use self::client::Client;
use self::output::Output;
use crate::api::{Filter, ManualPath, Request, Table};

/// The daemons' command lines are for their man pages.
pub fn main(daemons: [clap::Command; 2]) -> ExitCode {
    match run(Arguments::parse(), daemons) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            for line in format!("bierctl: {error:#}").lines() {
                let _ = writeln!(io::stderr(), "{}", render::escape(line));
            }
            ExitCode::FAILURE
        }
    }
}

/// Whoever reads the output has seen enough. The control socket's errors are not of this type.
fn is_broken_pipe(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref::<io::Error>();
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

fn run(arguments: Arguments, daemons: [clap::Command; 2]) -> Result<()> {
    let output = Output {
        json: arguments.json,
    };
    let for_controller = matches!(
        arguments.verb,
        Verb::Path(_)
            | Verb::Forget { .. }
            | Verb::Drain { .. }
            | Verb::Undrain(_)
            | Verb::WhatIf(_)
            | Verb::Optimize { .. }
            | Verb::Show {
                table: Table::Topology,
                ..
            }
    );
    let client = Client::new(arguments.socket, for_controller);
    let (request, draw): (_, fn(&Value) -> String) = match arguments.verb {
        Verb::Status => (Request::Status, render::status),
        Verb::Show {
            table,
            filter,
            dot: true,
        } => {
            ensure!(table == Table::Topology, "--dot draws `show topology` only");
            let highlight =
                Some(Filter::from(filter)).filter(|filter| *filter != Filter::default());
            (Request::Dot { highlight }, render::any)
        }
        Verb::Show { table, filter, .. } => return show(&client, table, filter.into(), output),
        Verb::Why(channel) => return diagnose::why(&client, channel, output),
        Verb::Ping(options) => return diagnose::probe(&client, options, false, output),
        Verb::Trace(options) => return diagnose::probe(&client, options, true, output),
        Verb::Top { filter } => return top::run(&client, filter.into(), output),
        Verb::Reload => (Request::Reload, render::any),
        Verb::Clear { what } => (Request::Clear { what }, render::any),
        Verb::Forget { router } => (Request::Forget { router }, render::any),
        Verb::Drain { place, timeout } => {
            return traffic_engineering::drain(
                &client,
                place.router,
                place.peer,
                timeout.0,
                output,
            );
        }
        Verb::Undrain(Place { router, peer }) => (Request::Undrain { router, peer }, render::any),
        Verb::WhatIf(Place { router, peer }) => (Request::WhatIf { router, peer }, render::any),
        Verb::Optimize { filter, dry_run } => {
            return traffic_engineering::optimize(&client, filter.into(), dry_run, output);
        }
        Verb::Path(verb) => (path_request(verb)?, render::any),
        Verb::Monitor => return client.monitor(|event| output.print(event, render::event)),
        Verb::Wait { until, timeout } => {
            return client.wait(until, Instant::now() + timeout.0, || Ok(()));
        }
        Verb::Check { files } => return check::run(&files, output),
        Verb::Decode(arguments) => return decode::run(&arguments, output),
        Verb::Lab(arguments) => return lab::run(arguments, output),
        Verb::Generate { directory } => return manual::generate(&directory, daemons),
    };
    output.print(&client.ask(&request)?, draw)
}

fn show(client: &Client, table: Table, filter: Filter, output: Output) -> Result<()> {
    let request = Request::Show { table, filter };
    match table {
        Table::Config => output.print(&client.ask(&request)?, render::config),
        Table::Counters => output.print(&client.ask(&request)?, render::any),
        _ => {
            let mut reply = client.ask_in_pieces(&request)?;
            output.print_table(|| reply.next_piece())
        }
    }
}

fn path_request(verb: PathVerb) -> Result<Request> {
    let path = match verb {
        PathVerb::Add(path) => path,
        PathVerb::Del { name } => return Ok(Request::PathDel { name }),
    };
    let flow = ManualPath::flow(path.rd, path.source.map(|source| source.0), path.group.0);
    Ok(Request::PathAdd(ManualPath {
        name: path.name,
        flow: flow.map_err(Error::msg)?,
        booking: ManualPath::booking(path.bandwidth, path.priority).map_err(Error::msg)?,
        sub_domain: path.sub_domain,
        ingress: path.ingress,
        egress: path.egress,
        objective: path.objective,
    }))
}
