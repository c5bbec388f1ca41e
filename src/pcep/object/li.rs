//! draft-li-pce-based-bier section 7: the MSR, MRI, FI and MRS objects.

use bytes::{BufMut, BytesMut};
use ipnet::IpNet;
use serde::Serialize;

use super::set::Set;
use crate::bier::{BitString, Bsl, Flow, Rd};
use crate::model::Secret;
use crate::pcep::wire::{Reader, Writer, flag};
use crate::pcep::{CodePoints, Fault};

/// The BIER Information TLV: where the sender is in the domain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct BierInfo {
    pub sub_domain: u8,
    pub bfr_id: u16,
    pub bsl: Bsl,
}

/// The VPN Information TLV. The default is the global table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Vpn {
    pub rd: Rd,
    pub label: Option<u32>,
}

/// Multicast Source Registration.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Msr {
    /// The B flag, here and in the other objects: the protocol is BIER.
    pub bier: bool,
    pub register: bool,
    pub authenticated: bool,
    pub auxiliary: Secret,
    pub source: Option<IpNet>,
    pub info: Option<BierInfo>,
    pub vpn: Vpn,
}

/// Multicast Receiver Information. The flow has the VPN TLV's RD.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Mri {
    pub bier: bool,
    pub subscribe: bool,
    pub flow: Flow,
    pub info: Option<BierInfo>,
    pub label: Option<u32>,
}

/// Forwarding Indication. The flow has the VPN TLV's RD.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Fi {
    pub bier: bool,
    pub forward: bool,
    pub flow: Flow,
    pub set: Set,
    pub label: Option<u32>,
}

/// Multicast Receiver Status. It has no VPN TLV, so the flow's RD is not sent.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Mrs {
    pub flow: Flow,
    pub receivers: u32,
}

impl Msr {
    pub(super) fn read(body: &mut Reader, points: &CodePoints) -> Result<Self, Fault> {
        let (flags, length, _reserved) = (body.flags("flags")?, body.u16()?, body.u16()?);
        let auxiliary = Secret::new(body.take_padded(length.into())?);
        let tlvs = Tlvs::read(body, points)?;
        Ok(Self {
            bier: flags & 4 != 0,
            register: flags & 2 != 0,
            authenticated: flags & 1 != 0,
            auxiliary,
            source: tlvs.source,
            info: tlvs.info,
            vpn: tlvs.vpn.unwrap_or_default(),
        })
    }

    pub(in crate::pcep) fn write(&self, out: &mut BytesMut, points: &CodePoints) {
        out.object(points.msr_class, 1, false, |out| {
            let (start, auxiliary) = (out.len(), self.auxiliary.expose());
            out.put_u32(flag(self.bier, 4) | flag(self.register, 2) | flag(self.authenticated, 1));
            out.put_u32((auxiliary.len() as u32) << 16);
            out.put_slice(auxiliary);
            out.pad_from(start);
            let tlvs = Tlvs {
                source: self.source,
                group: None,
                info: self.info,
                vpn: Some(self.vpn),
            };
            tlvs.write(out, points);
        });
    }
}

impl Mri {
    pub(super) fn read(body: &mut Reader, points: &CodePoints) -> Result<Self, Fault> {
        let (flags, _reserved) = (body.u16()?, body.u16()?);
        body.note_flags("flags", flags);
        let tlvs = Tlvs::read(body, points)?;
        Ok(Self {
            bier: flags & 2 != 0,
            subscribe: flags & 1 != 0,
            flow: tlvs.flow()?,
            info: tlvs.info,
            label: tlvs.label(),
        })
    }

    pub(in crate::pcep) fn write(&self, out: &mut BytesMut, points: &CodePoints) {
        out.object(points.mri_class, 1, false, |out| {
            out.put_u32((flag(self.bier, 2) | flag(self.subscribe, 1)) << 16);
            let mut tlvs = Tlvs::of(self.flow, self.label);
            tlvs.info = self.info;
            tlvs.write(out, points);
        });
    }
}

impl Fi {
    pub(super) fn read(body: &mut Reader, points: &CodePoints) -> Result<Self, Fault> {
        let [sub_domain, si, code, flags] = body.array()?;
        body.note_flags("flags", u16::from_be_bytes([code & 0xf, flags]));
        let bsl = read_bsl(code)?;
        let bits = BitString::from_bytes(body.take(bsl.bytes())?)
            .ok_or_else(|| Fault::invalid("an FI has no BitString"))?;
        let tlvs = Tlvs::read(body, points)?;
        Ok(Self {
            bier: flags & 2 != 0,
            forward: flags & 1 != 0,
            flow: tlvs.flow()?,
            set: Set {
                sub_domain,
                si,
                bits,
            },
            label: tlvs.label(),
        })
    }

    pub(in crate::pcep) fn write(&self, out: &mut BytesMut, points: &CodePoints) {
        out.object(points.fi_class, 1, false, |out| {
            let Set {
                sub_domain,
                si,
                bits,
            } = &self.set;
            let flags = (flag(self.bier, 2) | flag(self.forward, 1)) as u8;
            out.put_slice(&[*sub_domain, *si, bits.bsl().code() << 4, flags]);
            out.put_slice(bits.as_bytes());
            Tlvs::of(self.flow, self.label).write(out, points);
        });
    }
}

