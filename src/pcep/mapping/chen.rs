//! draft-chen-pce-bier-te-path: joins, leaves and the search for an ingress (sections 3.2, 3.3).

use crate::bier::Flow;
use crate::pcep::item::Item;
use crate::pcep::model::{IngressCandidate, Join, JoinEncoding, SrpFlow, sole_flow};
use crate::pcep::object::{Assist, Ingress, Srp};

pub fn read_join(item: &Item) -> Option<Join> {
    let srp = item.srp?;
    let joined = match srp.assist? {
        Assist::Join => true,
        Assist::Leave => false,
        Assist::FindIngress => return None,
    };
    Some(Join {
        flow: sole_flow(srp.flow, &item.flowspecs)?,
        joined,
        label: None,
        receivers: item.mrs.first().map(|mrs| mrs.receivers),
        encoding: JoinEncoding::Srp,
    })
}

pub fn write_join(srp: &mut Srp, join: &Join) {
    srp.flow = Some(SrpFlow::bare(join.flow));
    srp.assist = Some(if join.joined {
        Assist::Join
    } else {
        Assist::Leave
    });
}

pub fn asks_for_ingress(item: &Item) -> bool {
    item.srp.and_then(|srp| srp.assist) == Some(Assist::FindIngress)
}

pub fn write_ingress_query(srp: &mut Srp, flow: Option<Flow>) {
    srp.assist = Some(Assist::FindIngress);
    srp.flow = flow.map(SrpFlow::bare);
}

pub fn read_ingress(&Ingress { address, cost }: &Ingress) -> IngressCandidate {
    IngressCandidate { address, cost }
}

pub fn ingress(&IngressCandidate { address, cost }: &IngressCandidate) -> Ingress {
    Ingress { address, cost }
}
