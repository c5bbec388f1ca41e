//! PCReq and PCRep (RFC 5440 sections 6.4 and 6.5, RFC 8306 sections 3.4 and 3.5).
//!
//! The path setup type is in the RP (RFC 8408), and under chen's type in an SRP as well.

use super::{chen, ietf, path};
use crate::pcep::Dialect;
use crate::pcep::item::Item;
use crate::pcep::model::{
    Answer, Constraint, NoPath, Query, Reply, Request, Setup, SrpFlow, TreeAnswer, TreeQuery,
    sole_flow,
};
use crate::pcep::object::{Rp, Srp};

pub fn read_request(item: Item) -> Request {
    let (id, setup) = (item.request_id(), item.setup());
    let flow = sole_flow(item.srp.and_then(|srp| srp.flow), &item.flowspecs);
    let query = if chen::asks_for_ingress(&item) {
        Query::Ingress(flow)
    } else {
        let bfr = item.lsp.as_ref().and_then(ietf::read_bfr);
        let current = item.rro.and_then(|rro| rro.path().ok().flatten());
        Query::Tree(TreeQuery {
            end_points: item.end_points,
            flow,
            objective: item.objective,
            sub_domain: bfr.map(|bfr| bfr.sub_domain),
            current: current.map(|path| path.tree),
            constraints: item.constraints,
        })
    };
    let echo = Item {
        rp: item.rp.map(|rp| Rp { setup, ..rp }),
        srp: (setup == Setup::Chen).then(|| item.srp.unwrap_or(Srp::new(0, setup))),
        lsp: item.lsp,
        ..Item::default()
    };
    Request {
        id,
        setup,
        query,
        echo: Box::new(echo),
    }
}

pub fn write_request(request: &Request) -> Item {
    let (id, setup) = (request.id, request.setup);
    let (mut item, mut srp) = (Item::default(), Srp::new(0, setup));
    match &request.query {
        Query::Tree(query) => {
            srp.flow = query.flow.map(SrpFlow::bare);
            item.end_points = query.end_points.clone();
            item.objective = query.objective;
        }
        Query::Ingress(flow) => {
            srp.id = id;
            chen::write_ingress_query(&mut srp, *flow);
        }
    }
    item.srp = (setup == Setup::Chen).then_some(srp);
    item.rp = Some(Rp {
        id,
        setup,
        p2mp: matches!(request.query, Query::Tree(_)),
        ..Rp::default()
    });
    item
}

pub fn read_reply(item: Item) -> Reply {
    let (id, setup) = (item.request_id(), item.setup());
    let answer = if item.ingresses.is_empty() {
        Answer::Tree(TreeAnswer {
            ero: item.ero.as_ref().map(path::read_ero),
            objective: item.objective,
            unreachable: item.unreachable,
            no_path: item.no_path,
            metrics: Vec::new(),
        })
    } else {
        Answer::Ingresses(item.ingresses.iter().map(chen::read_ingress).collect())
    };
    Reply { id, setup, answer }
}

/// `None` when its tree does not fit the encoding.
pub fn write_reply(request: &Request, answer: &Answer, dialect: &Dialect) -> Option<Item> {
    let mut item = Item::clone(&request.echo);
    match answer {
        Answer::Tree(tree) => {
            if let Some(ero) = &tree.ero {
                item.ero = Some(path::route(ero, request.setup, dialect)?);
            }
            item.objective = tree.objective;
            item.unreachable = tree.unreachable.clone();
            item.no_path = tree.no_path;
            item.constraints = tree
                .metrics
                .iter()
                .copied()
                .map(Constraint::Metric)
                .collect();
        }
        Answer::Ingresses(ingresses) => {
            item.ingresses = ingresses.iter().map(chen::ingress).collect();
            item.no_path = ingresses.is_empty().then(NoPath::default);
        }
    }
    Some(item)
}

/// The shortest reply there is, which always fits a message.
pub fn no_path(request: &Request) -> Item {
    Item {
        rp: request.echo.rp,
        srp: request.echo.srp,
        no_path: Some(NoPath::default()),
        ..Item::default()
    }
}