impl Mrs {
    pub(super) fn read(body: &mut Reader, points: &CodePoints) -> Result<Self, Fault> {
        let (_number_length, receivers) = (body.u32()?, body.u32()?);
        let flow = Tlvs::read(body, points)?.flow()?;
        Ok(Self { flow, receivers })
    }

    pub(in crate::pcep) fn write(&self, out: &mut BytesMut, points: &CodePoints) {
        out.object(points.mrs_class, 1, false, |out| {
            out.put_u32(4 << 16);
            out.put_u32(self.receivers);
            let mut tlvs = Tlvs::of(self.flow, None);
            tlvs.vpn = None;
            tlvs.write(out, points);
        });
    }
}

#[derive(Default)]
struct Tlvs {
    source: Option<IpNet>,
    group: Option<IpNet>,
    info: Option<BierInfo>,
    vpn: Option<Vpn>,
}

impl Tlvs {
    fn of(flow: Flow, label: Option<u32>) -> Self {
        Self {
            source: Some(flow.source),
            group: Some(flow.group),
            info: None,
            vpn: Some(Vpn { rd: flow.rd, label }),
        }
    }

    fn flow(&self) -> Result<Flow, Fault> {
        let group = self
            .group
            .ok_or_else(|| Fault::invalid("no Multicast Group Address TLV"))?;
        let source = self.source.filter(|source| source.prefix_len() != 0);
        if source.is_some_and(|source| source.addr().is_ipv6() != group.addr().is_ipv6()) {
            return Err(Fault::invalid("the source and the group differ in family"));
        }
        Ok(Flow::new(self.vpn.unwrap_or_default().rd, source, group))
    }

    fn label(&self) -> Option<u32> {
        self.vpn?.label
    }

    fn read(body: &mut Reader, points: &CodePoints) -> Result<Self, Fault> {
        let mut tlvs = Self::default();
        while let Some((kind, mut value)) = body.tlv()? {
            if kind == points.source_tlv {
                tlvs.source.get_or_insert(read_prefix(value)?);
            } else if kind == points.group_tlv {
                tlvs.group.get_or_insert(read_prefix(value)?);
            } else if kind == points.vpn_tlv {
                tlvs.vpn.get_or_insert(read_vpn(value)?);
            } else if kind == points.bier_tlv {
                tlvs.info.get_or_insert(BierInfo {
                    sub_domain: value.u8()?,
                    bfr_id: value.u16()?,
                    bsl: read_bsl(value.u8()?)?,
                });
            } else {
                value.note_unknown(kind, None);
            }
        }
        Ok(tlvs)
    }

    fn write(&self, out: &mut BytesMut, points: &CodePoints) {
        for (kind, prefix) in [
            (points.source_tlv, self.source),
            (points.group_tlv, self.group),
        ] {
            if let Some(prefix) = prefix {
                out.tlv(kind, |out| {
                    out.put_u32(u32::from(prefix.prefix_len()) << 16);
                    out.put_address(prefix.addr());
                });
            }
        }
        if let Some(info) = self.info {
            out.tlv(points.bier_tlv, |out| {
                out.put_u8(info.sub_domain);
                out.put_u16(info.bfr_id);
                out.put_u8(info.bsl.code() << 4);
            });
        }
        if let Some(Vpn { rd, label }) = self.vpn {
            out.tlv(points.vpn_tlv, |out| {
                out.put_slice(&rd.0);
                out.put_u32(flag(label.is_some(), 32 << 16));
                label.into_iter().for_each(|label| out.put_u32(label << 12));
            });
        }
    }
}

fn read_bsl(octet: u8) -> Result<Bsl, Fault> {
    let code = octet >> 4;
    Bsl::from_code(code).ok_or_else(|| Fault::invalid(format!("BSL code {code} is not 1 to 7")))
}

fn read_prefix(mut value: Reader) -> Result<IpNet, Fault> {
    let (length, _reserved) = (value.u16()?, value.u16()?);
    let address = match value.rest().len() {
        octets @ (4 | 16) => value.address(octets == 16)?,
        octets => return Err(Fault::invalid(format!("an address of {octets} octets"))),
    };
    let prefix = u8::try_from(length)
        .ok()
        .and_then(|length| IpNet::new(address, length).ok());
    prefix
        .map(|prefix| prefix.trunc())
        .ok_or_else(|| Fault::invalid(format!("prefix length {length} on {address}")))
}

fn read_vpn(mut value: Reader) -> Result<Vpn, Fault> {
    let (rd, length, _reserved) = (Rd(value.array()?), value.u16()?, value.u16()?);
    // The length is in bits, but octets are as fair a reading of the draft.
    let label = match length {
        0 => None,
        4 | 32 => Some(value.u32()? >> 12),
        // An SRv6 SID, which no packet of ours carries.
        16 | 128 => value.take(16).map(|_| None)?,
        other => return Err(Fault::invalid(format!("a VPN label of length {other}"))),
    };
    Ok(Vpn { rd, label })
}
