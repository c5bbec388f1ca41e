//! `show links`: what echoes show of each neighbour, and whether it has detours.

use crate::agent::fabric::{Adjacency, Fabric, Kind};
use crate::api::fabric::NeighborRow;
use crate::api::{Filter, Page, Sample};
use crate::model::echo::EchoState;

fn leads_to_neighbor(adjacency: &Adjacency) -> bool {
    matches!(adjacency.kind, Kind::Connected { .. } | Kind::Routed(_))
}

pub fn list_links(fabric: &Fabric, filter: &Filter, page: &mut Page) {
    let all = fabric.resolution().adjacencies().enumerate();
    page.scan(
        |key: Option<usize>| all.skip(key.map_or(0, |last| last + 1)),
        |via| {
            let (adjacency, echo) = (&via.adjacency, fabric.echo(&via.adjacency));
            let measured = echo.filter(|echo| echo.state != EchoState::Unproven);
            let is_wanted = filter.admits_interface(adjacency.interface().unwrap_or_default());
            (is_wanted && leads_to_neighbor(adjacency)).then(|| NeighborRow {
                sub_domain: adjacency.sub_domain,
                bit: adjacency.bit,
                to: adjacency.destination(),
                state: via.state,
                echo: echo.map(|echo| echo.state),
                loss: measured.map(|echo| echo.loss),
                round_trip_us: measured.and_then(|echo| Some(echo.round_trip?.as_micros() as u64)),
                detours: fabric.detour_count(adjacency),
                diverted: fabric.is_diverted(adjacency),
            })
        },
    );
}

/// They lack their labels.
pub fn link_samples(fabric: &Fabric, adjacency: &Adjacency) -> Vec<Sample> {
    if !leads_to_neighbor(adjacency) {
        return Vec::new();
    }
    let help = "Whether the adjacency's packets are taking detours";
    let mut samples = vec![Sample::gauge(
        "bierd_adjacency_diverted",
        help,
        fabric.is_diverted(adjacency).into(),
    )];
    if let Some(echo) = fabric
        .echo(adjacency)
        .filter(|echo| echo.state != EchoState::Unproven)
    {
        let help = "The share of recent echoes that did not return";
        samples.push(Sample::gauge(
            "bierd_adjacency_echo_loss_percent",
            help,
            echo.loss.into(),
        ));
    }
    samples
}
