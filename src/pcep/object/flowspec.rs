//! Multicast flows as RFC 9168 writes them: in a FLOWSPEC object, or in an SRP (chen section 3.2.2).

use bytes::{BufMut, BytesMut};
use ipnet::IpNet;

use super::class;
use crate::bier::{Flow, Rd};
use crate::pcep::model::{Flowspec, SrpFlow};
use crate::pcep::wire::{Reader, Writer, flag};
use crate::pcep::{ErrorCode, Fault};

const SPEAKER_TLV: u16 = 24;
const FILTER_TLV: u16 = 52;
const RD_TLV: u16 = 256;
const IPV4_FLOW_TLV: u16 = 257;
const IPV6_FLOW_TLV: u16 = 258;
const REMOVE: u8 = 1;
const LONGEST_PREFIX_MATCH: u8 = 2;
const ANY_SOURCE: u32 = 0x2_0000;
const ANY_GROUP: u32 = 0x1_0000;

fn malformed(cause: &str) -> Fault {
    Fault::new(ErrorCode::FLOWSPEC_MALFORMED, cause)
}

pub fn write_srp_flow(out: &mut BytesMut, SrpFlow { flow, wrapped }: SrpFlow) {
    if wrapped {
        out.tlv(FILTER_TLV, |out| write_flow(out, flow));
    } else {
        write_flow(out, flow);
    }
}

/// RFC 9168 section 5.
pub fn read_flowspec(body: &mut Reader) -> Result<Flowspec, Fault> {
    let (id, afi, [_, flags]) = (body.u32()?, body.u16()?, body.array()?);
    body.note_flags("flags", flags);
    let (mut speaker, mut filter) = (None, None);
    while let Some((kind, value)) = body.tlv()? {
        match kind {
            SPEAKER_TLV => speaker = speaker.or(Some(value.rest())),
            FILTER_TLV if filter.is_some() => return Err(malformed("two Flow Filter TLVs")),
            FILTER_TLV => filter = Some(value),
            _ => value.note_unknown(kind, None),
        }
    }
    if matches!(id, 0 | u32::MAX) || !matches!(afi, 1 | 2) {
        return Err(malformed("a FLOWSPEC has a reserved FS-ID or unknown AFI"));
    }
    if flags & LONGEST_PREFIX_MATCH != 0 {
        let cause = "a multicast flow is not a route";
        return Err(Fault::new(ErrorCode::FLOWSPEC_LPM, cause));
    }
    let speaker = speaker.ok_or_else(|| malformed("a FLOWSPEC has no SPEAKER-ENTITY-ID"))?;
    let (ipv6, mut tlvs) = (afi == 2, FlowTlvs::default());
    if flags & REMOVE == 0 {
        tlvs.read_filter(filter.ok_or_else(|| malformed("a FLOWSPEC has no Flow Filter"))?)?;
    }
    let flow = tlvs.flow();
    if flow.is_some_and(|flow| flow.group.addr().is_ipv6() != ipv6) {
        return Err(malformed("a FLOWSPEC's flow is not of its AFI"));
    }
    Ok(Flowspec {
        speaker: speaker.to_vec(),
        id,
        ipv6,
        flow,
    })
}

pub fn write_flowspec(out: &mut BytesMut, flowspec: &Flowspec) {
    out.object(class::FLOWSPEC, 1, false, |out| {
        out.put_u32(flowspec.id);
        out.put_u16(1 + u16::from(flowspec.ipv6));
        out.put_u16(flowspec.flow.map_or(REMOVE.into(), |_| 0));
        out.tlv(SPEAKER_TLV, |out| out.put_slice(&flowspec.speaker));
        if let Some(flow) = flowspec.flow {
            out.tlv(FILTER_TLV, |out| write_flow(out, flow));
        }
    });
}

/// The Flow Specification TLVs of one flow, as they are met (RFC 9168 section 7).
#[derive(Default)]
pub(super) struct FlowTlvs {
    rd: Option<Rd>,
    prefixes: Option<Flow>,
    wrapped: bool,
}

impl FlowTlvs {
    /// TLVs that say nothing of flows are passed over.
    pub fn read_in_srp(&mut self, kind: u16, value: Reader) -> Result<(), Fault> {
        match kind {
            FILTER_TLV => self.read_filter(value),
            RD_TLV | IPV4_FLOW_TLV | IPV6_FLOW_TLV => self.read_component(kind, value),
            _ => {
                value.note_unknown(kind, None);
                Ok(())
            }
        }
    }

    pub fn in_srp(&self) -> Option<SrpFlow> {
        let wrapped = self.wrapped;
        self.flow().map(|flow| SrpFlow { flow, wrapped })
    }

    fn flow(&self) -> Option<Flow> {
        let rd = self.rd.unwrap_or(Rd::GLOBAL);
        self.prefixes.map(|flow| Flow { rd, ..flow })
    }

    fn read_filter(&mut self, mut filter: Reader) -> Result<(), Fault> {
        self.wrapped = true;
        while let Some((kind, value)) = filter.tlv()? {
            self.read_component(kind, value)?;
        }
        let cause = "a Flow Filter has no multicast flow TLV";
        let unsupported = || Fault::new(ErrorCode::FLOWSPEC_UNSUPPORTED, cause);
        self.prefixes.map(drop).ok_or_else(unsupported)
    }

    fn read_component(&mut self, kind: u16, mut value: Reader) -> Result<(), Fault> {
        let repeated = match kind {
            RD_TLV => self.rd.replace(Rd(value.array()?)).is_some(),
            IPV4_FLOW_TLV | IPV6_FLOW_TLV => {
                let flow = read_flow(value, kind == IPV6_FLOW_TLV)?;
                self.prefixes.replace(flow).is_some()
            }
            _ => {
                value.note_unknown(kind, Some(FILTER_TLV));
                let cause = format!("flows are not matched on component type {kind}");
                return Err(Fault::new(ErrorCode::FLOWSPEC_UNSUPPORTED, cause));
            }
        };
        if repeated {
            return Err(malformed("a Flow Specification TLV is repeated"));
        }
        Ok(())
    }
}

fn read_flow(mut value: Reader, ipv6: bool) -> Result<Flow, Fault> {
    let word = value.u32()?;
    if word & (ANY_SOURCE | ANY_GROUP) == ANY_GROUP {
        return Err(malformed("a flow has the G bit without the S bit"));
    }
    let mut prefix = |any: u32, length: u32| {
        let length = if word & any != 0 { 0 } else { length as u8 };
        IpNet::new(value.address(ipv6)?, length)
            .map_err(|_| malformed("a flow's mask is longer than its address"))
    };
    let source = prefix(ANY_SOURCE, word >> 8)?;
    Ok(Flow::new(
        Rd::GLOBAL,
        Some(source),
        prefix(ANY_GROUP, word)?,
    ))
}

fn write_flow(out: &mut BytesMut, flow: Flow) {
    if let Some(rd) = flow.rd.vpn() {
        out.tlv(RD_TLV, |out| out.put_slice(&rd.0));
    }
    let kind = IPV4_FLOW_TLV + u16::from(flow.group.addr().is_ipv6());
    out.tlv(kind, |out| {
        let (group_length, source_length) = flow.specificity();
        out.put_u32(
            flag(source_length == 0, ANY_SOURCE)
                | flag(source_length == 0 && group_length == 0, ANY_GROUP)
                | u32::from(source_length) << 8
                | u32::from(group_length),
        );
        out.put_address(flow.source.addr());
        out.put_address(flow.group.addr());
    });
}
