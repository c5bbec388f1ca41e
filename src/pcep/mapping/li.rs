//! draft-li-pce-based-bier: joins, registrations, forwarding and counts (sections 7 and 8).

use crate::bier::BitString;
use crate::pcep::item::Item;
use crate::pcep::model::{
    BfrInfo, Count, Forwarding, Join, JoinEncoding, Registration, RegistrationAnswer,
    RegistrationUpdate, Report, SourcePrefix, Verdict,
};
use crate::pcep::object::{BierInfo, Fi, Mri, Mrs, Msr, Set, Vpn};

/// From the BIER Information TLV of an MRI or an MSR.
pub fn read_bfr(item: &Item) -> Option<BfrInfo> {
    let of_join = item.mri.as_ref().and_then(|mri| mri.info);
    let of_source = item.msr.as_ref().and_then(|msr| msr.info);
    of_join.or(of_source).map(read_info)
}

fn read_info(info: BierInfo) -> BfrInfo {
    BfrInfo {
        sub_domain: info.sub_domain,
        bfr_id: info.bfr_id,
        bsl: Some(info.bsl),
    }
}

fn info(bfr: BfrInfo) -> Option<BierInfo> {
    Some(BierInfo {
        sub_domain: bfr.sub_domain,
        bfr_id: bfr.bfr_id,
        bsl: bfr.bsl?,
    })
}

/// A join for another protocol than BIER is a leave to us.
pub fn read_join(item: &Item) -> Option<Join> {
    item.mri.as_ref().map(|mri| Join {
        flow: mri.flow,
        joined: mri.subscribe && mri.bier,
        label: mri.label,
        receivers: item.mrs.first().map(|mrs| mrs.receivers),
        encoding: JoinEncoding::Mri,
    })
}

pub fn write_join(item: &mut Item, join: &Join, bfr: Option<BfrInfo>) {
    let flow = join.flow;
    item.mri = Some(Mri {
        bier: true,
        subscribe: join.joined,
        flow,
        info: bfr.and_then(info),
        label: join.label,
    });
    let count = join.receivers.map(|receivers| Mrs { flow, receivers });
    item.mrs.extend(count);
}

pub fn read_count(&Mrs { flow, receivers }: &Mrs) -> Count {
    Count { flow, receivers }
}

pub fn mrs(&Count { flow, receivers }: &Count) -> Mrs {
    Mrs { flow, receivers }
}

fn read_source(msr: &Msr) -> Option<SourcePrefix> {
    Some(SourcePrefix {
        prefix: msr.source.filter(|_| msr.bier)?,
        rd: msr.vpn.rd,
        label: msr.vpn.label,
        bfr: msr.info.map(read_info),
    })
}

/// With the flags R and A clear.
fn msr_of(source: Option<SourcePrefix>) -> Msr {
    let vpn = source.map(|SourcePrefix { rd, label, .. }| Vpn { rd, label });
    Msr {
        bier: true,
        source: source.map(|source| source.prefix),
        info: source.and_then(|source| info(source.bfr?)),
        vpn: vpn.unwrap_or_default(),
        ..Msr::default()
    }
}

pub fn read_registration(msr: &Msr) -> Report {
    let Some(source) = read_source(msr) else {
        return Report::Unusable("an MSR needs the B flag and a source");
    };
    Report::Registration(Registration {
        source,
        key: msr.auxiliary.clone(),
        revoked: !msr.register,
    })
}

/// A router sets R to register, and A to revoke (section 7.1).
pub fn msr(registration: &Registration) -> Msr {
    Msr {
        register: !registration.revoked,
        authenticated: registration.revoked,
        auxiliary: registration.key.clone(),
        ..msr_of(Some(registration.source))
    }
}

pub fn read_forwarding(fi: &Fi) -> Forwarding {
    let (si, bsl) = (fi.set.si, fi.set.bits.bsl());
    let positions = fi.set.bits.positions().filter(|_| fi.forward);
    Forwarding {
        flow: fi.flow,
        label: fi.label,
        sub_domain: fi.set.sub_domain,
        bsl,
        si,
        bits: positions.map(|position| bsl.number(si, position)).collect(),
    }
}

pub fn fi(forwarding: &Forwarding) -> Fi {
    let bsl = forwarding.bsl;
    let positions = forwarding.bits.iter().map(|&bit| bsl.locate(bit).1);
    Fi {
        bier: true,
        forward: !forwarding.bits.is_empty(),
        flow: forwarding.flow,
        label: forwarding.label,
        set: Set {
            sub_domain: forwarding.sub_domain,
            si: forwarding.si,
            bits: BitString::new(bsl, positions),
        },
    }
}

pub fn read_update(item: &Item) -> RegistrationUpdate {
    let answer = item.msr.as_ref().map(|msr| RegistrationAnswer {
        verdict: match (msr.register, msr.authenticated) {
            (true, true) => Verdict::Accepted,
            (true, false) => Verdict::Refused,
            (false, _) => Verdict::Revoked,
        },
        source: read_source(msr),
    });
    let starts_other_protocol = |fi: &Fi| !fi.bier && fi.forward && !fi.set.bits.is_empty();
    let is_flawed = item.fis.iter().any(starts_other_protocol);
    RegistrationUpdate {
        answer,
        forwarding: item.fis.iter().map(read_forwarding).collect(),
        flaw: is_flawed.then_some("an FI is not for BIER (its B flag is clear)"),
        counts: item.mrs.iter().map(read_count).collect(),
    }
}

pub fn write_update(item: &mut Item, update: &RegistrationUpdate) {
    item.msr = update.answer.map(|answer| Msr {
        register: answer.verdict != Verdict::Revoked,
        authenticated: answer.verdict == Verdict::Accepted,
        ..msr_of(answer.source)
    });
    item.fis = update.forwarding.iter().map(fi).collect();
    item.mrs = update.counts.iter().map(mrs).collect();
}
